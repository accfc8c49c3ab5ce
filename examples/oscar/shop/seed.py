"""Fill an empty database with a made-up shop: python -m shop.seed."""

import io
import os
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import django
from django.apps import apps
from django.conf import settings
from django.core.files.base import ContentFile
from django.core.management import call_command
from oscar.core.loading import get_class
from PIL import Image

BOOKS = ("Tidal Charts", "Small Engines", "Winter Soups", "Paper Boats", "Night Trains", "Stone Walls", "Bread at Home")
COLOURS = ("teal", "salmon", "khaki", "plum", "peru", "slateblue", "olive")
# The shop floor looks after the catalogue, orders and reviews. The rest of the dashboard is for superusers.
SHOP_FLOOR = r"^(view|add|change)_(product|category|order|productreview|stockalert)$"


def create(model: str, **fields: Any) -> Any:
    return apps.get_model(model).objects.create(**fields)


class Catalogue:
    def __init__(self) -> None:
        self.partner = create("partner.Partner", name="Warehouse")
        self.kind = create("catalogue.ProductClass", name="Goods")
        self.detail = create("catalogue.ProductAttribute", product_class=self.kind, name="Detail", code="detail")
        category = get_class("catalogue.categories", "create_from_breadcrumbs")
        self.shelf, self.clothes = category("Books > Practical"), category("Clothes")
        self.books = [self.add(title, f"{8 + n}.50", self.shelf) for n, title in enumerate(BOOKS)]  # ids 1 to 7
        self.sold_out = self.add("Lighthouse Keeping", "21.00", self.shelf, stock=0)  # 8
        self.unreleased = self.add("Unannounced Atlas", "99.00", self.shelf, is_public=False)  # 9
        self.withdrawn = self.add("Old Almanac", "4.00", self.shelf)  # 10
        shirt = self.add("Canvas Shirt", None, self.clothes, structure="parent")  # 11
        self.variants = [self.add(f"Canvas Shirt, {size}", "18.00", parent=shirt) for size in ("small", "large")]
        self.add("Canvas Shirt, prototype", "30.00", parent=shirt, is_public=False)  # 14
        coat = self.add("Unannounced Coat", None, self.clothes, structure="parent", is_public=False)  # 15
        self.add("Unannounced Coat, small", "80.00", parent=coat)  # 16
        for rank, book in enumerate(self.books[1:3]):
            create("catalogue.ProductRecommendation", primary=self.books[0], recommendation=book, ranking=rank)

    def add(self, title: str, price: str | None, category: Any = None, stock: int = 5000, **fields: Any) -> Any:
        fields |= {"structure": "child"} if "parent" in fields else {"product_class": self.kind}
        product = create("catalogue.Product", title=title, description=f"All about {title}.", **fields)
        create(
            "catalogue.ProductAttributeValue", product=product, attribute=self.detail, value_text=f"No. {product.pk}"
        )
        if price:
            record = {"partner": self.partner, "partner_sku": f"SKU-{product.pk}", "num_in_stock": stock}
            create("partner.StockRecord", product=product, price=Decimal(price), **record)
        if category:
            create("catalogue.ProductCategory", product=product, category=category)
            picture = io.BytesIO()
            Image.new("RGB", (400, 400), COLOURS[product.pk % len(COLOURS)]).save(picture, "JPEG")
            create(
                "catalogue.ProductImage", product=product, original=ContentFile(picture.getvalue(), f"{product.pk}.jpg")
            )
        return product


def add_offers(catalogue: Catalogue) -> None:
    books = create("offer.Range", name="Books", is_public=True)
    books.included_categories.add(catalogue.shelf.get_parent())
    clothes = create("offer.Range", name="Clothes")
    clothes.included_categories.add(catalogue.clothes)

    def offer(name: str, goods: Any, count: int, percent: int, **fields: Any) -> Any:
        condition = create("offer.Condition", range=goods, type="Count", value=count)
        benefit = create("offer.Benefit", range=goods, type="Percentage", value=percent)
        return create("offer.ConditionalOffer", name=name, condition=condition, benefit=benefit, **fields)

    past, future = datetime(2020, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC)
    offer("Book week", books, 2, 10)
    offer("Unannounced sale", books, 2, 60, start_datetime=future)
    for code, percent, usage in (("WELCOME", 5, "Once per customer"), ("APOLOGY", 90, "Single use")):
        dates = {"start_datetime": past, "end_datetime": future}
        voucher = create("voucher.Voucher", name=f"{code.title()} voucher", code=code, usage=usage, **dates)
        voucher.offers.add(offer(f"{code.title()} offer", clothes, 1, percent, offer_type="Voucher"))


