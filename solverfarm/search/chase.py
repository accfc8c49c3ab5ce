"""The chase, which proposes proofs and finds counterexamples. It is not trusted: see `certify.checker`.

Say a view shows the offers with `price < 100`, and the query is `SELECT label FROM offers WHERE price < 50`.

1. Put in D1 the trace rows, and a row for the query: an offer with an unknown label, and an unknown price below 50.
2. Apply the constraints: keys merge rows, and foreign keys add them.
3. Evaluate the views on D1. This one shows the offer, so D2 must have an offer that looks the same through it.
4. Look for the query's row in D2. If it is there, the assumptions that led to it are a proof.

Where an OR or a comparison could go either way, guess. If a guess turns out to matter, try its alternatives too.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from blockaid.query.logic.formula import Atom, Formula, Op, Var, conjoin
from blockaid.query.logic.policy import GRANTED, NEAR_NOW, Conclusion, Reference, presented
from blockaid.solverfarm.certify.problem import (
    CLOCK,
    D1,
    D2,
    Axiom,
    Premise,
    Problem,
    Side,
    TooHard,
    presented_variables,
)
from blockaid.solverfarm.search import matching
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.instance import NO, NULL, OFFSET, YES, Binding, Choice, Closed, Instance
from blockaid.solverfarm.search.matching import Undecided
from blockaid.solverfarm.search.rulebook import PreparedRule, Rulebook
from blockaid.solverfarm.search.saturated import Saturated

_MAX_DEPTH = 6  # rows derived one from another, which cyclic foreign keys would go on with for ever
_MAX_GUESSES = 200  # one within another. Compiled code has no recursion limit of its own
_QUERY_DEPTH = -1  # marks the query's own rows
_Option = Callable[[Instance, int], None]  # makes something true, for the given reason
Assumption = Premise | Atom | Axiom


class Effort(IntEnum):
    """How far to go before giving up."""

    NEARBY = 0  # only the views that show one of the query's own rows
    ALL_VIEWS = 1
    EXHAUSTIVE = 2  # also split on comparisons that could go either way, so that failure leaves a counterexample


class _Split(NamedTuple):
    """Cases of which one must hold."""

    options: list[_Option]
    why: int


@dataclass(frozen=True)
class Proof:
    """The assumptions that a successful chase used."""

    premises: frozenset[int]  # by origin
    conditions: tuple[Atom, ...]
    axioms: tuple[Axiom, ...]
    effort: Effort  # the most that any of its cases took


def proof_from(problem: Problem, used: Sequence[Assumption], effort: Effort) -> Proof:
    conditions = tuple(part for part in used if isinstance(part, Atom))
    # A premise is needed even if the proof uses only one of its variables, through which two others are equal.
    indexes = {term.index for condition in conditions for term in condition.args if isinstance(term, Var)}
    mentioned = [premise for premise in problem.premises if not indexes.isdisjoint(premise.indexes)]
    premises = frozenset(part.origin for part in (*used, *mentioned) if isinstance(part, Premise))
    return Proof(premises, conditions, tuple(part for part in used if isinstance(part, Axiom)), effort)


class Chase:
    def __init__(
        self, book: Rulebook, problem: Problem, budget: Budget, effort: Effort, with_query: bool = True
    ) -> None:
        """Without the query, a proof means that the premises conflict."""
        self.book, self.problem, self.budget, self.effort = book, problem, budget, effort
        self.goal = book.goal(problem.query) if with_query else None
        self.query_rows: Binding = {}
        self._effort_used = Effort.NEARBY
        self._assumptions: dict[int, tuple[int, Assumption]] = {}  # the bit of each assumption, by its identity
        self._bits = self._guesses = 0
        self._conclusions = self.goal.conclusions if self.goal else {}

    def run(self) -> Proof | Saturated:
        """Raises `TooHard` if the budget runs out."""
        instance = Instance(self.book.not_null, self.budget)
        try:
            self._freeze(instance)
        except Closed as closed:
            outcome: int | Instance = closed.why
        else:
            outcome = self._solve(instance, Effort.NEARBY)
        if isinstance(outcome, Instance):
            return Saturated(outcome, self.query_rows)
        return proof_from(
            self.problem, [part for bit, part in self._assumptions.values() if bit & outcome], self._effort_used
        )

    def _new_bit(self) -> int:
        self._bits += 1
        return 1 << self._bits

    def _bit(self, assumption: Assumption) -> int:
        if (known := self._assumptions.get(id(assumption))) is None:
            known = self._assumptions[id(assumption)] = (self._new_bit(), assumption)
        return known[0]

    def _freeze(self, instance: Instance) -> None:
        """Put the query's row, the premises and the conditions into D1."""

        def grant(table: str, node: int, why: int) -> None:
            instance.put(instance.new_row(D1, table, why), GRANTED, node, why)
            instance.require_present(node, why)

        if self.goal is not None:
            instance.assume(self.problem.query.where, self.query_rows, D1, 0, _QUERY_DEPTH)
            for variable in presented_variables(self.problem.query):
                instance.put(
                    instance.new_row(D1, presented(variable.domain), 0), GRANTED, instance.node(variable, {}), 0
                )
        for premise in self.problem.premises:
            instance.assume(premise.formula, {OFFSET: premise.offset}, D1, self._bit(premise))
        for condition in self.problem.conditions:
            nodes = instance.nodes(condition, {})
            if condition.op == Op.NEAR:
                grant(NEAR_NOW, nodes[0], self._bit(condition))
            else:
                instance.assert_atom(condition.op, nodes, self._bit(condition))
        grant(NEAR_NOW, instance.node(CLOCK, {}), 0)

    # The search

    def _solve(self, instance: Instance, effort: Effort) -> int | Instance:
        """Why every case closes, in the query's row or a contradiction. Or a case that does not."""
        while True:
            try:
                self._saturate(instance, effort)
            except Closed as closed:
                self._effort_used = max(self._effort_used, effort)
                return closed.why
            if splits := self._open_choices(instance) or (
                self._open_tests(instance) if effort == Effort.EXHAUSTIVE else []
            ):
                return self._guess(instance, effort, splits)
            if effort == self.effort:
                return instance
            effort = Effort(effort + 1)

    def _suppose(self, instance: Instance, effort: Effort, guesses: list[tuple[_Option, int]]) -> int | Instance:
        trial = instance.copy()
        try:
            for option, why in guesses:
                option(trial, why)
        except Closed as closed:
            self._effort_used = max(self._effort_used, effort)
            return closed.why
        if self._guesses >= _MAX_GUESSES:
            raise TooHard
        self._guesses += 1
        outcome = self._solve(trial, effort)
        self._guesses -= 1
        return outcome

    def _guess(self, instance: Instance, effort: Effort, splits: list[_Split]) -> int | Instance:
        """Take every first option at once. Most are beside the point, so only one that mattered is revisited."""
        guesses = [(split, self._new_bit()) for split in splits]
        outcome = self._suppose(instance, effort, [(split.options[0], split.why | bit) for split, bit in guesses])
        if isinstance(outcome, Instance):
            return outcome
        used = [(split, bit) for split, bit in guesses if bit & outcome]
        if not used:
            return outcome
        (options, why), bit = used[0]
        total = outcome if len(used) == 1 else 0
        for option in options[1:] if len(used) == 1 else [*options[1:], options[0]]:
            outcome = self._suppose(instance, effort, [(option, why | bit)])
            if isinstance(outcome, Instance) or not outcome & bit:
                return outcome
            total |= outcome
        return total & ~bit

    def _open_choices(self, instance: Instance) -> list[_Split]:
        def take(choice: Choice, option: Formula) -> _Option:
            def apply(trial: Instance, why: int) -> None:
                trial.choices = [other for other in trial.choices if other is not choice]
                trial.assume(option, dict(choice.binding), choice.side, why, choice.depth)

            return apply

        return [
            _Split([take(choice, option.formula) for option in choice.options], choice.why)
            for choice in instance.choices
        ]

    def _open_tests(self, instance: Instance) -> list[_Split]:
        """The undecided atoms on which some rule or the goal hangs, each with the option that defeats it first."""
        found: dict[tuple[Op, tuple[int, ...]], int] = {}

        def note(_: Binding, why: int, undecided: Undecided) -> bool:
            if undecided is not None:
                op, nodes = undecided
                unknown = [node for node in nodes if not instance.present[node]]
                found.setdefault(
                    (Op.NOT_NULL, (instance.identity[unknown[0]],)) if unknown else (op, tuple(nodes)), why
                )
            return False

        for side in (D1, D2):
            for row, reference in self._references(instance, side):
                nodes = [instance.cell(row, column) for column in reference.columns]
                if all(instance.identity[node] != NULL for node in nodes):
                    for node in (node for node in nodes if not instance.present[node]):
                        note({}, instance.row_why[row], (Op.NOT_NULL, [node]))
            for table, rows in instance.tables[side].items():
                for key in self.book.keys.get(table, ()) if len(rows) > 1 else ():
                    # Rows that agree on a key and have not been merged must have a NULL in it.
                    values = Counter(tuple(instance.identity[instance.cell(r, c)] for c in key.columns) for r in rows)
                    for node in (node for shared, count in values.items() if count > 1 for node in shared):
                        if node >= 0 and not instance.present[node]:
                            note({}, 0, (Op.NOT_NULL, [node]))
            for rule in self._rules(self.book.constraints, instance, side):
                matching.search(instance, side, rule.body, {}, note, allow_open=True)
        if self.goal is not None:
            for view, start in self.views_to_invert(instance.tables[D1], instance.own_rows(), Effort.EXHAUSTIVE):
                matching.search(instance, D1, view.body_from(start), start, note, allow_open=True)
            for join in self.goal.joins:
                matching.search(instance, D2, join, dict(self.query_rows), note, allow_open=True)
        # Values that may be NULL go first: a NULL settles every comparison of them.
        tests = [test for test in found if test[0] == Op.NOT_NULL] or list(found)
        return [_Split(_options(op, list(nodes)), found[op, nodes]) for op, nodes in tests] or self._open_cycles(
            instance
        )

    def _open_cycles(self, instance: Instance) -> list[_Split]:
        """Tie a chain of foreign keys that was cut off to a row that exists. No proof can rest on such a guess."""
        guesses: list[_Split] = []
        for side in (D1, D2):
            for row, reference in self._references(instance, side):
                nodes = [instance.cell(row, column) for column in reference.columns]
                if all(instance.present[node] for node in nodes):
                    for parent in instance.tables[side].get(reference.parent, [])[-1:]:
                        for node, column in zip(nodes, reference.parent_columns, strict=True):
                            tie = partial(_assert, Op.EQUAL, [node, instance.cell(parent, column)])
                            guesses.append(_Split([tie, _give_up], 0))
        return guesses

    # One case

    def _saturate(self, instance: Instance, effort: Effort) -> None:
        while True:
            self._settle(instance)
            if self.goal is not None:
                version = instance.version
                self._invert_views(instance, effort)
                if instance.version != version:
                    self._settle(instance)
                for join in self.goal.joins:
                    matching.search(instance, D2, join, dict(self.query_rows), _reached)
            # What the views put into D2 says nothing new of D1, so only a constraint calls for another round.
            version = instance.version
            for side in (D1, D2) if self.book.references or self.book.constraints else ():
                self._follow_references(instance, side)
                for rule in self._rules(self.book.constraints, instance, side):
                    self._apply_constraint(instance, side, rule)
            if instance.version == version:
                return

    def _settle(self, instance: Instance) -> None:
        """Apply keys, order and the ORs with one option left, until nothing changes."""
        version = -1
        while version != instance.version:
            instance.budget.spend(len(instance.cells) + 8 * len(instance.order) + 4 * len(instance.choices))
            version = instance.version
            instance.check_order()
            if instance.choices:
                self._narrow_choices(instance)
            for side in (D1, D2):
                for table, rows in instance.tables[side].items():
                    if len(rows) > 1:
                        self._apply_keys(instance, side, table, rows)

    def _narrow_choices(self, instance: Instance) -> None:
        choices, instance.choices = instance.choices, []
        for choice in choices:
            options, binding, side, why, depth = choice
            left = []
            for option in options:
                truth, reason = matching.truth_of(instance, option)
                if truth is YES:
                    break
                if truth is NO:
                    why |= reason
                else:
                    left.append(option)
            else:
                if not left:
                    raise Closed(why)
                if len(left) == 1:
                    instance.assume(left[0].formula, dict(binding), side, why, depth)
                else:
                    instance.choices.append(
                        choice if len(left) == len(options) else Choice(left, binding, side, why, depth)
                    )

    def _apply_keys(self, instance: Instance, side: Side, table: str, rows: list[int]) -> None:
        for key in self.book.keys.get(table, ()):
            seen: dict[tuple[int, ...], tuple[int, int]] = {}
            for row in rows[:]:
                cells, why, values = instance.cells[row], instance.row_why[row], []
                for column in key.columns:
                    if (node := cells.get(column)) is None or not instance.present[node]:
                        break
                    why |= instance.why[node]
                    values.append(instance.identity[node])
                else:
                    first, first_why = seen.setdefault(tuple(values), (row, why))
                    if first != row:
                        instance.merge_rows(side, first, row, why | first_why | self._bit(key))

    def _references(self, instance: Instance, side: Side) -> list[tuple[int, Reference]]:
        return [
            (row, reference)
            for table, rows in instance.tables[side].items()
            for reference in self.book.references.get(table, ())
            for row in rows
            if (row, id(reference)) not in instance.done
        ]

    def _follow_references(self, instance: Instance, side: Side) -> None:
        missing: dict[tuple[object, ...], tuple[int, Reference, list[int]]] = {}
        for row, reference in self._references(instance, side):
            nodes = [instance.cell(row, column) for column in reference.columns]
            if not all(instance.present[node] for node in nodes):
                continue
            values = [instance.identity[node] for node in nodes]
            first, *rest = reference.parent_columns
            parents = instance.index(side, reference.parent, first).get(values[0], ())
            if not any(
                all(instance.identity[instance.cell(parent, c)] == v for c, v in zip(rest, values[1:], strict=True))
                for parent in parents
            ):
                if instance.row_depth[row] >= _MAX_DEPTH:
                    continue
                missing.setdefault((reference.parent, reference.parent_columns, *values), (row, reference, nodes))
            instance.done.add((row, id(reference)))
        for row, reference, nodes in missing.values():
            why = instance.row_why[row] | self._bit(reference)
            for node in nodes:
                why |= instance.why[node]
            parent = instance.new_row(side, reference.parent, why, max(instance.row_depth[row], 0) + 1)
            for column, node in zip(reference.parent_columns, nodes, strict=True):
                instance.put(parent, column, node, why)

    @staticmethod
    def _rules(by_table: dict[str, list[PreparedRule]], instance: Instance, side: Side) -> list[PreparedRule]:
        present = instance.tables[side].keys()
        return [rule for table in present for rule in by_table.get(table, ()) if present >= rule.needs]

    def _matches(self, instance: Instance, side: Side, rule: PreparedRule, start: Binding) -> list[tuple[Binding, int]]:
        """Each way to extend `start` to the rule's whole body, and why it holds."""
        found: list[tuple[Binding, int]] = []

        def keep(binding: Binding, why: int, _: Undecided) -> bool:
            for row in start.values():
                why |= instance.row_why[row]
            found.append((dict(binding), why))
            return False

        matching.search(instance, side, rule.body_from(start), dict(start), keep)
        return found

    def _apply_constraint(self, instance: Instance, side: Side, rule: PreparedRule) -> None:
        for binding, why in self._matches(instance, side, rule, {}):
            rows = [instance.live(binding[alias]) for alias in rule.tables]
            depth = max([0, *(instance.row_depth[row] for row in rows)]) + 1
            if (key := (id(rule), *rows)) in instance.done or depth > _MAX_DEPTH:
                continue
            instance.done.add(key)
            if not any(matching.search(instance, side, join, dict(binding), _stop) for join in rule.satisfied):
                _conclude(instance, rule.rule.conclusions, binding, side, why | self._bit(rule.rule), depth)

    def _invert_views(self, instance: Instance, effort: Effort) -> None:
        fired = [
            (rule, match)
            for rule, start in self.views_to_invert(instance.tables[D1], instance.own_rows(), effort)
            for match in self._matches(instance, D1, rule, start)
        ]
        for rule, (binding, why) in fired:
            shown = [instance.live(binding[alias]) for alias in rule.projected]
            granted = [instance.identity[instance.node(attr, binding)] for attr in rule.instantiated]
            if (key := (id(rule), *shown, *granted)) not in instance.done:
                instance.done.add(key)
                _conclude(instance, self.conclusions(rule), binding, D2, why | self._bit(rule.rule), 0)

    def views_to_invert(
        self, tables: Collection[str], own_rows: Mapping[int, str], effort: Effort
    ) -> Iterator[tuple[PreparedRule, Binding]]:
        """The views that could fire on D1's tables, each with any of the query's own rows that it must start from."""
        present = set(tables)
        if effort > Effort.NEARBY:
            yield from ((view, {}) for t in tables for view in self.book.views.get(t, ()) if present >= view.needs)
            return
        for row, table in own_rows.items():
            yield from (
                (view, {alias: row}) for view, alias in self.book.showing.get(table, ()) if present >= view.needs
            )

    def conclusions(self, view: PreparedRule) -> list[Conclusion]:
        """A view's conclusions, without the columns that neither the query nor any rule looks at."""
        if id(view) not in self._conclusions:
            tested, used = self.book.theory.tested, self.goal.used if self.goal else {}
            self._conclusions[id(view)] = [
                Conclusion(
                    conclusion.where,
                    tuple(
                        (a, term)
                        for table, a, term in links
                        if a.name in used.get(table, ()) or a.name in tested.get(table, ())
                    ),
                )
                for conclusion, links in zip(view.rule.conclusions, view.linked, strict=True)
            ]
        return self._conclusions[id(view)]


