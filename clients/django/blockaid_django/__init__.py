"""Tells the Blockaid proxy on whose behalf a Django application reads its database."""

from blockaid_django import secret_columns
from blockaid_django.blocks import context, scoped
from blockaid_django.refusals import Refused, Unprotected, statement_refused
from blockaid_django.users import user_context

__all__ = ["Refused", "Unprotected", "context", "scoped", "statement_refused", "user_context"]

secret_columns.install()  # here, so that jobs have it as well as requests
