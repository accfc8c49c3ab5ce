"""The links and forms of an HTML page."""

from __future__ import annotations

from dataclasses import dataclass, field
from html.parser import HTMLParser


@dataclass
class Form:
    method: str
    action: str
    names: set[str] = field(default_factory=set)  # of all its fields and buttons
    values: dict[str, list[str]] = field(default_factory=dict)  # what a browser would send if nothing were changed
    buttons: dict[str, str] = field(default_factory=dict)  # the first value of each name


@dataclass
class _Option:
    value: str | None
    is_selected: bool
    text: str = ""


class Markup(HTMLParser):
    def __init__(self, html: str) -> None:
        super().__init__()
        self.links: list[str] = []
        self.forms: list[Form] = []
        self._form: Form | None = None
        self._control: dict[str, str] = {}  # the attributes of the open select or textarea
        self._options: list[_Option] = []
        self._text = ""
        self.feed(html)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if "href" in given and (tag == "a" or (tag == "link" and given.get("rel") == "alternate")):
            self.links.append(given["href"])
        elif tag == "form":
            self._form = Form(given.get("method", "GET").upper(), given.get("action", ""))
            self.forms.append(self._form)
        elif tag in ("select", "textarea"):
            self._control, self._options, self._text = given, [], ""
        elif tag == "option":
            self._options.append(_Option(given.get("value"), "selected" in given))
        elif tag in ("input", "button"):
            kind = given.get("type", "submit" if tag == "button" else "text").lower()
            if kind in ("checkbox", "radio"):
                self._add(given, [given.get("value", "on")] if "checked" in given else [])
            elif kind in ("submit", "button", "image", "reset", "file"):
                self._add(given, [])
                if self._form and kind == "submit" and "name" in given:
                    self._form.buttons.setdefault(given["name"], given.get("value", ""))
            else:
                self._add(given, [given.get("value", "")])

    def handle_data(self, data: str) -> None:
        if self._options:
            self._options[-1].text += data
        elif self._control:
            self._text += data

    def handle_endtag(self, tag: str) -> None:
        if tag == "form":
            self._form = None
        elif tag == "textarea":
            self._add(self._control, [self._text.removeprefix("\r").removeprefix("\n")])
            self._control = {}
        elif tag == "select":
            chosen = [option for option in self._options if option.is_selected]
            if "multiple" not in self._control:
                chosen = chosen[-1:] or self._options[:1]
            self._add(self._control, [one.text.strip() if one.value is None else one.value for one in chosen])
            self._control, self._options = {}, []

    def _add(self, control: dict[str, str], values: list[str]) -> None:
        if self._form and (name := control.get("name")):
            self._form.names.add(name)
            if values and "disabled" not in control:
                self._form.values.setdefault(name, []).extend(values)
