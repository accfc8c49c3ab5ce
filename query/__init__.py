"""SQL as the server reads it: the schema model, values, the lexer, basic queries and the trace."""
