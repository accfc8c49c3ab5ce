"""Redmine, as Debian packages it, under enforcement."""
