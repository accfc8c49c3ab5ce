"""Filling a template store ahead of a deploy."""
