"""The proxy's refusals, told apart from the server's own errors."""

from __future__ import annotations

from django.core.exceptions import ImproperlyConfigured
from django.db import Error, OperationalError
from django.dispatch import Signal

_ACCESS_DENIED = 1142

# Sent with `refusal`, `alias` and `sql` before the exception is raised, so it is heard even if the caller swallows it.
statement_refused = Signal()


class Refused(OperationalError):
    """The statement did not reach the server. The connection and its transaction are still usable."""

    @property
    def message(self) -> str:
        """The proxy's reason, and the id of the decision in its log."""
        return str(self.args[1])


class Unprotected(ImproperlyConfigured):
    """A request or job was about to use a connection that no proxy checks. Its statement was not sent."""


def is_refusal(error: Error) -> bool:
    return len(error.args) > 1 and error.args[0] == _ACCESS_DENIED and str(error.args[1]).startswith("blockaid:")


def raise_if_refusal(error: Error, alias: str, sql: str) -> None:
    """`sql` has placeholders, and not the values."""
    if is_refusal(error) and not isinstance(error, Refused):
        refusal = Refused(*error.args)
        statement_refused.send(Refused, refusal=refusal, alias=alias, sql=sql)
        raise refusal from error
