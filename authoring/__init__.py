"""Tools for the author of a policy: checks, explanations, reports and suggested views."""
