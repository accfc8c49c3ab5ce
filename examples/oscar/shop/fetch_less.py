"""Where a list holds more than the page will show, read less. A product that is loaded by its id needs no change."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Prefetch
from oscar.apps.catalogue.managers import ProductQuerySet
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.models import ProductReview

PUBLIC_VARIANTS = Prefetch("children", Product.objects.public())
for_lists = ProductQuerySet.base_queryset


def recommended_products(product: Any) -> list[Any]:
    links = product.primary_recommendations.filter(recommendation__is_public=True, recommendation__parent=None)
    return [link.recommendation for link in links.select_related("recommendation")]


# Of two prefetches of one relation, Django runs the first.
ProductQuerySet.base_queryset = lambda products: for_lists(products.prefetch_related(PUBLIC_VARIANTS))
Product.sorted_recommended_products = property(recommended_products)
# A review shows its author's name, but would load the whole account.
ProductReview.user.get_queryset = lambda **hints: get_user_model().objects.only("first_name", "last_name")
