"""A museum's site, built with Wagtail. It runs in the environment of ../requirements.txt."""
