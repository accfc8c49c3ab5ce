"""The searches for probes and for write grants. docs/assurance.md has the method."""
