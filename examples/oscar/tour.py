"""All that each role does in the shop: follow every link, and post the main forms."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from examples.django_site import PASSWORD
from examples.oscar.app import USERS, log_in
from harness.crawler import Browser, Fields, Page, crawl, route_of

# One of each role. The first post the forms, and the second then find what those have made.
FIRST = ("visitor", "alice", "carol", "erin")
SECOND = ("another visitor", "bob", "dave", "frank")
_ADDRESS = {"first_name": "Made", "last_name": "Up", "line1": "9 New Road", "line4": "Exampleton", "postcode": "N1 1AA"}
_BOOK, _SHIRT = "/catalogue/tidal-charts_1/", "/catalogue/canvas-shirt-small_12/"
_SOLD_OUT = "/catalogue/lighthouse-keeping_8/"
_REPORTS = "order_report product_analytics user_analytics open_baskets submitted_baskets vouchers conditional-offers"
# Pages that no link leads to, or that differ from the first of their route.
_STOREFRONT = ("/", "/offers/", "/about/", "/catalogue/ranges/books/", "/search/?q=soups", "/wishlists/ideas4/", _BOOK)
_STARTS = {
    "visitor": (_SOLD_OUT, "/catalogue/canvas-shirt_11/"),
    "customer": (_SOLD_OUT, "/catalogue/canvas-shirt_11/", "/wishlists/ideas2/"),
    "staff": ("/catalogue/unannounced-atlas_9/", "/dashboard/catalogue/products/11/"),
    "superuser": tuple(f"/dashboard/reports/?report_type={report}" for report in _REPORTS.split()),
}
# Oscar links to sorting by a table's column of checkboxes, and then fails.
_SKIP = "logout|password-reset/confirm|sort=checkbox"


class Person(Browser):
    def send(self, page: Page | str, fields: Fields, outcome: str, *, is_valid: bool = True, **how: Any) -> Page:
        """Submit a form, and insist on the text that shows its outcome. Oscar redirects after a valid one."""
        reply = self.submit(page, fields, **how)
        if (reply.status, reply.method == "GET", outcome in reply.text) != (200, is_valid, True):
            raise RuntimeError(f"no {outcome!r} from {reply.method} {reply.path}, with status {reply.status}")
        return reply

    def click(self, page: Page | str, pattern: str) -> Page:
        page = self.get(page) if isinstance(page, str) else page
        for link in page.markup.links:
            if re.search(pattern, link):
                return self.follow(self.get(link))
        raise LookupError(f"{page.path} (status {page.status}) has no link like {pattern!r}")


def _fill_basket(me: Person) -> Page:
    me.send(_SHIRT, {"quantity": "1"}, "has been added to your", action="basket/add")
    basket = me.send(_BOOK, {"quantity": "1"}, "has been added to your", action="basket/add")
    return me.send(basket, {"form-0-quantity": "2"}, "total is now")


def _check_out(me: Person) -> None:
    payment = me.send("/checkout/", _ADDRESS, "payment")
    me.send(me.click(payment, "preview"), {"action": "place_order"}, "Your order has been placed")


def _review(me: Person, book: str, **guest: str) -> None:
    review = {"title": "Worth reading", "score": "3", "body": "A made-up opinion.", **guest}
    me.send(book + "reviews/add/", review, "Thank you for reviewing")


def _keep_addresses(me: Person) -> None:
    book = me.send("/accounts/addresses/add/", _ADDRESS | {"line1": "7 Short Lane", "country": "GB"}, "7 Short Lane")
    newest = max(map(int, re.findall(r"/accounts/addresses/(\d+)/delete/", book.text)))
    me.send(f"/accounts/addresses/{newest}/", {"line1": "8 Short Lane"}, "8 Short Lane")
    me.send(f"/accounts/addresses/{newest}/delete/", {}, "deleted", action="delete")


def _keep_wishes(me: Person) -> None:
    me.click(_BOOK, r"wishlists/\w+/add")
    shared = {"name": "Presents", "visibility": "Shared", "shared_emails-0-email": "dave@example.com"}
    presents = me.send("/accounts/wishlists/create/", shared, "has been created").path
    ideas = me.send("/accounts/wishlists/ideas1/", {"lines-0-quantity": "3"}, "Quantities updated")
    me.click(ideas, "move-to")
    me.send(presents + "update/", {"name": "Gifts"}, "has been updated")
    me.send(me.click(presents, r"lines/\d+/delete"), {}, "was removed", action="delete")
    me.send(presents + "delete/", {}, "has been deleted", action="delete")


def _keep_account(me: Person) -> None:
    me.send("/accounts/notifications/inbox/", {"selected_notification": "1"}, "archived", button="action")
    taken = me.send("/accounts/profile/edit/", {"email": "carol@example.com"}, "already exists", is_valid=False)
    me.send(taken, {"last_name": "Example", "email": "alice@example.org"}, "Profile updated")
    me.send("/accounts/profile/edit/", {"email": "alice@example.com"}, "Profile updated")
    passwords = {"old_password": PASSWORD, "new_password1": "soon-forgotten", "new_password2": "soon-forgotten"}
    me.send("/accounts/change-password/", passwords, "Password updated")


def _reset_password(me: Person) -> None:
    """Oscar keeps a copy of each mail in the account, so a browser that is still logged in serves as the mailbox."""
    other = Person(me.base_url)
    other.history = me.history
    for address in ("nobody@example.com", "alice@example.com"):
        other.send("/password-reset/", {"email": address}, "sent")
    link = re.findall(r"/password-reset/confirm/[\w/-]+", me.click("/accounts/emails/", r"emails/\d").text)[0]
    other.send(link, {"new_password1": PASSWORD, "new_password2": PASSWORD}, "Your password has been set")
    log_in(me, "alice")


def _as_visitor(me: Person) -> None:
    email, passwords = "visitor@example.com", {"password1": PASSWORD, "password2": PASSWORD}
    me.send(me.send(_fill_basket(me), {"code": "GUESS"}, "found with code"), {"code": "APOLOGY"}, "added to")
    _review(me, "/catalogue/small-engines_2/", name="A visitor", email=email)
    me.send(_SOLD_OUT, {"email": email}, "A confirmation email", action="alerts")
    for link in ("confirm/made-up-key-1", "cancel/key/made-up-key-2"):
        me.follow(me.get(f"/accounts/alerts/{link}/"))
    for address in ("ALICE@example.com", "no_such%one@example.com"):
        guess = {"login-username": address, "login-password": "guess"}
        me.send("/accounts/login/", guess, "enter a correct", is_valid=False, button="login_submit")
    taken = me.send("/accounts/register/", {"email": "bob@example.com", **passwords}, "already exists", is_valid=False)
    me.send(taken, {"email": email, **passwords}, email)
    _check_out(me)
    me.send("/accounts/profile/delete/", {"password": PASSWORD}, "has now been deleted")


def _as_customer(me: Person) -> None:
    saved = me.send(_fill_basket(me), {"form-1-save_for_later": "on"}, "saved_basket_formset")
    me.send(me.send(saved, {"saved-0-move_to_basket": "on"}, "moved back"), {"code": "WELCOME"}, "added to")
    _check_out(me)
    me.send("/accounts/orders/1001/", {"action": "reorder"}, "have been added", action="1001/$")
    _review(me, "/catalogue/winter-soups_3/")
    me.send(_BOOK, {"delta": "1"}, "Thanks for voting", action="reviews/2/vote")
    me.send(_SOLD_OUT, {}, "An alert has been created", action="alerts")
    for errand in (_keep_addresses, _keep_wishes, _keep_account, _reset_password):
        errand(me)


def _as_staff(me: Person) -> None:
    order = me.send("/dashboard/orders/1002/", {"message": "A made-up note"}, "Note saved")
    order = me.send(order, {"order_action": "change_order_status", "new_status": "Packed"}, "Order status changed")
    for kind, event in (("shipping", "dispatched"), ("payment", "paid")):
        fields = {"selected_line": "4", "line_action": f"create_{kind}_event", f"{kind}_event_type": event}
        order = me.send(order, fields, "created")
    me.send("/dashboard/orders/1002/shipping-address/", {"line2": "Second floor"}, "address updated")
    me.send("/dashboard/reviews/4/", {"status": "2"}, "Awaiting moderation")
    stock = {"partner": "1", "partner_sku": "NEW", "price": "5", "num_in_stock": "9"}
    product = {f"stockrecords-0-{name}": value for name, value in stock.items()}
    product |= {"title": "Staff Pick", "productcategory_set-0-category": "2"}
    me.send("/dashboard/catalogue/products/create/goods/", product, "Created product")
    me.send("/dashboard/catalogue/products/17/", {"stockrecords-0-DELETE": "on"}, "Updated product")
    for copies in ("4", "0"):  # the first tells those who wait
        me.send("/dashboard/catalogue/products/8/", {"stockrecords-0-num_in_stock": copies}, "Updated product")
    me.send("/dashboard/catalogue/categories/create/", {"name": "Maps"}, "created")


def _as_superuser(me: Person) -> None:
    me.send("/dashboard/pages/create/", {"title": "Opening hours", "content": "Made up."}, "Opening hours")
    me.send("/dashboard/ranges/create/", {"name": "Bargains"}, "Bargains")
    step = me.send("/dashboard/offers/new/metadata/", {"name": "Spring", "offer_type": "Voucher"}, "Incentive")
    step = me.send(step, {"range": "2", "type": "Percentage", "value": "5"}, "Condition")
    step = me.send(step, {"range": "2", "type": "Count", "value": "1"}, "Restrictions")
    me.send(step, {"priority": "1"}, "created")
    dates = {"start_datetime": "2020-01-01 00:00", "end_datetime": "2099-01-01 00:00"}
    me.send("/dashboard/vouchers/create/", {"name": "Spring", "code": "SPRING", "offers": "5", **dates}, "created")
    me.send("/dashboard/partners/create/", {"name": "Printworks"}, "created")
    me.send("/dashboard/catalogue/products/17/delete/", {}, "Deleted product", action="delete")
    me.send("/dashboard/users/2/", {}, "reset email has been sent", action="password-reset")


_FORMS: dict[str, Callable[[Person], None]] = {
    "visitor": _as_visitor,
    "customer": _as_customer,
    "staff": _as_staff,
    "superuser": _as_superuser,
}


def _route(link: str) -> str:
    """A list is taken as it comes, filtered and sorted, and not in every combination of those."""
    path, _, keys = route_of(re.sub(r"(?<=/category/)[^?]*", "", link)).partition("?")
    return path + ("?sorted" if "sort" in keys else "?filtered" if keys else "")


def role_of(name: str) -> str:
    return USERS.get(name, "visitor")


def take(base_url: str, name: str) -> Browser:
    """Each of `FIRST` and `SECOND` can take the tour once, in that order."""
    me, role = Person(base_url), role_of(name)
    if name in USERS:
        log_in(me, name)
    if name in FIRST:
        _FORMS[role](me)
    crawl(me, [*_STOREFRONT, *_STARTS[role]], skip=_SKIP, per_route=1, route=_route)
    if name in USERS:
        me.click("/catalogue/", "logout")
    return me
