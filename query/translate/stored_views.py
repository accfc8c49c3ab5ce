"""Database views, which are read as derived tables.

    CREATE VIEW titles AS SELECT id, title FROM notes
    SELECT title FROM titles   ->   SELECT title FROM (SELECT id, title FROM notes) titles

A definition's literals get slots of their own, beyond the statement's, and are constants.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Final

from sqlglot import exp

from blockaid.query.errors import Unsupported
from blockaid.query.logic.schema import Table
from blockaid.query.text.lexer import Kind, Mode, splitter, tokenize
from blockaid.query.text.parser import parse
from blockaid.query.translate.relation import count_of
from blockaid.query.translate.translation import Translation

_FIRST_SLOT: Final = 1 << 32
# The server may garble other characters when it shows a definition.
_is_plain_ascii: Final = re.compile(rb"[ ->@-\[\]-~]*").fullmatch


@contextmanager
def definition_of(translation: Translation, view: Table) -> Iterator[exp.Expr]:
    """The view's query, to be translated within the block."""
    if translation.is_policy:
        raise Unsupported(f"the database view {view.name} in a policy; use its tables instead")
    if not view.definition:
        raise Unsupported(f"the database view {view.name}; grant the proxy's account SELECT and SHOW VIEW on it")
    # A view keeps the collation of the session that made it, so none of its tests is taken for one of the policy's.
    session = translation.mode
    translation.mode = session._replace(has_default_evaluation=False, in_database=True, database="")
    try:
        yield _parse(translation, view.definition)
    except Unsupported as problem:
        raise Unsupported(f"{problem} (in the database view {view.name})", problem.code) from None
    finally:
        translation.mode = session


def _parse(translation: Translation, definition: str) -> exp.Expr:
    shape, literals = splitter(Mode()).split(definition.encode())
    tokens, fixed = tokenize(shape, Mode()), translation.fixed_literals
    for token in (token for token in tokens if token.slot >= 0):
        literal, token.slot = literals[token.slot], _FIRST_SLOT + len(fixed)
        fixed[token.slot] = literal
        if not _is_plain_ascii(literal if isinstance(literal, bytes) else b"".join(literal)):
            token.text = Kind.OTHER
    own, variant = parse(tokens, Mode()), translation.variant
    translation.parsed = translation.parsed.including(own)
    translation.variant = replace(
        variant,
        counts={**variant.counts, **{slot: count_of(fixed[slot]) for slot in own.counts}},
        lengths={**variant.lengths, **{slot: len(fixed[slot]) for slot in own.lists}},
    )
    return own.tree
