"""A Django project around Oscar. It runs in an environment of its own, which examples/oscar/install.py makes."""
