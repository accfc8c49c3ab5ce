"""An application for test_django_project.py to add to a new project, as `notes`. Its suites run in that project."""
