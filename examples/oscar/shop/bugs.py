"""Access-check bugs that Oscar does not have. Each is switched on by name, to show what the proxy does about it."""

from django.shortcuts import get_object_or_404
from oscar.apps.address.models import UserAddress
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.managers import ProductReviewQuerySet
from oscar.apps.catalogue.views import ProductDetailView
from oscar.apps.customer.views import AddressListView, OrderDetailView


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
    ProductReviewQuerySet.approved = lambda reviews: reviews.defer("email")
