"""Checking a proposed proof: the problem, its encoding, and the provers' race."""
