"""A Wagtail site under enforcement."""
