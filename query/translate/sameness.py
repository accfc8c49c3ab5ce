"""When a test that we do not model is the very same as one in a view.

    view:   WHERE path LIKE 'pub/%'      ->  like(<varchar(40) utf8mb4_general_ci>, s)  of  path, 'pub/%'
    query:  WHERE f.path LIKE 'pub/%'    ->  like(<varchar(40) utf8mb4_general_ci>, s)  of  f.path, ?0

Equal texts must mean the same function of the same arguments. So a text holds each column's whole declaration, and a
session that may evaluate the test otherwise than the views are meant gets none. With no text, the test is merely
unmodelled, which is sound.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from sqlglot import exp

from blockaid.query.logic.formula import NOW, Attr, Param, Term
from blockaid.query.logic.policy import attributes
from blockaid.query.logic.readings import Reading
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import AS_WRITTEN
from blockaid.query.text import words
from blockaid.query.text.lexer import Kind
from blockaid.query.text.parser import function_name, slot_of
from blockaid.query.translate.expressions import OPERATORS, PREDICATES
from blockaid.query.translate.names import Scope
from blockaid.query.translate.translation import Translation

_TIME_TYPES = ("date", "datetime", "timestamp", "time")


def column_hole(column: Column) -> str:
    return f"<{column.declaration or column.type} {column.collation or ''}{'' if column.nullable else ' not null'}>"


def fingerprint(translation: Translation, node: exp.Expr, scope: Scope) -> tuple[str, list[Term]] | None:
    """The test as a text with holes, and the arguments that fill them."""
    description = _Description(translation, scope)
    text, mode = description.of(node, is_enclosed=True), translation.mode
    if text is None or not mode.backslash_escapes:  # which also takes LIKE's escape character away
        return None
    # A string that meets no text column is compared in the connection's collation.
    is_sensitive = description.is_sensitive or (description.has_string and not description.has_text_column)
    return None if is_sensitive and not mode.has_default_evaluation else (text, description.arguments)


@dataclass
class _Description:
    translation: Translation
    scope: Scope
    arguments: list[Term] = field(default_factory=list)
    is_sensitive: bool = False  # to sql_mode, the connection's collation or its locale
    has_string: bool = False
    has_text_column: bool = False

    def of(self, node: exp.Expr, is_enclosed: bool) -> str | None:
        translation = self.translation
        term: Term | None
        if parameter := translation.parameter(node):
            if parameter.is_lookup or node.name.upper() == NOW:
                return None
            term, hole = Param(node.name.upper(), AS_WRITTEN), Kind.INTEGER if parameter.type == "int" else Kind.STRING
        elif isinstance(node, exp.Column):
            found = self.scope.resolve(node)
            if found.attr is None or found.column is None or found.indirect:
                return None
            term, hole = Attr(found.attr.alias, attributes(found.column)[-1]), column_hole(found.column)
            self.is_sensitive |= found.column.type in _TIME_TYPES
            self.has_text_column |= found.column.collation is not None
        elif (slot := slot_of(node)) is not None:
            term = None if slot in translation.parsed.lists else translation.literal(slot, Reading(AS_WRITTEN))
            hole = translation.parsed.kinds[slot]
            # Elsewhere MySQL may cast a bound string to the type that it expected.
            if hole == Kind.BOUND_STRING and isinstance(node.parent, exp.Like | exp.RegexpLike | exp.Escape):
                hole = Kind.STRING
        else:
            return self._of_operator(node, is_enclosed)
        if term is None:
            return None
        self.has_string |= hole == Kind.STRING
        self.arguments.append(term)
        return hole

    def _of_operator(self, node: exp.Expr, is_enclosed: bool) -> str | None:
        if isinstance(node, exp.Placeholder):
            return None if node.name in ("k_variable", "k_default") else node.name
        name = function_name(node)
        # sqlglot and the servers may group a chain of predicates differently.
        if not (name in words.PURE_FUNCTIONS or type(node) in OPERATORS or (is_enclosed and type(node) in PREDICATES)):
            return None
        self.is_sensitive |= name not in words.STEADY_FUNCTIONS if name else isinstance(node, exp.Sub | exp.Case)
        encloses = bool(name) or isinstance(node, exp.Paren | exp.Case | exp.If | exp.Escape)
        described = [(child.arg_key, self.of(child, encloses)) for child in node.iter_expressions()]
        if any(text is None for _, text in described):
            return None
        flags = [f"{key}={value}" for key, value in sorted(node.args.items()) if value is True]
        operands = [f"{key}={text}" if isinstance(node, exp.Case) else str(text) for key, text in described]
        return f"{name or node.key}({', '.join(operands + flags)})"
