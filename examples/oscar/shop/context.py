"""Who is asking, and the few moments at which Oscar acts for somebody else."""

from collections.abc import Callable
from typing import Any

from blockaid_django import scoped, user_context
from django.conf import settings
from django.core.signing import BadSignature, Signer
from django.db import connection
from django.http import HttpRequest
from oscar.apps.basket.views import BasketAddView
from oscar.apps.customer.alerts.utils import AlertsDispatcher
from oscar.apps.customer.forms import EmailUserCreationForm, ProductAlertForm, UserForm
from oscar.apps.customer.mixins import RegisterUserMixin
from oscar.apps.customer.utils import normalise_email
from oscar.apps.customer.views import ProfileDeleteView


def for_request(request: HttpRequest) -> dict[str, Any]:
    try:
        basket = int(Signer().unsign(request.COOKIES.get(settings.OSCAR_BASKET_COOKIE_OPEN, "")))
    except (BadSignature, ValueError):
        basket = None
    return {**user_context(request), "_BASKET_ID": basket}


def scope(owner: type, name: str, parameter: str, value: Callable[..., Any]) -> None:
    """Set the parameter while the method runs. `value` is given the method's arguments."""
    method = getattr(owner, name)

    def wrapper(*arguments: Any, **named: Any) -> Any:
        with scoped(**{parameter: value(*arguments, **named)}):
            return method(*arguments, **named)

    setattr(owner, name, wrapper)


def typed_address(form: Any) -> Any:
    return connection.ops.prep_for_iexact_query(normalise_email(form.cleaned_data.get("email", "")))


def basket_id(view: Any, form: Any) -> Any:
    """A visitor's first basket is read before there is a cookie for it."""
    if not view.request.basket.id:
        view.request.basket.save()
    return view.request.basket.id if view.request.user.is_anonymous else None


scope(BasketAddView, "form_valid", "_BASKET_ID", basket_id)
scope(UserForm, "clean_email", "_WANTED_EMAIL", typed_address)
scope(EmailUserCreationForm, "clean_email", "_WANTED_EMAIL", typed_address)
scope(ProductAlertForm, "clean", "_WANTED_EMAIL", typed_address)
scope(RegisterUserMixin, "send_registration_email", "_MY_UID", lambda view, user: user.pk)
scope(ProfileDeleteView, "form_valid", "_CLOSING", lambda view, form: view.request.user.pk)
scope(AlertsDispatcher, "send_product_alert_email_for_user", "_RESTOCKED", lambda dispatcher, product: product.pk)
