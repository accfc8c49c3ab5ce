"""When a test that we do not model is the very same as one in a view.

    view:   WHERE path LIKE 'pub/%'      ->  like(<varchar(40) utf8mb4_general_ci>, s)  of  path, 'pub/%'
    query:  WHERE f.path LIKE 'pub/%'    ->  like(<varchar(40) utf8mb4_general_ci>, s)  of  f.path, ?0

Equal texts must mean the same function of the same arguments. So a text holds each column's whole declaration, and a
session that may evaluate the test otherwise than the views are meant gets none. With no text, the test is merely
unmodelled, which is sound.

A test that has a subquery, or calculates with _NOW, is a *server condition*. It is no function of its arguments alone,
so it is modelled as a relation that holds the arguments for which it is true, and that each database has its own of.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from sqlglot import exp

from blockaid.query.logic.formula import NOW, Atom, Attr, Formula, Op, Param, Predicate, Row, Term, conjoin
from blockaid.query.logic.policy import attributes, server_condition
from blockaid.query.logic.readings import Reading
from blockaid.query.logic.schema import Column, Table
from blockaid.query.logic.values import AS_WRITTEN, TIMES
from blockaid.query.text import words
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import function_name, slot_of
from blockaid.query.translate.expressions import OPERATORS, PREDICATES
from blockaid.query.translate.names import DEFINITION, FIELD
from blockaid.query.translate.relation import Field
from blockaid.query.translate.translation import Approach, Translation

_TIME_TYPES = ("date", "datetime", "timestamp", "time")
_ORDERLESS_AGGREGATES = words.AGGREGATES - {"GROUP_CONCAT", "JSON_ARRAYAGG", "JSON_OBJECTAGG"}
_DETERMINISTIC = (words.PURE_FUNCTIONS - {"ANY_VALUE"}) | _ORDERLESS_AGGREGATES


class _NoText(Exception):
    """The message says why, for the author of a view."""


def column_hole(column: Column) -> str:
    return f"<{column.declaration or column.type} {column.collation or ''}{'' if column.nullable else ' not null'}>"


def as_predicate(translation: Translation, test: exp.Expr, positive: bool) -> Formula | None:
    """For a test without subqueries, which has been translated. None unless it is a view's, or a view has it too."""
    if not translation.is_policy and not translation.policy.predicates:
        return None
    description = _Description(translation, len(translation.aliases), is_server_condition=False)
    try:
        predicate = Predicate(description.whole(test), is_negated=not positive)
    except _NoText:
        return None
    if not translation.is_policy and predicate not in translation.policy.predicates:
        return None
    given = [Atom(Op.NOT_NULL, (term,)) for term in description.arguments if isinstance(term, Param)]
    return conjoin(*given, Atom(predicate, tuple(description.arguments)))


def as_server_condition(translation: Translation, test: exp.Expr, positive: bool, first_alias: int) -> Formula | None:
    """Likewise for any other test, whose own tables have the aliases from `first_alias` on."""
    is_view = translation.is_policy and translation.names_parameters
    may_repeat = translation.policy.server_conditions and translation.variant.approach is not Approach.NO_REPEATS
    if not is_view and (translation.is_policy or not may_repeat):
        return None
    description = _Description(translation, first_alias, is_server_condition=True)
    try:
        text = f"{positive} {description.whole(test)}"
    except _NoText as problem:
        translation.why_inexact = str(problem)
        return None
    stored = translation.policy.schema.tables
    name = server_condition(text, {t.name for t in translation.aliases[first_alias:] if t and t.name in stored})
    if not is_view and name not in translation.policy.server_conditions:
        return None
    translation.has_server_condition = True
    alias = translation.new_alias(Table(name, ()))
    links = (
        Atom(Op.SAME if isinstance(term, Attr) else Op.EQUAL, (Attr(alias, f"argument {number}"), term))
        for number, term in enumerate(description.arguments, 1)
    )
    return conjoin(Row(alias, name), *links)


