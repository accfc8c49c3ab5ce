"""Where a list holds more than the page will show, read less. A product that is loaded by its id needs no change."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Prefetch
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.models import ProductReview
from oscar.apps.search.search_indexes import ProductIndex
from oscar.apps.wishlists.models import WishList

LISTED = Product.objects.browsable().prefetch_related(Prefetch("children", Product.objects.public()))


def recommended_products(product: Any) -> list[Any]:
    links = product.primary_recommendations.filter(recommendation__is_public=True, recommendation__parent=None)
    return [link.recommendation for link in links.select_related("recommendation")]


# Of two prefetches of one relation, Django runs the first.
ProductIndex.read_queryset = lambda index, using=None: LISTED.base_queryset()
Product.sorted_recommended_products = property(recommended_products)
# A review or a wish list shows its author's name, but would load the whole account.
ProductReview.user.get_queryset = lambda **hints: get_user_model().objects.only("first_name", "last_name")
WishList.owner.get_queryset = lambda **hints: get_user_model().objects.only("username")