def add_shop_records(catalogue: Catalogue) -> None:
    page = create("flatpages.FlatPage", url="/about/", title="About us", content="A made-up shop.")
    page.sites.add(settings.SITE_ID)
    create("order.ShippingEventType", name="Dispatched")
    create("order.PaymentEventType", name="Paid")
    create("communication.CommunicationEventType", code="ORDER_PLACED", name="Order placed")
    create("partner.StockAlert", stockrecord=catalogue.sold_out.stockrecords.get(), threshold=1)
    for n in (1, 2):
        alert = create("customer.ProductAlert", product=catalogue.sold_out, email=f"waiting{n}@example.com")
        type(alert).objects.filter(pk=alert.pk).update(key=f"made-up-key-{n}")
    shop_floor = create("auth.Group", name="Shop floor")
    shop_floor.permissions.set(apps.get_model("auth.Permission").objects.filter(codename__regex=SHOP_FLOOR))


def fill_basket(user: Any, products: list[Any]) -> Any:
    basket = create("basket.Basket", owner=user)
    basket.strategy = get_class("partner.strategy", "Selector")().strategy(user=user)
    for product in products:
        basket.add_product(product)
    get_class("offer.applicator", "Applicator")().apply(basket, user)
    return basket


def place_order(user: Any, number: str, products: list[Any], address: dict[str, Any]) -> None:
    basket, method = fill_basket(user, products), get_class("shipping.methods", "Free")()
    charge = method.calculate(basket)
    total = get_class("checkout.calculators", "OrderTotalCalculator")().calculate(basket, charge)
    order = get_class("order.utils", "OrderCreator")().place_order(
        basket, total, method, charge, user, create("order.ShippingAddress", **address), order_number=number
    )
    basket.submit()
    create("order.OrderNote", order=order, message=f"Staff note on order {number}")


def add_user(name: str, role: str, country: Any, catalogue: Catalogue) -> Any:
    flags = {"is_staff": role != "customer", "is_superuser": role == "superuser"}
    user = apps.get_model("auth.User").objects.create_user(
        name, f"{name}@example.com", os.environ["SITE_PASSWORD"], first_name=name.title(), **flags
    )
    if role == "staff":
        user.groups.add(apps.get_model("auth.Group").objects.get())
    n, books = user.pk, catalogue.books
    address = {"first_name": user.first_name, "last_name": "Example", "country": country, "postcode": f"N{n} 1AA"}
    address |= {"line1": f"{n} {user.first_name} Street", "line4": "Exampleton"}
    create("address.UserAddress", user=user, is_default_for_shipping=True, **address)
    place_order(user, f"{n}001", [books[n], books[(n + 1) % 7], catalogue.withdrawn], address)
    place_order(user, f"{n}002", [catalogue.variants[n % 2]], address)
    fill_basket(user, [books[n - 1], books[(n + 2) % 7], catalogue.variants[n % 2]])
    visibility = {"bob": "Shared", "dave": "Public"}.get(name, "Private")
    wishes = create("wishlists.WishList", owner=user, name=f"Ideas of {name}", visibility=visibility)
    wishes.add(books[n])
    type(wishes).objects.filter(pk=wishes.pk).update(key=f"ideas{n}")  # in place of a random one
    if visibility == "Shared":
        create("wishlists.WishListSharedEmail", wishlist=wishes, email="alice@example.com")
    create("communication.Notification", recipient=user, subject=f"Welcome, {name}", body="Your account is ready.")
    return user


def add_reviews(book: Any, users: list[Any]) -> None:
    common = {"product": book, "body": "A made-up opinion."}
    for user in users[:2]:
        create("reviews.ProductReview", user=user, score=4, title=f"Liked by {user.first_name}", status=1, **common)
    guest = {"name": "A guest", "email": "guest@example.com"}
    create("reviews.ProductReview", score=5, title="Liked by a guest", status=1, **guest, **common)
    create("reviews.ProductReview", score=1, title="Awaiting moderation", status=0, **guest, **common)


def main() -> None:
    django.setup()
    # Creating the tables from the models takes a fraction of the time that replaying their history does.
    settings.MIGRATION_MODULES = dict.fromkeys(app.label for app in apps.get_app_configs())
    call_command("migrate", run_syncdb=True, verbosity=0)
    country = create("address.Country", iso_3166_1_a2="GB", printable_name="United Kingdom", is_shipping_country=True)
    catalogue = Catalogue()
    add_offers(catalogue)
    add_shop_records(catalogue)
    roles = {"customer": ("alice", "bob"), "staff": ("carol", "dave"), "superuser": ("erin", "frank")}
    users = [add_user(name, role, country, catalogue) for role, names in roles.items() for name in names]
    add_reviews(catalogue.books[0], users)
    create("auth.User", username="window-shopper", email="window-shopper@example.com")  # who has never ordered
    type(catalogue.withdrawn).objects.filter(pk=catalogue.withdrawn.pk).update(is_public=False)
    call_command("rebuild_index", interactive=False, verbosity=0)


if __name__ == "__main__":
    main()