@dataclass
class _Description:
    translation: Translation
    first_alias: int  # the columns of earlier aliases are arguments
    is_server_condition: bool
    arguments: list[Term] = field(default_factory=list)
    _is_sensitive: bool = False  # to sql_mode, the connection's collation or its locale
    _has_string: bool = False
    _has_text_column: bool = False
    _open_definitions: list[exp.Expr] = field(default_factory=list)

    def whole(self, test: exp.Expr) -> str:
        text, mode = self._of(test, is_enclosed=True), self.translation.mode
        # A string that meets no text column is compared in the connection's collation.
        self._is_sensitive |= self._has_string and (self.is_server_condition or not self._has_text_column)
        # NO_BACKSLASH_ESCAPES also takes LIKE's escape character away.
        if not mode.backslash_escapes or (self._is_sensitive and not mode.has_default_evaluation):
            raise _NoText("the session evaluates it differently")
        self.translation.needs_default_evaluation |= self._is_sensitive
        return text

    def _of(self, node: exp.Expr, is_enclosed: bool) -> str:
        translation = self.translation
        if parameter := translation.parameter(node):
            name = node.name.upper()
            if parameter.is_lookup or (name == NOW and not self.is_server_condition):
                raise _NoText(f"the lookup parameter {name} inside an expression; only equate it with a column")
            term = translation.parameter_term(name, Reading(TIMES if name == NOW else AS_WRITTEN))
            return self._hole(term, "now" if name == NOW else Kind.INTEGER if parameter.type == "int" else Kind.STRING)
        if isinstance(node, exp.Column) and FIELD in node.meta:
            return self._of_column(node, node.meta[FIELD])
        if (slot := slot_of(node)) is not None:
            return self._of_literal(node, slot)
        if isinstance(node, exp.Placeholder):
            if node.name in ("k_variable", "k_default"):
                raise _NoText("a server variable in a view, which is not deterministic; use a context parameter")
            return node.name
        return self._of_operator(node, is_enclosed)

    def _hole(self, term: Term, kind: str) -> str:
        self._has_string |= kind == Kind.STRING
        self.arguments.append(term)
        return kind

    def _of_column(self, node: exp.Column, found: Field) -> str:
        if found.column is not None:
            self._is_sensitive |= found.column.type in _TIME_TYPES
            self.translation.depends_on_time_zone |= found.column.type == "timestamp"
            self._has_text_column |= found.column.collation is not None
        if self.is_server_condition and all(attr.alias >= self.first_alias for attr in found.reads):
            return repr([part.name for part in node.parts]) + (column_hole(found.column) if found.column else "")
        if found.attr is None or found.column is None or found.indirect:
            raise _NoText(f"{node.name}, a computed column of a derived table, inside such a test")
        return self._hole(Attr(found.attr.alias, attributes(found.column)[-1]), column_hole(found.column))

    def _of_literal(self, node: exp.Expr, slot: int) -> str:
        translation, kind = self.translation, self.translation.parsed.kinds[slot]
        term = None if slot in translation.parsed.lists else translation.literal(slot, Reading(AS_WRITTEN))
        if term is None and translation.constants is not None and self.is_server_condition:
            return f"{kind} {translation.constants[slot]!r}"  # which no query's text equals
        if term is None:
            raise _NoText("a literal that we do not read")
        # Elsewhere MySQL may cast a bound string to the type that it expected.
        if kind == Kind.BOUND_STRING and isinstance(node.parent, exp.Like | exp.RegexpLike | exp.Escape):
            kind = Kind.STRING
        return self._hole(term, kind)

    def _of_operator(self, node: exp.Expr, is_enclosed: bool) -> str:
        name, is_test = function_name(node), type(node) in PREDICATES
        self._check_known(node, name)
        self.translation.depends_on_time_zone |= name == "FROM_UNIXTIME"
        if is_test and not is_enclosed:
            raise _NoText("tests in a chain, which the servers may group in their own way; add parentheses")
        self._is_sensitive |= name not in words.STEADY_FUNCTIONS if name else isinstance(node, exp.Sub | exp.Case)
        if self.is_server_condition:
            encloses = isinstance(node, exp.And | exp.Or | exp.Not) or not (is_test or type(node) in OPERATORS)
        else:
            encloses = bool(name)
        encloses |= isinstance(node, exp.Paren | exp.Case | exp.If | exp.Escape)
        is_keyed = self.is_server_condition or isinstance(node, exp.Case)
        parts = [f"{child.arg_key}=" * is_keyed + self._of(child, encloses) for child in node.iter_expressions()]
        parts += (
            f"{key}={value!r}"
            for key, value in sorted(node.args.items())
            if value is True or (self.is_server_condition and isinstance(value, str))
        )
        definition = node.meta.get(DEFINITION)
        if definition is not None and not any(definition is one for one in self._open_definitions):
            self._open_definitions.append(definition)
            parts.append(self._of(definition, True))
            self._open_definitions.pop()
        return f"{name or node.key}({', '.join(parts)})"

    def _check_known(self, node: exp.Expr, name: str) -> None:
        if not self.is_server_condition:
            if not (name in words.PURE_FUNCTIONS or type(node) in OPERATORS or type(node) in PREDICATES):
                raise _NoText("no function of its arguments")
        elif name and name not in _DETERMINISTIC:
            remedy = "use _NOW for the time" if name in words.CLOCK_FUNCTIONS else "use a context parameter or a column"
            raise _NoText(f"{name} in a view, which is not deterministic; {remedy}")
        elif isinstance(node, exp.Window | exp.Limit | exp.Offset):
            raise _NoText("LIMIT or a window in a view's subquery, which is not deterministic; use EXISTS, MIN or MAX")
