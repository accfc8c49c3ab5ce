"""Tells the Blockaid proxy on whose behalf a Django application reads its database."""

from blockaid_django import logins, secret_columns
from blockaid_django.blocks import context, scoped
from blockaid_django.refusals import Refused, Unprotected, statement_refused
from blockaid_django.users import user_context

__all__ = ["Refused", "Unprotected", "context", "scoped", "statement_refused", "user_context"]

# Here, so that jobs have them as well as requests.
secret_columns.install()
logins.cover_backends()
