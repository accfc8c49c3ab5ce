"""The two databases that the chase builds, with unknown values, and why each thing about them is known.

A *node* is a value in a cell, or a variable or constant. Nodes that are known to be equal share an *identity*.

A *reason*, always called `why`, is a set of the assumptions that something was derived from, with one bit for each. If
bit 1 is the condition `?0 = 5` and bit 2 is `?1 = 5`, then `?0 = ?1` is known with the reason 0b110. A reason may hold
too many assumptions, never too few.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from enum import IntEnum
from typing import Any, Final, NamedTuple

from blockaid.query.logic.formula import And, Atom, Attr, Const, Formula, Op, Or, Predicate, Row, Term, Var, conjuncts
from blockaid.query.logic.values import ORDERED_DOMAINS, Value
from blockaid.solverfarm.certify.problem import Side
from blockaid.solverfarm.search.budget import Budget

NULL: Final = -1  # the identity of NULL. Those of constants are below it.
OFFSET: Final = -1  # in a binding, the key of the number added to each variable's index
Binding = dict[int, int]  # from alias to row


class Truth(IntEnum):
    """Ordered so that AND is `min` and OR is `max`."""

    NO = -1
    OPEN = 0
    YES = 1


NO: Final = Truth.NO
OPEN: Final = Truth.OPEN
YES: Final = Truth.YES
# Looking a member up on its enum is slow enough to show in the innermost loops.
EQUAL: Final[Op] = Op.EQUAL
UNEQUAL: Final[Op] = Op.UNEQUAL
LESS: Final[Op] = Op.LESS
AT_MOST: Final[Op] = Op.AT_MOST
SAME: Final[Op] = Op.SAME
NOT_NULL: Final[Op] = Op.NOT_NULL
IS_NULL: Final[Op] = Op.NULL
Test = tuple[Op | Predicate, list[int]]  # an atom over nodes


class Option(NamedTuple):
    """One side of an OR."""

    formula: Formula
    tests: list[Test]  # its atoms that speak only of rows which exist already
    has_more: bool  # whether it says anything besides


class Choice(NamedTuple):
    """An OR that is known to hold, though not yet by which of its options."""

    options: list[Option]
    binding: Binding
    side: Side
    why: int
    depth: int  # that of the rows which an option would add


class Closed(Exception):
    """The query's row is in D2, or the assumptions contradict each other."""

    def __init__(self, why: int) -> None:
        self.why = why


