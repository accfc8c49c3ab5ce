"""WHERE and ON clauses as formulas.

    NOT (n < 5 OR title LIKE 'a%')   ->   ?0 <= n  AND  title is not NULL  AND  (some test that reads title)

NOT is pushed inward, so that each leaf says when a test is TRUE, or when it is FALSE. NULL then needs no third truth
value. A test that we do not model becomes an `Unmodelled` leaf, which records only what it reads.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import (
    FALSE,
    TRUE,
    Atom,
    Formula,
    Op,
    Unmodelled,
    attrs,
    conjoin,
    disjoin,
    leaves,
    substitute,
    tables,
)
from blockaid.query.logic.readings import reading_of
from blockaid.query.logic.schema import Column
from blockaid.query.text.hints import Steering
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import expect_only, in_sql_words, slot_of, unwrap
from blockaid.query.translate import expressions
from blockaid.query.translate.comparisons import (
    COMPARISONS,
    EQUAL,
    NUMBER_KINDS,
    ClockOperand,
    Comparison,
    LiteralOperand,
    Operand,
    ParameterOperand,
    compare,
    is_set,
    operand_of,
)
from blockaid.query.translate.extremes import is_spare
from blockaid.query.translate.inputs import EACH
from blockaid.query.translate.names import Scope
from blockaid.query.translate.picks import picked
from blockaid.query.translate.relation import Field, Select, combine, witness
from blockaid.query.translate.sameness import as_predicate, as_server_condition
from blockaid.query.translate.translation import Translation

_TESTS = (exp.Predicate, exp.RegexpLike, exp.Escape, exp.Not)
_ZERO = exp.Boolean(this=False)


def _is_direct(*operands: Operand | None) -> bool:
    return not any(isinstance(operand, Field) and operand.indirect for operand in operands)


def _is_misread_in_rows(column: Column | None, charset: str) -> bool:
    """Comparing rows, MariaDB leaves a string in the connection's character set, and MySQL ignores a number's sign."""
    if column is None or column.collation:
        return column is None or not str(column.collation).startswith("utf8mb4_") or charset == "latin1"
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


def _joined(parts: list[Formula | None], all_of: bool) -> Formula | None:
    known = [part for part in parts if part is not None]
    return None if len(known) < len(parts) else conjoin(*known) if all_of else disjoin(*known)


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
                raise Unsupported("XOR mixed with AND; add parentheses")
            parts = [self.formula(operand, positive) for operand in operands]
            return conjoin(*parts) if isinstance(node, exp.And) == positive else disjoin(*parts)
        translation = self.translation
        first_alias, constant_count = len(translation.aliases), len(translation.constant_subqueries)
        found = self._test(node, positive)
        if not any(isinstance(leaf, Unmodelled) for leaf in leaves(found)):
            return found
        if any(hint.steering is Steering.PARTITION for hint in translation.parsed.hints):
            return found  # the tree does not show it, so the test would pass for one over the whole table
        condition = as_server_condition(translation, node, positive, first_alias)
        if condition is not None:
            del translation.constant_subqueries[constant_count:]
        return condition or found

    def _test(self, node: exp.Expr, positive: bool) -> Formula:
        if _is_chain(node):
            return self._as_value(node)
        if (quantified := self._quantified(node, positive)) is not None:
            return quantified
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Boolean) and positive:
            expect_only(node, "this", "expression")
            if isinstance(node.this, exp.Paren | exp.Column):
                return self.formula(node.this, bool(node.expression.this))
        modelled = self._modelled(node, positive)
        if modelled is None:
            return self._unmodelled(node, positive)
        is_constant = self.scope.seeks_extremes and modelled != TRUE and not attrs(modelled)
        if is_constant and not (positive and isinstance(modelled, Atom) and is_spare(node)):
            return self._as_value(node)  # it may make the filter constantly false: see `extremes`
        columns = (self._operand(column) for column in node.find_all(exp.Column))
        if node.find(exp.Cast) is None and _is_direct(*columns):
            return modelled
        # With BINARY, or through a derived table, the atoms may hold where the test does not. So it is read as well.
        return conjoin(modelled, self._as_value(node))

    def equality(self, left: Field, right: Field) -> Formula:
        """Of two columns, for USING."""
        return self._exactly(self._compare(EQUAL, left, right), left, right)

    def _operand(self, node: exp.Expr) -> Operand | None:
        return operand_of(self.translation, node, self.scope)

    def _compare(self, comparison: Comparison, left: Operand | None, right: Operand | None) -> Formula | None:
        return compare(self.translation, comparison, left, right)

    # Tests that we do not model

    def _exactly(self, modelled: Formula | None, *fields: Field) -> Formula:
        """A comparison of these fields. Unless `modelled` says all about it, they must be visible as well."""
        if modelled is not None and _is_direct(*fields):
            return modelled
        self.translation.may_warn = True
        both = combine(fields)
        return conjoin(modelled or TRUE, Unmodelled(both.reads, both.subqueries, "a comparison of unlike values"))

    def _as_value(self, node: exp.Expr) -> Unmodelled:
        self.translation.may_warn = True
        return _opaque(expressions.read(self.translation, node, self.scope), node)

    def _unmodelled(self, node: exp.Expr, positive: bool) -> Formula:
        """If a view has the very same test, a `Predicate` says so. Otherwise what the test reads must be visible."""
        translation, opaque = self.translation, self._as_value(node)
        test = node.this if isinstance(node, exp.Escape) else node
        # These tests are neither TRUE nor FALSE when an operand is NULL.
        strict = [test.this, test.expression] if type(test) in (*COMPARISONS, exp.Like, exp.RegexpLike) else []
        if isinstance(test, exp.In) and test.expressions:
            strict = [test.this]
        if any(isinstance(operand, exp.Any | exp.All) for operand in strict):
            strict = []
        columns = [self._operand(operand) for operand in strict]
        known: list[Formula] = [Atom(Op.NOT_NULL, (c.attr,)) for c in columns if isinstance(c, Field) and c.attr]
        if type(node) in COMPARISONS and COMPARISONS[type(node)].when(positive) == EQUAL and strict:
            known += (
                picked(translation, self.scope, column, other, opaque.subqueries[0])
                for column, other in zip(columns, map(unwrap, reversed(strict)), strict=True)
                if expressions.is_query(other)
            )
        return conjoin(*known, (None if opaque.subqueries else as_predicate(translation, node, positive)) or opaque)

    # Subqueries

    def _quantified(self, node: exp.Expr, positive: bool) -> Formula | None:
        """EXISTS, IN and ANY over a subquery. A plain positive one is a join; any other is checked on its own."""
        compared: exp.Expr | None = None
        if isinstance(node, exp.Exists):
            expect_only(node, "this")
            inner, comparison = node.this, EQUAL
        elif isinstance(node, exp.In) and node.args.get("query"):
            expect_only(node, "this", "query")
            inner, compared, comparison = node.args["query"], node.this, EQUAL
        elif type(node) in COMPARISONS and isinstance(node.expression, exp.Any):
            inner, compared, comparison = node.expression.this, node.this, COMPARISONS[type(node)]
        else:
            return None
        translation = self.translation
        left = Field() if compared is None else expressions.read(translation, compared, self.scope)
        query = expressions.subquery(translation, inner, self.scope, as_set=True)
        is_plain = isinstance(query, Select) and query.is_plain and (compared is None or query.limit is None)
        implied: Formula = TRUE
        if isinstance(query, Select) and is_plain:
            right = Field() if compared is None else combine(output.field for output in query.outputs)
            operand = None if compared is None or len(query.outputs) != 1 else self._operand(compared)
            link = None
            if operand is not None and query.outputs[0].field.attr is not None:
                right = query.outputs[0].field
                link = self._compare(comparison, operand, right)
            if isinstance(operand, LiteralOperand) and operand.is_binary:
                link = None
            if positive and not query.source.optionals and not query.source.derived:
                return conjoin(query.source.where, TRUE if compared is None else self._exactly(link, left, right))
            if positive and query.source.derived and isinstance(link, Atom) and _is_direct(left):
                implied = self._among_rows_behind(inner, link, right)
            query = replace(query, shown=right, limit=None)
            if isinstance(link, Atom) and _is_direct(left, right):
                # Only rows that match, or that make the answer unknown, can change it.
                unknown = [] if positive else [Atom(Op.NULL, (term,)) for term in link.args]
                query.source.conditions.append(disjoin(link, *unknown))
        translation.may_warn |= compared is not None
        index = translation.add_subquery(query)
        if positive and implied == TRUE and compared is not None and comparison == EQUAL:
            implied = picked(translation, self.scope, self._operand(compared), inner, index)
        return conjoin(implied, _opaque(combine((left, Field(query.escapes, (index,)))), node))

    def _among_rows_behind(self, inner: exp.Expr, link: Atom, column: Field) -> Formula:
        """What IN over a derived table implies, with its LIMIT or DISTINCT left out. Rails' `delete_all` needs this.

        The subquery is read again, so that these rows have other aliases than those of its own check.
        """
        again = expressions.subquery(self.translation, inner, self.scope, as_set=True)
        rows, attr = witness(again), again.outputs[0].field.attr
        if attr is None or attr.alias not in tables(rows):
            return TRUE
        return conjoin(rows, substitute(link, lambda term: attr if term == column.attr else term))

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
            ends = ((COMPARISONS[exp.GTE], low), (COMPARISONS[exp.LTE], high))
            return _joined([self._compare(test.when(positive), subject, end) for test, end in ends], all_of=positive)
        if isinstance(node, exp.Is | exp.NullSafeEQ):
            expect_only(node, "this", "expression")
            left, right = self._operand(node.this), self._operand(node.expression)
            if isinstance(node, exp.Is) and not isinstance(right, exp.Null):
                return None
            return self._null_safe(left, right, positive)
        if (comparison := COMPARISONS.get(type(node))) is not None:
            if comparison == EQUAL and isinstance(node.this, exp.Tuple):
                return self._in(node.this, [node.expression], positive)
            return self._compare(comparison.when(positive), self._operand(node.this), self._operand(node.expression))
        return self._compare(EQUAL.when(not positive), self._operand(node), _ZERO)

    def _null_safe(self, left: Operand | None, right: Operand | None, positive: bool) -> Formula | None:
        if isinstance(left, ParameterOperand) and isinstance(right, exp.Null) and not positive:
            return is_set(self.translation, left)
        if not isinstance(left, Field) or left.attr is None or left.column is None:
            return None
        if left.column.type in ("date", "datetime", "timestamp") and not left.column.nullable:
            return None  # here IS NULL matches the zero date
        if isinstance(right, exp.Null):
            return Atom(Op.NULL if positive else Op.NOT_NULL, (left.attr,))
        if not isinstance(right, LiteralOperand | exp.Boolean):
            return None
        if positive:
            return self._compare(EQUAL, left, right)
        return _joined([self._compare(EQUAL.when(False), left, right), Atom(Op.NULL, (left.attr,))], all_of=False)

    def _in(self, subject: exp.Expr, members: list[exp.Expr], positive: bool) -> Formula | None:
        translation = self.translation
        parts = subject.expressions if isinstance(subject, exp.Tuple) else [subject]
        first = opening.expressions if members and isinstance(opening := unwrap(members[0]), exp.Tuple) else members[:1]
        slots = [slot for item in first if (slot := slot_of(item)) is not None and slot in translation.parsed.lists]
        first_input = len(translation.inputs)
        rows: list[list[Operand | None]]
        if slots:
            lengths = translation.variant.lengths
            if slots[0] in lengths:
                rows = [[LiteralOperand(slot, member) for slot in slots] for member in range(lengths[slots[0]])]
            elif positive:
                rows = [[LiteralOperand(slot, EACH) for slot in slots]]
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
        was_chain = bool(slots) and isinstance(members[0], exp.Paren)  # of ORs, in which the server compares no rows
        is_plain_row = all(
            isinstance(p, Field) and (was_chain or not _is_misread_in_rows(p.column, translation.mode.charset))
            for p in subjects
        )
        if len(parts) > 1 and (not is_plain_row or any(isinstance(member, Field) for row in rows for member in row)):
            return None
        comparison = EQUAL.when(positive)
        tests = [[self._compare(comparison, *pair) for pair in zip(subjects, row, strict=True)] for row in rows]
        if len(slots) > 1:
            translation.inputs[first_input:] = [
                replace(source, row_list=first_input) for source in translation.inputs[first_input:]
            ]
        return _joined([_joined(test, all_of=positive) for test in tests], all_of=not positive)

    def _of_one_kind(self, operands: list[Operand | None]) -> bool:
        """IN and BETWEEN pick one type for all their operands, so a string among numbers changes every comparison."""
        kinds = set()
        for operand in operands:
            if isinstance(operand, LiteralOperand):
                kind = self.translation.parsed.kinds[operand.slot]
                kinds.add("binary" if operand.is_binary else "number" if kind in NUMBER_KINDS else kind)
            elif isinstance(operand, ParameterOperand):
                kinds.add("number" if operand.parameter.type == "int" else Kind.STRING)
            elif isinstance(operand, ClockOperand):
                kinds.add(Kind.STRING)
            elif not isinstance(operand, exp.Null):
                kinds.add("number" if isinstance(operand, exp.Boolean) else "column")
        return len(kinds) <= 1 and "binary" not in kinds


def _opaque(found: Field, node: exp.Expr) -> Unmodelled:
    return Unmodelled(found.reads, found.subqueries, "a subquery" if found.subqueries else in_sql_words(node.key))
