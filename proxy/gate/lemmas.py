"""Templates about stems, and the templates that follow from them with no further proof.

The farm proves a template for a stem of the query where it can (see `query.logic.stems`). That is a *lemma*. It gives a
template to each query that the stem lies in: the same premises and conditions, on that query's variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Final

from blockaid.cache.core.matcher import Matcher
from blockaid.cache.core.template import Template
from blockaid.proxy.gate.request import Request
from blockaid.query.advice.placing import Pattern
from blockaid.query.logic.formula import NOW, Atom, BasicQuery, Param, Term, Var
from blockaid.query.logic.policy import Theory
from blockaid.query.logic.stems import Placement, views_beside
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Check, Fact
from blockaid.solverfarm.grounds import digest

_MAX_PER_CHECK: Final = 64
_BYTES_PER_PACKED_BYTE: Final = 12
_OVERHEAD: Final = 16_000


class Lemma:
    def __init__(self, stem: BasicQuery, template: Template, facts: Sequence[Fact]) -> None:
        """The template holds of the stem, whose variables are numbered as in the template's own query."""
        self.stem, self.template, self.facts = stem, template, facts
        self.pattern, self.matcher = Pattern(stem), Matcher(template)

    def template_for(self, check: Check, placement: Placement, theory: Theory) -> Template | None:
        """The check's template, without its text. None unless the stem, so placed, makes the check compliant."""
        old, width = self.template, len(check.inputs)
        views = views_beside(self.stem, check.query, placement, theory)
        terms = (term for condition in old.conditions for term in condition.args)
        # The farm proves a check with NOW() for any time. With our clock, its verdict would depend on the cache.
        if views is None or (check.names_clock and any(isinstance(t, Param) and t.name == NOW for t in terms)):
            return None

        def moved(term: Term) -> Term:
            if isinstance(term, Var) and term.index >= old.widths[0]:  # of a premise
                return Var(term.domain, term.index - old.widths[0] + width)
            return placement.term(term)

        try:
            conditions = tuple(Atom(condition.op, tuple(map(moved, condition.args))) for condition in old.conditions)
        except KeyError:  # one is about a literal that the stem has lost
            return None
        assert old.witness is not None
        samples = {there: old.witness.rows[0][here] for here, there in placement.variables.items()}
        row = tuple(samples.get(index, UNKNOWN) for index in range(width))
        return Template(
            query=check.key,
            premises=old.premises,
            widths=(width, *old.widths[1:]),
            conditions=conditions,
            views=tuple(dict.fromkeys([*old.views, *(view.name for view in views)])),
            grounds=tuple(sorted({*old.grounds, *(digest(view, is_view=True) for view in views)})),
            witness=replace(old.witness, rows=(row, *old.witness.rows[1:])),
        )


class _Offers:
    """Where the stems of the first `seen` lemmas seem to lie in one query, the newest first."""

    def __init__(self, check: Check) -> None:
        self.pattern, self.seen = Pattern(check.query), 0
        self.placed: list[tuple[Lemma, Placement]] = []


class Lemmas:
    """For one policy. All are forgotten when there is no room, which costs only proofs."""

    def __init__(self, theory: Theory, max_bytes: int) -> None:
        self._theory, self._max_bytes = theory, max_bytes
        self.clear()

    def clear(self) -> None:
        self._lemmas: list[Lemma] = []
        self._offers: dict[bytes, _Offers] = {}
        self._room = self._max_bytes

    def add(self, lemma: Lemma) -> None:
        self._lemmas.append(lemma)
        self._spend(lemma.template.query)

    def matching(self, check: Check, values: list[Value], request: Request) -> tuple[Template, Lemma] | None:
        """A template that a lemma gives to the check, and whose premises the request seems to have."""
        placed = self._offers_to(check).placed
        for lemma, placement in placed[:]:
            own: list[Value] = [UNKNOWN] * lemma.template.widths[0]
            for here, there in placement.variables.items():
                own[here] = values[there]
            if lemma.matcher.matches(own, request.context, request.trace, request.clock):
                if (template := lemma.template_for(check, placement, self._theory)) is not None:
                    return template, lemma
                placed.remove((lemma, placement))
        return None

    def _offers_to(self, check: Check) -> _Offers:
        offers = self._offers.get(check.key)
        if offers is None:
            offers = self._offers[check.key] = _Offers(check)
            self._spend(check.key)
        news, offers.seen = self._lemmas[offers.seen :], len(self._lemmas)
        found = ((lemma, place) for lemma in reversed(news) for place in lemma.pattern.placements_in(offers.pattern))
        offers.placed = [*islice(found, _MAX_PER_CHECK), *offers.placed][:_MAX_PER_CHECK]
        return offers

    def _spend(self, packed: bytes) -> None:
        self._room -= _OVERHEAD + _BYTES_PER_PACKED_BYTE * len(packed)
        if self._room < 0:
            self.clear()
