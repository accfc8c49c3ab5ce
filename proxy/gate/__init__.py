"""The gate that each statement must pass, and the state of a connection that it needs."""
