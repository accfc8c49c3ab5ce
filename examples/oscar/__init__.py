"""The django-oscar shop under enforcement."""
