"""The schema in a DDL file, for use without a server."""
