"""Small changes to a refused request under which the chase finds a proof. Each one points at the mistake."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from blockaid.authoring.phrases import constant
from blockaid.authoring.replay.player import Inquiry, Played
from blockaid.authoring.sql_text import Spellings
from blockaid.authoring.workspace import Workspace
from blockaid.query.advice.relevance import Links
from blockaid.query.logic.formula import Attr, Const, Op, atoms, tables, variables
from blockaid.query.logic.policy import Rule
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.records import Fact, ResultColumn, TableColumn
from blockaid.query.translate.inputs import Input
from blockaid.solverfarm.certify.problem import TooHard, of_question
from blockaid.solverfarm.messages import Question
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort, Proof
from blockaid.solverfarm.search.saturated import Saturated

CHASE_SECONDS = 5.0  # of CPU time
_MAX_TRIES = 24  # of each kind of change
_Change = tuple[str, Question]


@dataclass(frozen=True)
class NearMiss:
    text: str
    views: frozenset[str]  # those of the proof


def chase(
    workspace: Workspace, question: Question, effort: Effort, with_query: bool = True
) -> Proof | Saturated | None:
    """None if it takes too long."""
    try:
        return Chase(workspace.book, of_question(question)[0], Budget(CHASE_SECONDS), effort, with_query).run()
    except (TooHard, RecursionError):
        return None


def without_contradicted(inquiry: Inquiry) -> Question:
    question = inquiry.question
    kept = [index for index in range(len(question.facts)) if index not in inquiry.ruling.contradicted]
    return replace(question, facts=tuple(question.facts[i] for i in kept), ages=tuple(question.ages[i] for i in kept))


def near_misses(
    workspace: Workspace, inquiry: Inquiry, earlier: Sequence[Played], spellings: Spellings
) -> list[NearMiss]:
    """At most one change to an earlier step, and one to the statement."""
    changes = _Changes(workspace, inquiry, earlier, spellings)

    def first(candidates: Iterator[_Change]) -> list[NearMiss]:
        deadline = time.process_time() + CHASE_SECONDS
        for text, question in islice(candidates, _MAX_TRIES):
            if views := proof_views(workspace, question):
                return [NearMiss(text, views)]
            if time.process_time() > deadline:
                break
        return []

    of_earlier_steps = first(changes.a_row_returned()) or first(changes.another_row())
    return of_earlier_steps + (first(changes.another_literal()) or first(changes.another_member()))


def proof_views(workspace: Workspace, question: Question) -> frozenset[str]:
    """Empty unless there is a proof. One without a view, or from impossible rows, shows only an absurd supposition."""
    proof = chase(workspace, question, Effort.EXHAUSTIVE)
    if not isinstance(proof, Proof) or not isinstance(chase(workspace, question, Effort.ALL_VIEWS, False), Saturated):
        return frozenset()
    return frozenset(axiom.name for axiom in proof.axioms if isinstance(axiom, Rule)) & frozenset(workspace.passages)


class _Changes:
    def __init__(self, workspace: Workspace, inquiry: Inquiry, earlier: Sequence[Played], spellings: Spellings) -> None:
        self._workspace, self._inquiry, self._earlier, self._spellings = workspace, inquiry, earlier, spellings
        self._question = without_contradicted(inquiry)
        self._kind, self._cover = ("write", "grant") if inquiry.check.denial else ("read", "view")
        self._links = Links(workspace.policy)
        self._domains = [variable.domain for variable in variables(inquiry.check.query.where)]
        self._groups = [self._groups_of(columns) for columns in inquiry.check.columns]

    def _groups_of(self, columns: frozenset[TableColumn]) -> set[TableColumn]:
        return {self._links.group(column) for column in columns}

    def _shown(self, value: Value, domain: str) -> str:
        return constant(value, domain, self._spellings)

    def _with_value(self, index: int, value: Value) -> Question:
        values = self._question.values
        return replace(self._question, values=(*values[:index], value, *values[index + 1 :]))

    def _trace(self) -> Iterator[tuple[int, Played, Fact]]:
        """Each of the question's facts, with the step that it comes from."""
        for place, ((key, values), age) in enumerate(zip(self._question.facts, self._question.ages, strict=True)):
            for played in self._earlier:
                if played.plan and (age, values) in played.sources:
                    yield from ((place, played, fact) for fact in played.plan.facts if fact.key == key)

    def a_row_returned(self) -> Iterator[_Change]:
        """An earlier check came back empty, and the application went on."""
        for played in reversed(self._earlier):
            if played.plan is None or not played.plan.is_read or played.sources:
                continue
            fate = "returned no row" if played.step.rows is not None else 'has no "rows" in the file'
            fate = f"step {played.number} {'was refused' if played.verdict == 'block' else fate}"
            for fact in played.plan.facts:
                known = [s.sole_value(played.literals) if isinstance(s, Input) else UNKNOWN for s in fact.sources]
                rows: list[tuple[str, list[Value]]] = [("", known)]
                for variable, source in enumerate(fact.sources):
                    for index, value in enumerate(self._question.values):
                        if isinstance(source, ResultColumn) and self._is_alike(fact, variable, index):
                            text = f" with {fact.result_names[source.position]} = "
                            text += self._shown(value, self._domains[index])
                            rows.append((text, [*known[:variable], value, *known[variable + 1 :]]))
                for text, values in rows:
                    question = replace(self._question, facts=(*self._question.facts, (fact.key, tuple(values))))
                    yield f"{fate}; a row from it{text} would have justified this {self._kind}", question

    def _is_alike(self, fact: Fact, variable: int, index: int) -> bool:
        return not self._groups[index].isdisjoint(self._groups_of(fact.columns[variable]))

    def another_row(self) -> Iterator[_Change]:
        """An earlier row just fails to set off a declared constraint, which no nearest view would bring out."""
        wanted: dict[TableColumn, dict[Const, None]] = {}
        for rule in self._workspace.policy.theory.constraints:
            for atom in atoms(rule.body):
                for attr, other in (atom.args, atom.args[::-1]) if atom.op == Op.EQUAL else ():
                    if isinstance(attr, Attr) and isinstance(other, Const):
                        wanted.setdefault((tables(rule.body)[attr.alias], attr.name), {})[other] = None
        facts = self._question.facts
        for place, played, fact in self._trace():
            values = facts[place][1]
            for column in wanted.keys() & set().union(*fact.columns):
                held = [variable for variable, columns in enumerate(fact.columns) if column in columns]
                for other in (other for other in wanted[column] if values[held[0]] not in (other.value, UNKNOWN)):
                    row = tuple(other.value if variable in held else value for variable, value in enumerate(values))
                    has, needs = (self._shown(value, other.domain) for value in (values[held[0]], other.value))
                    yield (
                        f"a row of step {played.number} has {'.'.join(column)} = {has};"
                        f" with {needs} it would have justified this {self._kind}",
                        replace(self._question, facts=(*facts[:place], (fact.key, row), *facts[place + 1 :])),
                    )

    def another_member(self) -> Iterator[_Change]:
        for index in self._inquiry.check.listed:
            failing = self._question.values[index]
            for value in self._inquiry.members(index):
                if value != failing:
                    bad, good = (self._shown(member, self._domains[index]) for member in (failing, value))
                    yield (
                        f"{bad} in the IN list is not covered by a {self._cover}, while {good} is",
                        self._with_value(index, value),
                    )

    def another_literal(self) -> Iterator[_Change]:
        """The statement asks about one thing, and the request has a claim to another."""
        keyed = {(key.table, column) for key in self._workspace.policy.theory.keys for column in key.columns}
        offers: dict[tuple[int, Value], str] = {}
        for index, groups in enumerate(self._groups):
            if index in self._inquiry.check.listed and len(self._inquiry.members(index)) > 1:
                continue
            for param, value in self._question.context:
                if self._links.group(("", param.name)) in groups and param.domain.startswith(self._domains[index]):
                    offers.setdefault((index, value), f"the request's {param.name}")
            for place, played, fact in self._trace():
                for variable, value in enumerate(self._question.facts[place][1]):
                    same_column = fact.columns[variable] & self._inquiry.check.columns[index]
                    is_identifier = self._is_alike(fact, variable, index) and (
                        fact.columns[variable] & keyed or not same_column
                    )
                    if is_identifier and variables(fact.formula)[variable].domain == self._domains[index]:
                        offers.setdefault((index, value), f"from step {played.number}")
        for (index, value), origin in offers.items():
            if value not in (self._question.values[index], None, UNKNOWN):
                given, other = (self._shown(v, self._domains[index]) for v in (self._question.values[index], value))
                yield (
                    f"it asks about {given}; with {other} ({origin}) a {self._cover} would cover it",
                    self._with_value(index, value),
                )
