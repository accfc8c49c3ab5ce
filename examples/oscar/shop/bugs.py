"""Access-check bugs that Oscar does not have. Each is switched on by name, to show what the proxy does about it."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db import connection
from django.forms import modelform_factory
from django.shortcuts import get_object_or_404, redirect
from oscar.apps.address.models import UserAddress
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.managers import ProductReviewQuerySet
from oscar.apps.catalogue.views import ProductDetailView
from oscar.apps.customer.views import (
    AddressDeleteView,
    AddressListView,
    AddressUpdateView,
    OrderDetailView,
    ProfileUpdateView,
)


def any_order() -> None:
    """An order is found by its number alone."""
    OrderDetailView.get_object = lambda view: get_object_or_404(view.model, number=view.kwargs["order_number"])


def any_address() -> None:
    """The address book forgets whose it is."""
    AddressListView.get_queryset = lambda view: UserAddress.objects.all()


def hidden_products() -> None:
    """Everyone gets the preview that is meant for staff."""
    ProductDetailView.get_queryset = lambda view: Product.objects.all()
    ProductDetailView.is_viewable = lambda view, product, request: True


def unmoderated_reviews() -> None:
    """The scope of approved reviews loses its filter."""
    ProductReviewQuerySet.approved = lambda reviews: reviews


def delete_any_address() -> None:
    """An address is deleted by its id alone, without being loaded."""

    def post(view: Any, request: Any, pk: int) -> Any:
        with connection.cursor() as cursor:
            cursor.execute("DELETE FROM address_useraddress WHERE id = %s", [pk])
        return redirect("customer:profile-view")

    AddressDeleteView.post = post


def make_staff() -> None:
    """The profile form has a field that only an administrator's should."""
    form = modelform_factory(get_user_model(), fields=["first_name", "last_name", "is_staff"])
    ProfileUpdateView.get_form = lambda view: form(view.request.POST or None, instance=view.request.user)


def give_address() -> None:
    """The address form believes a hidden field about whose address it is."""

    def form_valid(view: Any, form: Any) -> Any:
        UserAddress.objects.filter(pk=form.save().pk).update(user=view.request.POST.get("user", view.request.user.id))
        return redirect("customer:profile-view")

    AddressUpdateView.form_valid = form_valid
