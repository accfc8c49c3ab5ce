"""Made-up pages, documents and people. `python -m museum.seed` fills an empty database."""

import io
import os
from typing import Any

import django
from django.apps import apps
from django.conf import settings
from django.core.files.base import ContentFile
from django.core.management import call_command
from django.db import connection
from django.db.migrations.recorder import MigrationRecorder
from PIL import Image

# In the order of their ids, with their group. Those who have none are superusers.
PEOPLE = {"alice": "Members", "bob": "Members", "carol": "News", "dave": "News", "erin": "Events", "frank": "Events"}
PEOPLE |= {"grace": "", "heidi": ""}


def model(label: str) -> Any:
    return apps.get_model(label if "." in label else f"wagtailcore.{label}")


def create(label: str, /, **fields: Any) -> Any:
    return model(label).objects.create(**fields)


def permissions(app: str, *names: str) -> Any:
    return model("auth.Permission").objects.filter(content_type__app_label=app, codename__in=names)


def paragraph(text: str) -> str:
    return f'<p data-block-key="a">{text}</p>'  # without a key, the editor would make up a random one


def add_user(name: str, group: Any) -> Any:
    details = {"first_name": name.title(), "last_name": "Example", "is_superuser": group is None}
    user = model("auth.User").objects.create_user(name, f"{name}@example.com", os.environ["SITE_PASSWORD"], **details)
    user.groups.set([group] if group else [])
    return user


def add_page(parent: Any, title: str, author: Any, body: str, *, live: bool = True, **fields: Any) -> Any:
    page = parent.add_child(instance=model("museum.Article")(title=title, owner=author, live=False, **fields))
    page.body = paragraph(body)
    revision = page.save_revision(author, log_action=True)
    if live:
        revision.publish(author, skip_permission_checks=True)
    page.refresh_from_db()
    return page


def add_document(collection: Any, title: str, author: Any) -> str:
    """Returns a link to it, in rich text."""
    file = ContentFile(f"The text of {title}.".encode(), f"{title.lower().replace(' ', '-')}.txt")
    document = create("wagtaildocs.Document", title=title, file=file, collection=collection, uploaded_by_user=author)
    document.get_file_size()
    document.get_file_hash()
    return f'<a linktype="document" id="{document.id}">{title}</a>'


def add_picture(collection: Any, title: str, author: Any) -> Any:
    Image.new("RGB", (320, 200), "teal").save(drawn := io.BytesIO(), "PNG")
    file = ContentFile(drawn.getvalue(), f"{title.lower()}.png")
    return create("wagtailimages.Image", title=title, file=file, collection=collection, uploaded_by_user=author)


def restrict(label: str, group: Any, **target: Any) -> None:
    """To the group, or with none to whoever has logged in."""
    create(label, restriction_type="groups" if group else "login", **target).groups.set([group] if group else [])


def appoint(group: Any, section: Any, collection: Any) -> None:
    group.permissions.set(permissions("wagtailadmin", "access_admin"))
    for permission in permissions("wagtailcore", "add_page", "change_page", "publish_page", "lock_page", "unlock_page"):
        create("GroupPagePermission", group=group, page=section, permission=permission)
    for app, kind in (("wagtaildocs", "document"), ("wagtailimages", "image")):
        for permission in permissions(app, f"add_{kind}", f"change_{kind}", f"choose_{kind}"):
            create("GroupCollectionPermission", group=group, collection=collection, permission=permission)


def add_section(home: Any, files: Any, group: Any, titles: tuple[str, str, str, str]) -> None:
    """A subtree and a collection that one group edits, with something public and something private in each."""
    public, restricted, draft, paper = titles
    first, second = group.user_set.order_by("id")
    collection = files.add_child(name=group.name)
    internal = collection.add_child(name=f"{group.name} office")
    restrict("CollectionViewRestriction", group, collection=internal)
    add_document(internal, paper, second)
    section = add_page(home, group.name, first, add_document(collection, f"{group.name} leaflet", first))
    appoint(group, section, collection)
    page = add_page(section, public, first, "Open to all.", picture=add_picture(collection, group.name, first))
    page.body = paragraph(f"Unpublished changes to {public}.")
    page.save_revision(second, log_action=True)
    restrict("PageViewRestriction", None, page=add_page(section, restricted, second, "For those who log in."))
    add_page(section, draft, second, "Not to be told yet.", live=False)


def main() -> None:
    django.setup()
    settings.MIGRATION_MODULES = {app.label: None for app in apps.get_app_configs()}  # far quicker than their history
    call_command("migrate", run_syncdb=True, verbosity=0)
    MigrationRecorder(connection).ensure_schema()  # as a real site has
    create("Locale", language_code="en")
    groups = {name: create("auth.Group", name=name) for name in ("Members", "News", "Events")}
    grace = {name: add_user(name, groups.get(group)) for name, group in PEOPLE.items()}["grace"]
    files = model("Collection").add_root(name="Root")
    home = add_page(model("Page").add_root(title="Root"), "Home", grace, "Welcome.")
    create("Site", hostname="127.0.0.1", root_page=home, is_default_site=True)
    add_section(home, files, groups["News"], ("New wing opens", "Early word", "Director resigns", "Press plan"))
    add_section(home, files, groups["Events"], ("Summer fair", "Early booking", "Surprise gala", "Guest list"))
    for_members = files.add_child(name="Members")
    restrict("CollectionViewRestriction", groups["Members"], collection=for_members)
    members = add_page(home, "Members", grace, add_document(for_members, "Annual accounts", grace))
    restrict("PageViewRestriction", groups["Members"], page=members)
    add_page(members, "Vault tour", grace, "Open to members, who meet at the side door.")
    create("wagtailredirects.Redirect", old_path="/whats-on", redirect_page=model("Page").objects.get(slug="events"))


if __name__ == "__main__":
    main()