class Instance:
    def __init__(self, not_null: Mapping[str, Collection[str]], budget: Budget) -> None:
        self.not_null = not_null
        self.budget = budget
        self.version = 0  # grows with every change
        # Nodes. Equal ones share an identity: the oldest of them, NULL, or the negative number of their constant.
        self.ring: list[int] = []  # the next in a circle of equal nodes
        self.identity: list[int] = []
        self.present: list[bool] = []  # certainly not NULL
        self.why: list[int] = []  # for its identity, and for its being present
        self.named: dict[Any, int] = {}  # by variable index, by parameter, and by domain and value
        self.constants: dict[int, Const] = {}  # by identity
        self.order: list[tuple[int, int, bool, int]] = []  # lower, upper, strictly, why
        self.different: list[tuple[int, int, int]] = []
        self.predicates: list[tuple[Predicate, tuple[int, ...], int]] = []
        # Rows. A cell comes into being when it is first looked at.
        self.cells: list[dict[str, int]] = []
        self.row_parent: list[int] = []  # the row that a key has shown it to be, or itself
        self.row_why: list[int] = []
        self.merge_why: dict[int, int] = {}  # why a row is its parent
        self.row_table: list[str] = []
        self.row_depth: list[int] = []  # how many constraints it took to derive it
        self.tables: tuple[dict[str, list[int]], ...] = ({}, {})
        self.query_rows: list[int] = []
        self.choices: list[Choice] = []
        self.done: set[tuple[Any, ...]] = set()  # which rules have been applied to which rows
        self._indexes: dict[tuple[int, str, str], dict[int, list[int]]] = {}
        self._indexed_version = -1

    def copy(self) -> Instance:
        other = Instance(self.not_null, self.budget)
        other.version, other.named, other.constants = self.version, self.named.copy(), self.constants.copy()
        other.ring, other.identity = self.ring.copy(), self.identity.copy()
        other.present, other.why = self.present.copy(), self.why.copy()
        other.order, other.different, other.predicates = (
            self.order.copy(),
            self.different.copy(),
            self.predicates.copy(),
        )
        other.row_parent, other.row_why = self.row_parent.copy(), self.row_why.copy()
        other.row_table, other.row_depth = self.row_table.copy(), self.row_depth.copy()
        other.merge_why, other.query_rows = self.merge_why.copy(), self.query_rows.copy()
        other.choices, other.done = self.choices.copy(), self.done.copy()
        other.cells = [cells.copy() for cells in self.cells]
        other.tables = tuple({table: rows.copy() for table, rows in side.items()} for side in self.tables)
        return other

    # Nodes

    def new_node(self, present: bool = False, identity: int | None = None) -> int:
        node = len(self.ring)
        self.ring.append(node)
        self.identity.append(node if identity is None else identity)
        self.present.append(present)
        self.why.append(0)
        return node

    def _relabel(self, first: int, identity: int, present: bool, why: int) -> None:
        node = first
        while True:
            self.identity[node], self.present[node] = identity, present
            self.why[node] |= why
            if (node := self.ring[node]) == first:
                return

    def constant(self, domain: str, value: Value) -> int:
        key = (domain, value)
        if (node := self.named.get(key)) is None:
            if isinstance(value, bytes):  # equal to itself, and perhaps to anything else
                node = self.new_node(present=True)
            else:
                node = self.new_node(True, -2 - len(self.constants))
                self.constants[self.identity[node]] = Const(domain, value)
            self.named[key] = node
        return node

    def cell(self, row: int, name: str) -> int:
        cells = self.cells[row]
        node = cells.get(name)
        if node is None:
            node = cells[name] = self.new_node(name in self.not_null.get(self.row_table[row], ()))
            if self.row_parent[row] != row:
                version = self.version
                self.unify(self.cell(self.row_parent[row], name), node, self.merge_why[row])
                self.version = version  # nothing new is known
        return node

    def node(self, term: Term, binding: Binding) -> int:
        if type(term) is Attr:
            row = binding[term.alias]
            node = self.cells[row].get(term.name)
            return self.cell(row, term.name) if node is None else node
        if type(term) is Const:
            node = self.named.get((term.domain, term.value))
            return self.constant(term.domain, term.value) if node is None else node
        key = term.index + binding.get(OFFSET, 0) if type(term) is Var else term
        if (node := self.named.get(key)) is None:
            node = self.named[key] = self.new_node()
        return node

    def nodes(self, atom: Atom, binding: Binding) -> list[int]:
        terms = atom.args
        if len(terms) == 2:  # most are, and this is faster than a comprehension
            return [self.node(terms[0], binding), self.node(terms[1], binding)]
        return [self.node(term, binding) for term in terms]

    def unify(self, one: int, other: int, why: int) -> None:
        """Only the nodes that learn something take on the reason, which keeps proofs small."""
        identity, present = self.identity, self.present
        if identity[one] == identity[other]:
            return
        why |= self.why[one] | self.why[other]
        if identity[other] < 0 or identity[one] > identity[other]:  # the older identity stays, so identities settle
            one, other = other, one
        if identity[other] < 0 or (identity[one] == NULL and present[other]):
            raise Closed(why)
        if present[other] and not present[one]:
            self._relabel(one, identity[one], True, why)
        self._relabel(other, identity[one], present[one], why)
        self.ring[one], self.ring[other] = self.ring[other], self.ring[one]
        self.version += 1

    def require_present(self, node: int, why: int) -> None:
        if not self.present[node]:
            why |= self.why[node]
            if self.identity[node] == NULL:
                raise Closed(why)
            self._relabel(node, self.identity[node], True, why)
            self.version += 1

    # Rows

    def new_row(self, side: Side, table: str, why: int, depth: int = 0) -> int:
        row = len(self.cells)
        self.cells.append({})
        self.row_parent.append(row)
        self.row_why.append(why)
        self.row_table.append(table)
        self.row_depth.append(depth)
        self.tables[side].setdefault(table, []).append(row)
        self.version += 1
        return row

    def live(self, row: int) -> int:
        while self.row_parent[row] != row:
            row = self.row_parent[row]
        return row

    def own_rows(self) -> dict[int, str]:
        """The query's rows, after any merges, with their tables."""
        return {self.live(row): self.row_table[row] for row in self.query_rows}

    def put(self, row: int, name: str, node: int, why: int) -> None:
        """Make a cell of a row this node."""
        cells = self.cells[row]
        if name in cells or self.row_parent[row] != row:
            self.unify(self.cell(row, name), node, why)
            return
        cells[name] = node
        self.row_why[row] |= why
        if not self.present[node] and name in self.not_null.get(self.row_table[row], ()):
            self.require_present(node, why)

    def merge_rows(self, side: Side, kept: int, gone: int, why: int) -> None:
        self.row_parent[gone], self.merge_why[gone] = kept, why
        self.tables[side][self.row_table[gone]].remove(gone)
        self.version += 1
        for name, node in self.cells[gone].items():
            self.unify(self.cell(kept, name), node, why)

    def index(self, side: Side, table: str, name: str) -> dict[int, list[int]]:
        if self._indexed_version != self.version:
            self._indexes, self._indexed_version = {}, self.version
        if (index := self._indexes.get((side, table, name))) is None:
            index = self._indexes[side, table, name] = {}
            for row in self.tables[side].get(table, ()):
                index.setdefault(self.identity[self.cell(row, name)], []).append(row)
        return index

    # Atoms

    def below(self, lower: int, upper: int, strictly: bool) -> int | None:
        """Why one identity is known to lie below another, if it is."""
        identity, reached, seen = self.identity, [(lower, False, 0)], {(lower, False)}
        for at, is_strict, why in reached:
            self.budget.spend(len(self.order))
            is_constant = at < NULL
            if (at == upper and (is_strict or not strictly)) or (is_constant and self._precedes(at, upper)):
                return why
            for start, end, edge_is_strict, edge_why in self.order:
                if identity[start] == at or (is_constant and self._precedes(at, identity[start])):
                    step = (identity[end], is_strict or edge_is_strict or identity[start] != at)
                    if step not in seen:
                        seen.add(step)
                        reached.append((*step, why | edge_why | self.why[start] | self.why[end]))
        return None

    def _precedes(self, constant: int, other: int) -> bool:
        if other >= NULL:
            return False
        first: Any = self.constants[constant]
        second = self.constants[other]
        return bool(first.domain == second.domain and first.domain in ORDERED_DOMAINS and first.value < second.value)

    def _apart(self, one: int, other: int) -> int | None:
        """Why two identities are known to differ, if they are."""
        if one < 0 and other < 0:
            return 0
        identity = self.identity
        for left, right, why in self.different:
            if (identity[left] == one and identity[right] == other) or (
                identity[left] == other and identity[right] == one
            ):
                return why | self.why[left] | self.why[right]
        unknown = max(one, other)
        for lower, upper, _, _ in self.order:
            if unknown in (identity[lower], identity[upper]):
                break
        else:
            return None
        return found if (found := self.below(one, other, True)) is not None else self.below(other, one, True)

    def test(self, op: Op | Predicate, nodes: list[int]) -> tuple[Truth, int]:
        """YES, NO or OPEN for an atom over nodes, and why."""
        first = nodes[0]
        one, why = self.identity[first], self.why[first]
        if op is IS_NULL or op is NOT_NULL:
            known = NO if self.present[first] else YES if one == NULL else OPEN
            return (known if op is IS_NULL else NO if known is YES else YES if known is NO else OPEN), why
        if type(op) is Predicate:
            return self._test_predicate(op, nodes)
        second = nodes[1]
        other = self.identity[second]
        both = why | self.why[second]
        if op is SAME:
            if one == other:
                return YES, both
            return (NO if one < 0 and other < 0 else OPEN), both
        if one == NULL or other == NULL:
            return NO, why if one == NULL else self.why[second]
        present = self.present[first] and self.present[second]
        if one == other:
            return (NO if op in (UNEQUAL, LESS) else YES if present else OPEN), both
        if op is EQUAL or op is UNEQUAL:
            apart = self._apart(one, other)
            return (OPEN, both) if apart is None else (NO if op is EQUAL else YES, both | apart)
        if (reason := self.below(one, other, op is LESS)) is not None:
            return YES, both | reason
        if (reason := self.below(other, one, op is AT_MOST)) is not None:
            return NO, both | reason
        return OPEN, both

    def _test_predicate(self, op: Predicate, nodes: list[int]) -> tuple[Truth, int]:
        wanted = [self.identity[node] for node in nodes]
        for name, arguments, why in self.predicates:
            if (
                self.identity[arguments[0]] == wanted[0]
                and name == op
                and [self.identity[n] for n in arguments] == wanted
            ):
                for node in (*arguments, *nodes):
                    why |= self.why[node]
                return YES, why
        return OPEN, 0

    def assert_atom(self, op: Op | Predicate, nodes: list[int], why: int) -> None:
        if op is IS_NULL:
            self.unify(nodes[0], self.new_node(identity=NULL), why)
            return
        if type(op) is Predicate:
            self.predicates.append((op, tuple(nodes), why))
            self.version += 1
            return
        if op is EQUAL or op is SAME:
            self.unify(nodes[0], nodes[1], why)
        elif op is UNEQUAL:
            self.different.append((nodes[0], nodes[1], why))
            self.version += 1
        elif op is LESS or op is AT_MOST:
            self.order.append((nodes[0], nodes[1], op is LESS, why))
            self.version += 1
        if op is not SAME:
            for node in nodes:
                if not self.present[node]:
                    self.require_present(node, why)

    def assume(self, formula: Formula, binding: Binding, side: Side, why: int, depth: int = 0) -> None:
        """Make a formula true, with new rows for its aliases. Its ORs wait among the `choices`."""
        parts = conjuncts(formula)
        for part in parts:
            if type(part) is Row:
                binding[part.alias] = self.new_row(side, part.table, why, depth)
                if depth < 0:
                    self.query_rows.append(binding[part.alias])
        for part in parts:
            if type(part) is Atom:
                self.assert_atom(part.op, self.nodes(part, binding), why)
            elif type(part) is Or:
                self.assume_one_of(part.parts, binding, side, why, depth)
            elif type(part) is And:
                self.assume(part, binding, side, why, depth)

    def assume_one_of(self, formulas: Iterable[Formula], binding: Binding, side: Side, why: int, depth: int) -> None:
        options = []
        for formula in formulas:
            if type(formula) is Atom:
                options.append(Option(formula, [(formula.op, self.nodes(formula, binding))], False))
                continue
            parts = conjuncts(formula)
            tests = [
                (part.op, self.nodes(part, binding))
                for part in parts
                if type(part) is Atom and all(type(term) is not Attr or term.alias in binding for term in part.args)
            ]
            options.append(Option(formula, tests, len(tests) < len(parts)))
        self.choices.append(Choice(options, binding, side, why, depth))
        self.version += 1

    def check_order(self) -> None:
        """Close on a cycle of strict order or on two equal things said to differ; equate a cycle that is not strict."""
        for left, right, why in self.different:
            if self.identity[left] == self.identity[right]:
                raise Closed(why | self.why[left] | self.why[right])
        for lower, upper, strictly, why in self.order:
            back = self.below(self.identity[upper], self.identity[lower], False)
            if back is not None:
                why |= back | self.why[lower] | self.why[upper]
                if strictly:
                    raise Closed(why)
                self.unify(lower, upper, why)
