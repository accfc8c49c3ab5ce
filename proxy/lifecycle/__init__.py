"""Keeping the right policy and schema in force while the proxy runs."""
