"""Tells the Blockaid proxy on whose behalf a Django application reads its database."""

from blockaid_django.blocks import context, scoped
from blockaid_django.refusals import Refused, statement_refused
from blockaid_django.users import user_context

__all__ = ["Refused", "context", "scoped", "statement_refused", "user_context"]
