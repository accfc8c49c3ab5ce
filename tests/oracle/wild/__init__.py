"""The second search: wild statements from a grammar, on tables that show a few columns or rows."""
