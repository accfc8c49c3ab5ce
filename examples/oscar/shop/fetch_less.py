"""Where Oscar reads more than the page will show, read less."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Prefetch, Q
from oscar.apps.basket.views import BasketAddView
from oscar.apps.catalogue.managers import ProductQuerySet
from oscar.apps.catalogue.models import Product
from oscar.apps.catalogue.reviews.managers import ProductReviewQuerySet
from oscar.apps.catalogue.reviews.models import ProductReview
from oscar.apps.catalogue.reviews.views import ProductReviewList
from oscar.apps.catalogue.views import ProductDetailView

ON_SALE = Q(is_public=True) & (Q(parent=None) | Q(parent__in=Product.objects.public()))


def visible_products(view: Any) -> Any:
    return Product.objects.all() if view.request.user.is_staff else Product.objects.filter(ON_SALE)


def recommended_products(product: Any) -> list[Any]:
    links = product.primary_recommendations.filter(recommendation__is_public=True, recommendation__parent=None)
    return [link.recommendation for link in links.select_related("recommendation")]


def install() -> None:
    for_lists, approved = ProductQuerySet.base_queryset, ProductReviewQuerySet.approved

    def without_hidden_variants(products: Any) -> Any:
        products = for_lists(products)
        others = [lookup for lookup in products._prefetch_related_lookups if lookup != "children"]
        return products.prefetch_related(None).prefetch_related(Prefetch("children", Product.objects.public()), *others)

    # Oscar loads a product, and only then asks whether it is public.
    ProductDetailView.get_queryset = visible_products
    BasketAddView.product_model = property(visible_products)
    ProductReviewList.product_model = property(visible_products)
    ProductQuerySet.base_queryset = without_hidden_variants
    Product.sorted_recommended_products = property(recommended_products)
    # A review shows its author's name, but comes with a guest's address or a customer's whole row, hash included.
    ProductReviewQuerySet.approved = lambda reviews: approved(reviews).defer("email")
    ProductReview.user.get_queryset = lambda **hints: get_user_model().objects.only("first_name", "last_name")
