"""A Django project around Oscar. It runs in an environment of its own, which examples/django_site.py makes."""
