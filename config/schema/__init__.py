"""The database's schema, as the server describes it."""
