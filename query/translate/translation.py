"""What the translation of one statement accumulates: its aliases, its inputs and its subqueries."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Final

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import NOW, Const, Param, Term, Var
from blockaid.query.logic.policy import Parameter, Policy
from blockaid.query.logic.readings import Reading, literal_reader
from blockaid.query.logic.schema import Table
from blockaid.query.logic.values import UNKNOWN, Reader
from blockaid.query.text import words
from blockaid.query.text.lexer import Literal, Mode
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Attempt, Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Query

MAX_ALIASES: Final = 2048  # WITH queries that use each other can double the count at each step


class Approach(Enum):
    """Ways of planning one statement. Each is sound, and some succeed where the plain one does not."""

    PLAIN = auto()
    WHOLE_LISTS = auto()  # each IN list is one condition, instead of a query for each member
    NO_REPEATS = auto()  # a test that repeats a view's server condition is taken for what it reads
    COARSE = auto()  # a filter's long ORs are taken for what they read
    FINE = auto()  # they are modelled, although they have many literals
    PICKS = auto()  # a column that equals a subquery's value is joined to the subquery's rows
    OUTLINE = auto()  # the rows are checked by their keys, once they have come back


@dataclass(frozen=True)
class Variant:
    """What, besides its shape, decides how a statement is read."""

    counts: Mapping[int, int] = field(default_factory=dict)  # LIMIT and OFFSET by slot, as `count_of` gives
    unreadable: frozenset[Attempt] = frozenset()  # the literals that turned out UNKNOWN
    lengths: Mapping[int, int] = field(default_factory=dict)  # by slot, of the IN lists that are taken whole
    approach: Approach = Approach.PLAIN


@dataclass
class Translation:
    policy: Policy
    parsed: Parsed
    mode: Mode
    read_query: Callable[[Translation, exp.Expr, Scope], Query]
    variant: Variant = field(default_factory=Variant)
    constants: Sequence[Literal] | None = None  # in a view or constraint, whose literals are not variables
    fixed_literals: dict[int, Literal] = field(default_factory=dict)  # by slot, those of database views
    names_parameters: bool = False  # in the policy's own SQL, where _MY_UID is not a column
    aliases: list[Table | None] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    subqueries: list[Query] = field(default_factory=list)
    constant_subqueries: list[int] = field(default_factory=list)  # those used as a value that depends on no outer row
    has_pick: bool = False  # so that `Approach.PICKS` is worth a try
    is_in_copy: bool = False  # of a subquery that `picks` is reading again
    # By subquery: the aliases with which `picks` has repeated its rows in the filter, if they are tested by an IN list.
    listed_copies: dict[int, frozenset[int]] = field(default_factory=dict)
    # For the inputs that may have a finer fraction of a second than their column: the reader that takes none.
    exact_readers: dict[int, Reader] = field(default_factory=dict)
    common_names: dict[str, int] = field(default_factory=dict)  # of WITH queries, with the identity of each
    clock_digits: str | None = None  # of the fraction of a second, in the calls of NOW() that we model
    reads_catalogue: bool = False
    may_warn: bool = False  # some expression may raise a warning that quotes a value
    has_negated_list: bool = False
    column_order_is_certain: bool = True
    has_server_condition: bool = False
    # The rest is for views.
    why_inexact: str = ""  # of the last test that could not be made a server condition
    needs_default_evaluation: bool = False
    depends_on_time_zone: bool = False
    parameter_readings: dict[str, set[Reading]] = field(default_factory=dict)

    @property
    def is_policy(self) -> bool:
        return self.constants is not None

    @property
    def database(self) -> str:
        """The only one that may qualify a table."""
        return self.mode.database or self.policy.schema.database

    @property
    def is_volatile(self) -> bool:
        return not self.parsed.functions.isdisjoint(words.VOLATILE_FUNCTIONS)

    def new_alias(self, table: Table | None) -> int:
        if len(self.aliases) >= MAX_ALIASES:
            raise Unsupported(f"more than {MAX_ALIASES} tables in one statement")
        self.aliases.append(table)
        return len(self.aliases) - 1

    def add_subquery(self, query: Query) -> int:
        self.subqueries.append(query)
        return len(self.subqueries) - 1

    def parameter(self, node: exp.Expr) -> Parameter | None:
        if not self.names_parameters or not isinstance(node, exp.Column) or node.table:
            return None
        name = node.name.upper()
        return Parameter("timestamp") if name == NOW else self.policy.parameters.get(name)

    def parameter_term(self, name: str, reading: Reading) -> Param:
        self.parameter_readings.setdefault(name, set()).add(reading)
        return Param(name, reading.domain)

    def literal(self, slot: int, reading: Reading, member: int | None = None, negated: bool = False) -> Term | None:
        """The literal as a term of the reading's domain, or None if the comparison is not a plain one."""
        read = literal_reader(self.parsed.kinds[slot], reading, self.mode, negated)
        if read is None:
            return None
        literal = self.fixed_literals.get(slot) if self.constants is None else self.constants[slot]
        if literal is None:
            return self.variable(reading.domain, Input(slot, read, member))
        value = read(literal if isinstance(literal, bytes) else literal[member or 0])
        return None if value is UNKNOWN else Const(reading.domain, value)

    def variable(self, domain: str, source: Input) -> Var | None:
        """None if this variant's literal cannot be read in this way."""
        if (source.slot, source.is_fallback) in self.variant.unreadable or source.slot in self.fixed_literals:
            return None
        self.inputs.append(source)
        return Var(domain, len(self.inputs) - 1)
