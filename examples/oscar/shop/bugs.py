"""Access-check bugs that Oscar does not have. Each is switched on by name, to show what the proxy does about it."""

from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.db import connection
from django.forms import modelform_factory
from django.shortcuts import get_object_or_404, redirect
from oscar.apps.address.models import UserAddress
from oscar.apps.basket.views import BasketAddView
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.managers import ProductReviewQuerySet
from oscar.apps.catalogue.reviews.models import ProductReview
from oscar.apps.catalogue.reviews.views import AddVoteView
from oscar.apps.catalogue.views import ProductDetailView
from oscar.apps.customer.views import (
    AddressDeleteView,
    AddressListView,
    AddressUpdateView,
    OrderDetailView,
    ProfileUpdateView,
)
from oscar.apps.wishlists.models import WishList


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


def any_wish_list() -> None:
    """Whoever has a wish list's link may see it, even if it is private."""
    WishList.is_allowed_to_see = lambda wishes, user: True


def open_dashboard() -> None:
    """The dashboard's list of customers asks only whether the user is staff."""
    apps.get_app_config("users_dashboard").permissions_map.pop("users-index")  # type: ignore[attr-defined]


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


def rewrite_review() -> None:
    """A vote also stores any text that is posted with it."""
    vote = AddVoteView.post

    def post(view: Any, request: Any, **url: Any) -> Any:
        if "body" in request.POST:
            ProductReview.objects.filter(pk=url["pk"]).update(body=request.POST["body"])
        return vote(view, request, **url)

    AddVoteView.post = post


def name_your_price() -> None:
    """Adding to the basket believes a hidden field about the price."""
    add = BasketAddView.form_valid

    def form_valid(view: Any, form: Any) -> Any:
        if "price" in view.request.POST:
            form.product.stockrecords.update(price=view.request.POST["price"])
        return add(view, form)

    BasketAddView.form_valid = form_valid
