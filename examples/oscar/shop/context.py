"""Who is asking: the user, a visitor's basket, and the address whose password is being checked."""

from typing import Any

from blockaid_django import scoped, user_context
from django.conf import settings
from django.core.signing import BadSignature, Signer
from django.db import connection
from django.http import HttpRequest
from oscar.apps.basket.views import BasketAddView
from oscar.apps.customer.auth_backends import EmailBackend
from oscar.apps.customer.utils import normalise_email


def for_request(request: HttpRequest) -> dict[str, Any]:
    try:
        basket = int(Signer().unsign(request.COOKIES.get(settings.OSCAR_BASKET_COOKIE_OPEN, "")))
    except (BadSignature, ValueError):
        basket = None
    return {**user_context(request), "_BASKET_ID": basket}


def install() -> None:
    check_password, add_to_basket = EmailBackend.authenticate, BasketAddView.form_valid

    def authenticate(self: Any, request: HttpRequest, username: str = "", **credentials: Any) -> Any:
        pattern = connection.ops.prep_for_iexact_query(normalise_email(username))
        with scoped(_LOGIN_PATTERN=pattern):
            return check_password(self, request, username=username, **credentials)

    def form_valid(self: Any, form: Any) -> Any:
        if self.request.basket.id:
            return add_to_basket(self, form)
        self.request.basket.save()  # a visitor's first basket is read before there is a cookie for it
        with scoped(_BASKET_ID=self.request.basket.id):
            return add_to_basket(self, form)

    EmailBackend.authenticate, BasketAddView.form_valid = authenticate, form_valid
