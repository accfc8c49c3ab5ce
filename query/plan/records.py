"""What analysis makes of a statement's shape: what to check, what to learn, and what to forget."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final, TypeAlias

from blockaid.query.logic.formula import (
    NOW,
    Atom,
    Attr,
    BasicQuery,
    Formula,
    Op,
    Or,
    Param,
    Var,
    atoms,
    attrs,
    column_name,
    conjuncts,
    tables,
    variables,
)
from blockaid.query.logic.values import TIMES, Reader, Value
from blockaid.query.plan.columns import ExpectedColumns
from blockaid.query.text.lexer import Literal
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.translation import Approach

INSERT_ID: Final = -1  # the slot of a generated id, which the proxy appends to an INSERT's literals
# Always true. It marks the query of a cache key, which no server runs, so that its _NOW is the proxy's own clock.
AT_PROXY_TIME: Final = Atom(Op.NOT_NULL, (Param(NOW, TIMES),))
TableColumn: TypeAlias = tuple[str, str]


@dataclass(frozen=True, slots=True)
class ResultColumn:
    """Where a variable's value comes from in a result row."""

    position: int
    read: Reader


@dataclass(eq=False, slots=True)
class Check:
    """One basic query of a statement's footprint, or an obligation."""

    query: BasicQuery
    key: bytes  # the packed query, by which its templates are found
    inputs: tuple[Input, ...]  # of its variables
    lists: tuple[tuple[int, ...], ...]  # the variables that range over IN lists, in groups that advance together
    columns: tuple[frozenset[TableColumn], ...]  # what each variable is equated with
    shape: bytes
    denial: str = ""  # for a write's obligation: what to tell the client if it is not met
    advice: str = ""  # to add to a refusal
    is_scalar: bool = field(init=False)  # no variable comes from a list
    names_clock: bool = field(init=False)  # it must hold whatever the time is when the server runs it

    def __post_init__(self) -> None:
        self.is_scalar = all(source.member is None for source in self.inputs)
        tests = [*atoms(self.query.where)]
        self.names_clock = AT_PROXY_TIME not in tests and any(Param(NOW, TIMES) in atom.args for atom in tests)

    @property
    def has_list_under_or(self) -> bool:
        options = [part for part in conjuncts(self.query.where) if isinstance(part, Or)]
        return any(variable.index in self.listed for part in options for variable in variables(part))

    @property
    def listed(self) -> list[int]:
        return [variable for group in self.lists for variable in group]


@dataclass(frozen=True, slots=True)
class KnownRow:
    """A table row that a fact certainly speaks of, with the variable that holds each known attribute."""

    table: str
    variables: dict[str, int]
    constants: dict[str, Value]  # other attributes, which the filter says are TRUE, FALSE or NULL
    keys: tuple[tuple[str, ...], ...]  # the table's unique keys that consist of `variables`


@dataclass(eq=False, slots=True)
class Fact:
    """What each row of a statement's result, or a successful INSERT, proves about the database."""

    formula: Formula
    key: bytes  # the packed formula, by which the trace is indexed
    sources: tuple[Input | ResultColumn, ...]  # of its variables
    columns: tuple[frozenset[TableColumn], ...]  # what each variable is equated with
    tables: tuple[str, ...]  # one for each alias
    tested: frozenset[TableColumn]  # changing one of these may make the fact false
    known_rows: tuple[KnownRow, ...]
    shape: bytes
    result_names: tuple[str, ...]
    from_rows: bool
    width: int  # how many fields of a row its variables need
    is_from_probe: bool = False  # then it may speak of the context
    attributes: frozenset[TableColumn] = field(init=False)  # all that the formula mentions, spellings included
    mentioned: frozenset[TableColumn] = field(init=False)  # their columns

    def __post_init__(self) -> None:
        table_of = tables(self.formula)
        self.attributes = frozenset([(table_of[attr.alias], attr.name) for attr in attrs(self.formula)])
        self.mentioned = frozenset([(table, column_name(name)) for table, name in self.attributes])

    def equal_variables(self) -> list[set[int]]:
        """Sets of variables that are equal in every row, since they are equated with one attribute."""
        found: dict[Attr, set[int]] = {}
        for part in conjuncts(self.formula):
            if isinstance(part, Atom) and part.op in (Op.EQUAL, Op.SAME):
                for attr in attrs(part):
                    found.setdefault(attr, set()).update(term.index for term in part.args if isinstance(term, Var))
        return [indexes for indexes in found.values() if len(indexes) > 1]


@dataclass(frozen=True, slots=True)
class Effect:
    """The rows that a write may change or remove, cascades included."""

    deletes: frozenset[str] = frozenset()
    updates: frozenset[TableColumn] = frozenset()
    is_unbounded: bool = False  # a trigger may do anything
    # If set, the write changes only those rows of this table that have, for each pin, one of its values.
    target: str = ""
    pins: tuple[tuple[str, Input], ...] = ()
    # By attribute, where it is certain: what those rows will hold, given the statement's literals.
    assigns: Mapping[str, Callable[[Sequence[Literal]], Value]] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Release:
    """What must be visible of each row of one table that a held result has. The check's literals are the rows' keys."""

    positions: list[int]  # of the key's columns in the result
    check: Check


@dataclass(eq=False, slots=True)
class Plan:
    """A SELECT, INSERT, UPDATE or DELETE."""

    checks: list[Check] = field(default_factory=list)  # those that need more than a fast accept
    public_views: tuple[str, ...] = ()  # the views that answer the others
    facts: list[Fact] = field(default_factory=list)
    effect: Effect | None = None
    is_read: bool = False
    wants_rows: bool = False
    uses_tables: bool = False  # one that uses none leaves the last statement's warnings in place
    warnings_may_quote_rows: bool = False
    columns: ExpectedColumns | None = None
    releases: list[Release] | None = None  # set if `checks` are those of the statement's outline
    takes_locks: bool = False
    counts_found_rows: bool = False  # SQL_CALC_FOUND_ROWS
    reads_last_statement: bool = False  # as ROW_COUNT() does
    other_approaches: list[Approach] = field(default_factory=list)  # those that may succeed where this plan does not
