"""The proxy: the wire relay, session state and the checker."""
