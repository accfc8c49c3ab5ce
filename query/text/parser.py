"""Parsing with sqlglot, on the text that `rewriter` makes of a statement's tokens.

SELECT a FROM t WHERE b = ?   ->   Select(expressions=[Column(a)], from=Table(t), where=EQ(Column(b), Placeholder(p0)))
"""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, replace

from sqlglot import exp
from sqlglot.dialects.mysql import MySQL
from sqlglot.errors import ParseError, SqlglotError

from blockaid.query.errors import Code, Unsupported
from blockaid.query.text.hints import Hint
from blockaid.query.text.lexer import Mode, Token, TokenType
from blockaid.query.text.rewriter import Rewriter

_DIALECT = MySQL()
logging.getLogger("sqlglot").setLevel(logging.ERROR)  # its warnings quote statements that we refuse with our own reason
# What a user wrote, where sqlglot has a name of its own for it.
_SQL_WORDS = {
    "eq": "=", "neq": "<>", "gt": ">", "gte": ">=", "lt": "<", "lte": "<=", "nullsafeeq": "<=>", "mod": "%",
    "order": "ORDER BY", "ordered": "ORDER BY", "group": "GROUP BY", "joins": "JOIN", "star": "*",
    "conflict": "ON DUPLICATE KEY UPDATE", "onconflict": "ON DUPLICATE KEY UPDATE", "locks": "a locking clause",
    "this": "an operand", "expression": "an operand", "expressions": "a list", "tuple": "a row value",
    "query": "a subquery", "subquery": "a subquery", "placeholder": "a literal", "anonymous": "a function",
    "table": "a table's name", "column": "a column's name", "db": "a database's name", "catalog": "a third qualifier",
    "alias": "an alias", "aliases": "a list of aliases", "identifier": "a name", "dot": "a dotted name",
}  # fmt: skip


@dataclass
class Parsed:
    tree: exp.Expr
    kinds: dict[int, str]  # of each slot
    lists: set[int]  # the slots that are IN lists
    # The slots whose values decide the plan by `count_of`: LIMIT, OFFSET, COUNT(...) > n, SET a = a + n and MATCH.
    counts: list[int]
    functions: set[str]
    has_variables: bool
    hints: list[Hint]
    counts_found_rows: bool  # SQL_CALC_FOUND_ROWS
    may_lock: bool = False
    replaces: bool = False  # a REPLACE, parsed as an INSERT
    is_explained: bool = False  # the tree is what follows EXPLAIN

    def including(self, view: Parsed) -> Parsed:
        """With what a database view's definition adds to the statement."""
        return replace(
            self,
            kinds=self.kinds | view.kinds,
            lists=self.lists | view.lists,
            functions=self.functions | view.functions,
            hints=self.hints + view.hints,
        )


def _place(problem: Exception) -> str:
    """The last words before a syntax error. They hold no data, since sqlglot sees no literal."""
    found = problem.errors[0] if isinstance(problem, ParseError) and problem.errors else {}
    text = f"{found.get('start_context') or ''}{found.get('highlight') or ''}"
    near = re.sub(r"`|\bf_|: ?k_", "", re.sub(r": ?p\d+", "?", text)).split()[-4:]
    return f", near {' '.join(near)}" if near else ""


def parse(tokens: list[Token], mode: Mode) -> Parsed:
    rewriter = Rewriter(tokens, mode, out=["", "", ""])
    rewriter.run()
    text = " ".join(rewriter.out)
    try:
        tree, *more = _DIALECT.parse(text)
    except (SqlglotError, RecursionError) as problem:
        raise Unsupported(f"syntax that Blockaid cannot parse{_place(problem)}", Code.SYNTAX) from None
    # A name or literal that the tree lacks would be read by the server and by nobody else.
    written = sum(piece.startswith(("`", ":")) for piece in rewriter.out)
    if tree is None or more or written != sum(isinstance(n, exp.Identifier | exp.Placeholder) for n in tree.walk()):
        raise Unsupported(f"syntax that Blockaid cannot parse{rewriter.unknown_call}", Code.SYNTAX)
    lists = {token.slot for token in tokens if token.type == TokenType.LIST}
    return Parsed(
        tree=tree,
        kinds=rewriter.kinds,
        lists=lists,
        counts=rewriter.counts,
        functions=rewriter.functions,
        has_variables=":k_variable" in rewriter.out,
        hints=rewriter.hints,
        counts_found_rows=rewriter.counts_found_rows,
    )


def in_sql_words(name: str) -> str:
    """A node's key, or the name of one of its parts, for a message."""
    return _SQL_WORDS.get(name, name.strip("_").replace("_", " ").upper())


def expect_only(node: exp.Expr, *known: str) -> None:
    """Refuse a node that has any part but these."""
    for name, value in node.args.items():
        if name not in known and value is not None and value is not False and value != []:
            raise Unsupported(f"{in_sql_words(name)} in {in_sql_words(node.key)}")


def unwrap(node: exp.Expr) -> exp.Expr:
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def slot_of(node: exp.Expr) -> int | None:
    return int(node.name[1:]) if isinstance(node, exp.Placeholder) and node.name.startswith("p") else None


def function_name(node: exp.Expr) -> str:
    """The name of an allowed function, or "" for any other node."""
    if isinstance(node, exp.Anonymous) and isinstance(node.this, str) and node.this.startswith("f_"):
        return node.this[2:]
    return ""
