"""Which views or grants come nearest to covering a row that a refused statement uses, and what each of them lacks.

The chase has gathered all that is known into one database. A view is laid over it, starting from the query's row, in
the way that meets most of its conditions.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from blockaid.authoring.phrases import SERVER_TEST, Phrases, constant, listed, written_column
from blockaid.authoring.sql_text import Spellings
from blockaid.query.logic.formula import (
    And,
    Atom,
    Attr,
    Const,
    Formula,
    Op,
    Or,
    Row,
    Term,
    attrs,
    column_name,
    conjuncts,
    tables,
)
from blockaid.query.logic.policy import NEAR_NOW, Rule, assigned, is_pseudo, is_server_condition
from blockaid.solverfarm.search.saturated import NULL, Binding, Saturated, Side, Truth

_BEAM = 24  # partial matches kept at each step
_NEEDS_SERVER = f"it has {SERVER_TEST}, and no probe shows that it holds here"


@dataclass(frozen=True)
class Fit:
    view: str
    table: str  # of the query's row
    hidden: list[str]  # the columns that the query uses and the view does not show
    gaps: list[str]  # each condition that is not met, and each row that is not known, in words
    missing: list[str]  # the tables of those rows
    score: float

    @property
    def lacks(self) -> list[str]:
        return [*([f"it does not show {listed(self.hidden)}"] if self.hidden else []), *self.gaps]


class Fitter:
    def __init__(self, found: Saturated, spellings: Spellings, asked_in_vain: Collection[str]) -> None:
        """`asked_in_vain` holds the tables of the earlier reads that returned no row."""
        self._found, self._spellings, self._asked_in_vain = found, spellings, asked_in_vain

    def fit(self, rule: Rule, alias: int, row: int, needed: set[str]) -> Fit:
        table_of = tables(rule.body)
        tests: list[Formula] = [part for part in conjuncts(rule.body) if not isinstance(part, Row)]
        beam: list[Binding] = [{alias: row}]
        decided = {alias}
        for following in _join_order(table_of, tests, alias):
            decided.add(following)
            table = table_of[following]
            rows = self._found.rows(Side.D1, table)
            options = [
                option
                for binding in beam
                for option in (*(binding | {following: other} for other in rows), binding)
                if (table != NEAR_NOW if following not in option else table == NEAR_NOW)
                or (following in option and self._is_anchored(tests, following, option))
            ]
            beam = sorted(options, key=lambda option: -self._score(table_of, tests, decided, option))[:_BEAM]
        best, phrases = beam[0], Phrases(table_of, self._spellings)
        hidden = self._hidden(rule, alias, needed)
        absent = [other for other in table_of if other not in best]
        gaps = list(dict.fromkeys((*self._unmet(tests, best, phrases), *self._absent(table_of, tests, best, phrases))))
        score = self._score(table_of, tests, decided, best)
        if gaps and all(alias not in _aliases(test) for test in tests):  # an administrator's view is near every query
            score -= 0.6
        return Fit(rule.name, table_of[alias], hidden, gaps, [table_of[other] for other in absent], score)

    def _hidden(self, rule: Rule, alias: int, needed: set[str]) -> list[str]:
        shown = {term for conclusion in rule.conclusions for _, term in conclusion.links}
        for part in conjuncts(rule.body):  # a column that the view pins to a known value is as good as shown
            if isinstance(part, Atom) and (
                part.op == Op.NULL
                or (part.op == Op.EQUAL and any(t in shown or not isinstance(t, Attr) for t in part.args))
            ):
                shown.update(part.args)
        return sorted({column_name(name) for name in needed if Attr(alias, name) not in shown})

    def _truth(self, test: Formula, binding: Binding) -> Truth:
        if isinstance(test, And | Or):
            truths = [self._truth(part, binding) for part in test.parts]
            return min(truths, default=Truth.YES) if isinstance(test, And) else max(truths, default=Truth.NO)
        assert isinstance(test, Atom)
        return self._found.truth(test, binding)

    def _is_anchored(self, tests: list[Formula], alias: int, binding: Binding) -> bool:
        """Whether a row is the one that the view has in mind: some equality that could single it out holds."""
        return any(
            isinstance(test, Atom)
            and test.op in (Op.EQUAL, Op.SAME)
            and not any(isinstance(term, Const) for term in test.args)
            and alias in _aliases(test)
            and _aliases(test) <= binding.keys()
            and self._truth(test, binding) == Truth.YES
            for test in tests
        )

    def _score(self, table_of: dict[int, str], tests: list[Formula], decided: set[int], binding: Binding) -> float:
        """What the request has established counts for the view, since it shows which view the application meant."""
        score = 0.0
        for alias in decided - binding.keys():
            score -= 0.3 if table_of[alias] in self._asked_in_vain else 1.5
        for test in tests:
            aliases = _aliases(test)
            if aliases <= binding.keys():
                truth = self._truth(test, binding)
                is_derived = any(self._found.is_derived(binding[alias]) for alias in aliases)
                is_join = isinstance(test, Atom) and len(aliases) > 1 and test.op == Op.EQUAL
                if truth == Truth.YES:
                    score += 0.0 if is_derived else 1.0 if is_join else 0.4
                elif aliases == {next(iter(binding))}:  # the statement itself could put this right
                    score -= 0.6 if truth == Truth.OPEN else 0.4
                else:
                    score -= 1.2 if truth == Truth.OPEN else 1.3 if is_join else 0.9
            elif aliases <= decided:
                score -= 0.1
        return score

    def _value(self, term: Term, binding: Binding) -> str | None:
        value = self._found.value(term, binding)
        if value == NULL:
            return "NULL"
        known = self._found.constant(value)
        return constant(known.value, known.domain, self._spellings) if known else None

    def _unmet(self, tests: list[Formula], binding: Binding, phrases: Phrases) -> Iterator[str]:
        changed = []  # the columns that a grant does not list
        for test in tests:
            if _aliases(test) <= binding.keys() and (truth := self._truth(test, binding)) != Truth.YES:
                if names := [attr.name for attr in attrs(test) if attr.name.startswith(assigned(""))]:
                    changed.append(written_column(names[0]))
                    continue
                if not phrases.formula(test):
                    yield _NEEDS_SERVER
                    continue
                values = {phrases.term(term): self._value(term, binding) for term in _terms(test)}
                known = listed(f"{name} is {value}" for name, value in values.items() if value is not None)
                if truth == Truth.NO:
                    but = f"but {known}" if any(values.values()) else "which is false here"
                else:
                    but = "which nothing in this request shows" + (f" ({known})" if any(values.values()) else "")
                yield f"it needs {phrases.formula(test)}, {but}"
        if changed:
            yield f"it does not let {listed(changed)} change, and nothing shows that the value stays as it is"

    def _absent(
        self, table_of: dict[int, str], tests: list[Formula], binding: Binding, phrases: Phrases
    ) -> Iterator[str]:
        def term(of: Term) -> str:
            value = None if isinstance(of, Attr) and of.alias not in binding else self._value(of, binding)
            if value is None or isinstance(of, Const):
                return phrases.term(of)
            is_column = isinstance(of, Attr) and not is_pseudo(table_of[of.alias])
            return value if is_column else f"{phrases.term(of)} ({value})"

        on_server = {alias for alias, table in table_of.items() if is_server_condition(table)}
        if on_server - binding.keys():
            yield _NEEDS_SERVER
        if absent := table_of.keys() - binding.keys() - on_server:
            rows = [phrases.aliases[alias] for alias in table_of if alias in absent and not is_pseudo(table_of[alias])]
            conditions = phrases.formula(And(tuple(test for test in tests if _aliases(test) & absent)), term)
            if rows:
                what = f"{'a row' if len(rows) == 1 else 'rows'} of {listed(rows)}"
                yield f"it needs {what}{f' with {conditions}' if conditions else ''}, which no earlier result shows"
            else:
                yield f"it needs {conditions}, and the query presents no such key"


def _aliases(test: Formula) -> set[int]:
    return {attr.alias for attr in attrs(test)}


def _terms(test: Formula) -> list[Term]:
    if isinstance(test, And | Or):
        return [term for part in test.parts for term in _terms(part)]
    return [term for term in test.args if not isinstance(term, Const)] if isinstance(test, Atom) else []


def _join_order(table_of: dict[int, str], tests: list[Formula], first: int) -> list[int]:
    """The other aliases, each as soon as something ties it to an earlier one or to the context."""
    order = [first]
    while waiting := [alias for alias in table_of if alias not in order]:

        def ties(alias: int) -> int:
            own = (test for test in tests if alias in _aliases(test) and _aliases(test) <= {*order, alias})
            return sum(isinstance(test, Atom) and test.op == Op.EQUAL and len(_terms(test)) == 2 for test in own)

        order.append(max(waiting, key=ties))
    return order[1:]
