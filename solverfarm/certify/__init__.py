"""Checking a proposed proof. Trusted. Start with `checker`, which says what is checked and why that is enough."""
