"""WHERE and ON clauses as formulas. NOT is pushed inward, so that each leaf says when a test is TRUE, or FALSE."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    Atom,
    Const,
    Formula,
    Op,
    Param,
    Predicate,
    Term,
    Unmodelled,
    conjoin,
    disjoin,
)
from blockaid.query.logic.policy import Parameter
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import domain_of, for_equality, reading_of
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, slot_of, unwrap
from blockaid.query.translate import expressions
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.names import Scope
from blockaid.query.translate.relation import Field, Select, combine
from blockaid.query.translate.translation import Translation


class _Comparison(NamedTuple):
    op: Op
    is_mirrored: bool = False  # a > b is b < a

    def negated(self) -> _Comparison:
        opposites = {Op.EQUAL: Op.UNEQUAL, Op.UNEQUAL: Op.EQUAL, Op.LESS: Op.AT_MOST, Op.AT_MOST: Op.LESS}
        return _Comparison(opposites[self.op], self.op in (Op.LESS, Op.AT_MOST) and not self.is_mirrored)

    def when(self, positive: bool) -> _Comparison:
        return self if positive else self.negated()


_EQUAL = _Comparison(Op.EQUAL)
_OPERATORS: dict[type[exp.Expr], _Comparison] = {
    exp.EQ: _EQUAL,
    exp.NEQ: _Comparison(Op.UNEQUAL),
    exp.LT: _Comparison(Op.LESS),
    exp.LTE: _Comparison(Op.AT_MOST),
    exp.GT: _Comparison(Op.LESS, is_mirrored=True),
    exp.GTE: _Comparison(Op.AT_MOST, is_mirrored=True),
}
_PARAMETER_READINGS = {"int": "num/long", "string": "text:utf8mb4_nopad_bin", "timestamp": "time"}
_NUMBERS = (Kind.INTEGER, Kind.DECIMAL)
_TESTS = (exp.Predicate, exp.RegexpLike, exp.Escape, exp.Not)
_ZERO = exp.Boolean(this=False)


@dataclass(frozen=True)
class _Literal:
    slot: int
    member: int | None = None
    negated: bool = False
    is_binary: bool = False  # under the BINARY operator


@dataclass(frozen=True)
class _Context:
    name: str
    parameter: Parameter


# A simple operand: a column, a literal, a context parameter, TRUE or FALSE, or NULL.
_Operand = Field | _Literal | _Context | exp.Boolean | exp.Null


def _is_direct(*operands: _Operand | None) -> bool:
    return not any(isinstance(operand, Field) and operand.indirect for operand in operands)


def _is_misread_in_rows(column: Column | None) -> bool:
    """Comparing rows, MariaDB leaves a string in the connection's character set, and MySQL ignores a number's sign."""
    if column is None or column.collation:
        return column is None or not str(column.collation).startswith("utf8mb4_")
    return column.type == "bigint" and "unsigned" in column.declaration


def _is_chain(node: exp.Expr) -> bool:
    """Whether tests follow each other without parentheses, which sqlglot and the servers may group differently."""
    test = node.this if isinstance(node, exp.Escape) else node
    operands = [part for part in test.iter_expressions() if part.arg_key != "expressions"]
    if not isinstance(test, exp.Is):  # sqlglot puts parentheses of its own around NOT BETWEEN and NOT LIKE in a chain
        operands += [inner for inner in map(unwrap, operands) if isinstance(inner, exp.Not) or inner.args.get("negate")]
    return isinstance(test, _TESTS) and any(
        isinstance(part, _TESTS) and not isinstance(part, exp.SubqueryPredicate) for part in operands
    )


@dataclass
class Conditions:
    translation: Translation
    scope: Scope

    def formula(self, node: exp.Expr, positive: bool = True) -> Formula:
        """When the condition is TRUE, or if not `positive`, when it is FALSE."""
        node = unwrap(node)
        if isinstance(node, exp.Not):
            return self.formula(node.this, not positive)
        if isinstance(node, exp.And | exp.Or):
            operands = list(node.flatten(unnest=False))
            if isinstance(node, exp.And) and any(isinstance(operand, exp.Xor) for operand in operands):
                raise Unsupported("XOR mixed with AND without parentheses")
            parts = [self.formula(operand, positive) for operand in operands]
            return conjoin(*parts) if isinstance(node, exp.And) == positive else disjoin(*parts)
        if _is_chain(node):
            self.translation.converts = True
            return self._opaque(expressions.read(self.translation, node, self.scope), node)
        if (quantified := self._quantified(node, positive)) is not None:
            return quantified
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Boolean) and positive:
            expect_only(node, "this", "expression")
            if isinstance(node.this, exp.Paren | exp.Column):
                return self.formula(node.this, bool(node.expression.this))
        modelled = self._modelled(node, positive)
        if modelled is None:
            return self._unmodelled(node, positive)
        columns = (self._operand(column) for column in node.find_all(exp.Column))
        if node.find(exp.Cast) is None and _is_direct(*columns):
            return modelled
        # The atoms only bound the test from above, so the test itself must be answerable too.
        return conjoin(modelled, self._opaque(expressions.read(self.translation, node, self.scope), node))

    def equality(self, left: Field, right: Field) -> Formula:
        """Of two columns, for USING."""
        return self._exactly(self._compare(_EQUAL, left, right), left, right)

    def _exactly(self, modelled: Formula | None, *fields: Field) -> Formula:
        if modelled is not None and _is_direct(*fields):
            return modelled
        self.translation.converts = True
        both = combine(fields)
        return conjoin(modelled or TRUE, Unmodelled(both.reads, both.subqueries, "a comparison of unlike values"))

    @staticmethod
    def _opaque(found: Field, node: exp.Expr) -> Unmodelled:
        return Unmodelled(found.reads, found.subqueries, "a subquery" if found.subqueries else node.key.upper())

    def _unmodelled(self, node: exp.Expr, positive: bool) -> Formula:
        translation = self.translation
        found = expressions.read(translation, node, self.scope)
        translation.converts = True
        test = node.this if isinstance(node, exp.Escape) else node
        # These tests are neither TRUE nor FALSE when an operand is NULL.
        strict = [test.this, test.expression] if type(test) in (*_OPERATORS, exp.Like, exp.RegexpLike) else []
        if isinstance(test, exp.In) and test.expressions:
            strict = [test.this]
        if any(isinstance(operand, exp.Any | exp.All) for operand in strict):
            strict = []
        columns = [self._operand(operand) for operand in strict]
        known = [Atom(Op.NOT_NULL, (c.attr,)) for c in columns if isinstance(c, Field) and c.attr is not None]
        is_policy = translation.constants is not None
        may_match = (is_policy or translation.policy.predicates) and not found.subqueries
        if may_match and (described := expressions.fingerprint(translation, node, self.scope)):
            text, arguments = described
            name = Predicate(text, is_negated=not positive)
            if is_policy or name in translation.policy.predicates:
                given = [Atom(Op.NOT_NULL, (term,)) for term in arguments if isinstance(term, Param)]
                return conjoin(*known, *given, Atom(name, tuple(arguments)))
        return conjoin(*known, self._opaque(found, node))

    # Subqueries

    def _quantified(self, node: exp.Expr, positive: bool) -> Formula | None:
        """EXISTS, IN and ANY over a subquery."""
        compared: exp.Expr | None = None
        if isinstance(node, exp.Exists):
            expect_only(node, "this")
            inner, op = node.this, _EQUAL
        elif isinstance(node, exp.In) and node.args.get("query"):
            expect_only(node, "this", "query")
            inner, compared, op = node.args["query"], node.this, _EQUAL
        elif type(node) in _OPERATORS and isinstance(node.expression, exp.Any):
            inner, compared, op = node.expression.this, node.this, _OPERATORS[type(node)]
        else:
            return None
        translation = self.translation
        left = Field() if compared is None else expressions.read(translation, compared, self.scope)
        query = expressions.subquery(translation, inner, self.scope, as_set=True)
        is_plain = isinstance(query, Select) and query.is_plain and (compared is None or query.limit is None)
        if isinstance(query, Select) and is_plain:
            right = Field() if compared is None else combine(output.field for output in query.outputs)
            operand = None if compared is None or len(query.outputs) != 1 else self._operand(compared)
            link = None
            if operand is not None and query.outputs[0].field.attr is not None:
                right = query.outputs[0].field
                link = self._compare(op, operand, right)
            if isinstance(operand, _Literal) and operand.is_binary:
                link = None
            if positive and not query.source.optionals and not query.source.derived:
                return conjoin(query.source.where, TRUE if compared is None else self._exactly(link, left, right))
            query = replace(query, shown=right, limit=None)
            if isinstance(link, Atom) and _is_direct(left, right):
                # Only rows that match, or that make the answer unknown, can change it.
                unknown = [] if positive else [Atom(Op.NULL, (term,)) for term in link.args]
                query.source.conditions.append(disjoin(link, *unknown))
        translation.converts |= compared is not None
        return self._opaque(combine((left, expressions.result_of(translation, query))), node)

    # Comparisons

    def _modelled(self, node: exp.Expr, positive: bool) -> Formula | None:
        if isinstance(node, exp.Null):
            return FALSE
        if isinstance(node, exp.Boolean):
            return TRUE if bool(node.this) == positive else FALSE
        if isinstance(node, exp.In):
            expect_only(node, "this", "expressions")
            return self._in(node.this, node.expressions, positive)
        if isinstance(node, exp.Between):
            expect_only(node, "this", "low", "high")
            subject, low, high = (self._operand(node.args[part]) for part in ("this", "low", "high"))
            if not isinstance(subject, Field) or not self._of_one_kind([low, high]):
                return None
            ends = [
                self._compare(op.when(positive), subject, end)
                for op, end in ((_OPERATORS[exp.GTE], low), (_OPERATORS[exp.LTE], high))
            ]
            return self._join(ends, all_of=positive)
        if isinstance(node, exp.Is | exp.NullSafeEQ):
            expect_only(node, "this", "expression")
            left, right = self._operand(node.this), self._operand(node.expression)
            if isinstance(node, exp.Is) and not isinstance(right, exp.Null):
                return None
            return self._null_safe(left, right, positive)
        if type(node) in _OPERATORS:
            op = _OPERATORS[type(node)]
            if op == _EQUAL and isinstance(node.this, exp.Tuple):
                return self._in(node.this, [node.expression], positive)
            return self._compare(op.when(positive), self._operand(node.this), self._operand(node.expression))
        return self._compare(_EQUAL.when(not positive), self._operand(node), _ZERO)

    @staticmethod
    def _join(parts: list[Formula | None], all_of: bool) -> Formula | None:
        known = [part for part in parts if part is not None]
        return None if len(known) < len(parts) else conjoin(*known) if all_of else disjoin(*known)

    def _null_safe(self, left: _Operand | None, right: _Operand | None, positive: bool) -> Formula | None:
        if not isinstance(left, Field) or left.attr is None or left.column is None:
            return None
        if left.column.type in ("date", "datetime", "timestamp") and not left.column.nullable:
            return None  # here IS NULL matches the zero date
        if isinstance(right, exp.Null):
            return Atom(Op.NULL if positive else Op.NOT_NULL, (left.attr,))
        if not isinstance(right, _Literal | exp.Boolean):
            return None
        if positive:
            return self._compare(_EQUAL, left, right)
        return self._join([self._compare(_EQUAL.negated(), left, right), Atom(Op.NULL, (left.attr,))], all_of=False)

    def _in(self, subject: exp.Expr, members: list[exp.Expr], positive: bool) -> Formula | None:
        translation, op = self.translation, _EQUAL.when(positive)
        parts = subject.expressions if isinstance(subject, exp.Tuple) else [subject]
        slot = slot_of(members[0]) if members else None
        rows: list[list[_Operand | None]]
        if slot is not None and slot in translation.parsed.lists:
            lengths = translation.variant.lengths
            if lengths is not None and slot in lengths:
                rows = [[_Literal(slot, member)] for member in range(lengths[slot])]
            elif positive:
                rows = [[_Literal(slot, EACH)]]
            else:
                translation.has_negated_list = True
                return None
        elif isinstance(subject, exp.Tuple):
            rows = [[*map(self._operand, row.expressions)] if isinstance(row, exp.Tuple) else [] for row in members]
        else:
            rows = [[self._operand(member)] for member in members]
        if not rows or any(len(row) != len(parts) for row in rows):
            return None
        if not all(self._of_one_kind([row[position] for row in rows]) for position in range(len(parts))):
            return None
        subjects = [self._operand(part) for part in parts]
        listed = [member.column for row in rows for member in row if isinstance(member, Field) and member.column]
        if len({reading_of(column) for column in listed}) > 1:  # IN picks one collation and type for them all
            return None
        in_row = len(parts) > 1
        is_plain_row = all(isinstance(part, Field) and not _is_misread_in_rows(part.column) for part in subjects)
        if in_row and (not is_plain_row or any(isinstance(member, Field) for row in rows for member in row)):
            return None
        tests = [[self._compare(op, *pair, in_row) for pair in zip(subjects, row, strict=True)] for row in rows]
        return self._join([self._join(test, all_of=positive) for test in tests], all_of=not positive)

    def _of_one_kind(self, operands: list[_Operand | None]) -> bool:
        """IN and BETWEEN pick one type for all their operands, so a string among numbers changes every comparison."""
        kinds = set()
        for operand in operands:
            if isinstance(operand, _Literal):
                kind = self.translation.parsed.kinds[operand.slot]
                kinds.add("binary" if operand.is_binary else "number" if kind in _NUMBERS else kind)
            elif isinstance(operand, _Context):
                kinds.add("number" if operand.parameter.type == "int" else Kind.STRING)
            elif not isinstance(operand, exp.Null):
                kinds.add("number" if isinstance(operand, exp.Boolean) else "column")
        return len(kinds) <= 1 and "binary" not in kinds

    def _operand(self, node: exp.Expr) -> _Operand | None:
        node = unwrap(node)
        if parameter := self.translation.parameter(node):
            return _Context(node.name.upper(), parameter)
        if isinstance(node, exp.Column):
            found = self.scope.resolve(node)
            return found if found.attr is not None else None
        if isinstance(node, exp.Boolean | exp.Null):
            return node
        slot = slot_of(node.this if isinstance(node, exp.Neg | exp.Cast) else node)
        if slot is None:
            return None
        kind = self.translation.parsed.kinds[slot]
        if isinstance(node, exp.Neg):
            return _Literal(slot, negated=True) if kind in _NUMBERS else None
        if isinstance(node, exp.Cast):
            return _Literal(slot, is_binary=True) if kind in (Kind.STRING, Kind.BOUND_STRING) else None
        return exp.Null() if kind == Kind.NULL else _Literal(slot)

    def _compare(
        self, comparison: _Comparison, left: _Operand | None, right: _Operand | None, in_row: bool = False
    ) -> Formula | None:
        if left is None or right is None:
            return None
        if isinstance(left, exp.Null) or isinstance(right, exp.Null):
            return FALSE
        op, reading = comparison.op, self._reading(left, right)
        if reading is None or (op not in (Op.EQUAL, Op.UNEQUAL) and not reading.startswith(("num", "time"))):
            return None
        if any(isinstance(operand, _Literal) and operand.is_binary for operand in (left, right)):
            # Equal bytes are equal under the collation too.
            if op != Op.EQUAL or not reading.startswith("text:") or "/" in reading:
                return None
            reading += "/ascii"
        if op in (Op.EQUAL, Op.UNEQUAL):
            for operand in (left, right):
                if isinstance(operand, Field) and operand.column is not None:
                    reading = for_equality(reading, operand.column, in_row)
                    break
        one, other = self._term(left, reading), self._term(right, reading)
        if one is None or other is None:
            return None
        return Atom(op, (other, one) if comparison.is_mirrored else (one, other))

    def _reading(self, *operands: _Operand) -> str | None:
        readings = [reading_of(o.column) for o in operands if isinstance(o, Field) and o.column is not None]
        if len(readings) == 2:
            one, other = readings
            if one is None or other is None or domain_of(one) != domain_of(other) or "/enum" in one + other:
                return None
        if readings:
            return readings[0]
        parameters = [operand.parameter for operand in operands if isinstance(operand, _Context)]
        return _PARAMETER_READINGS[parameters[0].type] if parameters else "num/long"

    def _term(self, operand: _Operand, reading: str) -> Term | None:
        if isinstance(operand, Field):
            return operand.attr
        if isinstance(operand, _Literal):
            return self.translation.literal(operand.slot, reading, operand.member, operand.negated)
        if isinstance(operand, _Context):
            wanted = {"int": ("num",), "timestamp": ("time",), "string": ("text", "bytes")}[operand.parameter.type]
            if not reading.startswith(wanted):
                return None
            return Param(operand.name, domain_of(reading))
        return Const("num", int(bool(operand.this))) if reading.startswith("num") else None
