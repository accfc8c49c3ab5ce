"""The decision cache: proved templates, indexed by their query."""

from __future__ import annotations

import sys
from collections.abc import Iterator

from blockaid.cache.core.matcher import Matcher
from blockaid.cache.core.template import Template

MAX_PER_QUERY = 128  # a miss tries them all


def _size(template: Template) -> int:
    """In bytes, roughly, with its matcher."""
    packed = len(template.query) + sum([len(premise) for premise in template.premises]) + len(template.text)
    return 2000 + packed + 100 * (sum(template.widths) + len(template.grounds)) + 600 * len(template.conditions)


class TemplateIndex:
    def __init__(self, max_templates: int, max_bytes: int = sys.maxsize) -> None:
        self.by_query: dict[bytes, list[Matcher]] = {}
        self.evictions = 0
        self._max_templates, self._room = max_templates, max_bytes
        self._ages: dict[Matcher, int] = {}  # oldest first, each with its hits when it last came up for eviction

    def __len__(self) -> int:
        return len(self._ages)

    def __iter__(self) -> Iterator[Matcher]:
        return iter(self._ages)

    def has(self, template: Template) -> bool:
        siblings = [matcher.template for matcher in self.by_query.get(template.query, [])]
        return any((one.premises, one.conditions) == (template.premises, template.conditions) for one in siblings)

    def add(self, template: Template, hits: int = 0) -> bool:
        """Only for a template that is proved on grounds which hold. False if it is here already."""
        if self.has(template):
            return False
        siblings = self.by_query.get(template.query, [])
        if len(siblings) >= MAX_PER_QUERY:
            self._remove(min(siblings, key=lambda matcher: matcher.hits))
        self._room -= _size(template)
        while self._ages and (len(self._ages) >= self._max_templates or self._room < 0):
            oldest = next(iter(self._ages))
            if oldest.hits > self._ages[oldest]:  # used since, so it gets another round
                del self._ages[oldest]
                self._ages[oldest] = oldest.hits
            else:
                self._remove(oldest)
        matcher = Matcher(template)
        self._ages[matcher] = matcher.hits = hits
        siblings = self.by_query.setdefault(template.query, [])
        siblings.append(matcher)
        siblings.sort(key=lambda sibling: len(sibling.template.premises))
        return True

    def _remove(self, matcher: Matcher) -> None:
        del self._ages[matcher]
        self._room += _size(matcher.template)
        siblings = self.by_query[matcher.template.query]
        siblings.remove(matcher)
        if not siblings:
            del self.by_query[matcher.template.query]
        self.evictions += 1
