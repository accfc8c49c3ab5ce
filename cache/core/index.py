"""The decision cache: proved templates, indexed by their query."""

from __future__ import annotations

from collections.abc import Iterator

from blockaid.cache.core.matcher import Matcher
from blockaid.cache.core.template import Template

MAX_PER_QUERY = 128  # a miss tries them all


class TemplateIndex:
    def __init__(self, max_templates: int) -> None:
        self.by_query: dict[bytes, list[Matcher]] = {}
        self.evictions = 0
        self._max_templates = max_templates
        self._ages: dict[Matcher, int] = {}  # oldest first, each with its hits when it last came up for eviction

    def __len__(self) -> int:
        return len(self._ages)

    def __iter__(self) -> Iterator[Matcher]:
        return iter(self._ages)

    def add(self, template: Template) -> bool:
        """Only for a template whose proof on the unbounded formula has succeeded. False if it is here already."""
        siblings = self.by_query.get(template.query, [])
        if any(
            (m.template.premises, m.template.conditions) == (template.premises, template.conditions) for m in siblings
        ):
            return False
        if len(siblings) >= MAX_PER_QUERY:
            self._remove(min(siblings, key=lambda matcher: matcher.hits))
        while len(self._ages) >= self._max_templates:
            oldest = next(iter(self._ages))
            if oldest.hits > self._ages[oldest]:  # used since, so it gets another round
                del self._ages[oldest]
                self._ages[oldest] = oldest.hits
            else:
                self._remove(oldest)
        matcher = Matcher(template)
        self._ages[matcher] = 0
        siblings = self.by_query.setdefault(template.query, [])
        siblings.append(matcher)
        siblings.sort(key=lambda sibling: len(sibling.template.premises))
        return True

    def _remove(self, matcher: Matcher) -> None:
        del self._ages[matcher]
        siblings = self.by_query[matcher.template.query]
        siblings.remove(matcher)
        if not siblings:
            del self.by_query[matcher.template.query]
        self.evictions += 1