def _conclude(
    instance: Instance,
    conclusions: list[Conclusion] | tuple[Conclusion, ...],
    binding: Binding,
    side: Side,
    why: int,
    depth: int,
) -> None:
    if len(conclusions) != 1:
        options = tuple(conjoin(c.where, *(Atom(Op.SAME, link) for link in c.links)) for c in conclusions)
        instance.assume_one_of(options, binding, side, why, depth)
        return
    instance.assume(conclusions[0].where, binding, side, why, depth)
    for attr, term in conclusions[0].links:
        node = instance.node(term, binding)
        instance.put(binding[attr.alias], attr.name, node, why)


def _options(op: Op, nodes: list[int]) -> list[_Option]:
    opposite = {Op.NOT_NULL: Op.NULL, Op.UNEQUAL: Op.EQUAL, Op.LESS: Op.AT_MOST, Op.AT_MOST: Op.LESS}[op]
    return [partial(_assert, opposite, nodes[::-1]), partial(_assert, op, nodes)]


def _assert(op: Op, nodes: list[int], instance: Instance, why: int) -> None:
    instance.assert_atom(op, nodes, why)


def _give_up(_: Instance, __: int) -> None:
    raise TooHard


def _reached(_: Binding, why: int, __: Undecided) -> bool:
    raise Closed(why)


def _stop(_: Binding, __: int, ___: Undecided) -> bool:
    return True
