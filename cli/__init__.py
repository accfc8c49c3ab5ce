"""The `blockaid` command."""
