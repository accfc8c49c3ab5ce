"""Stable names for the axioms that a proof rests on.

A template lists the digests of its views, constraints, keys, foreign keys and NOT NULL columns. Its proof holds under
any theory that still has them all, whatever else was edited:

    set(generalisation.grounds) <= grounds_of(new_theory).keys()
"""

from __future__ import annotations

import hashlib

from blockaid.query.logic import codec
from blockaid.query.logic.policy import Key, Reference, Rule, Theory

Ground = Rule | Key | Reference | tuple[str, str]  # the last is a table and its NOT NULL column


def digest(ground: Ground, is_view: bool = False) -> str:
    """A rule's name is left out, since it may be a line number, and no proof depends on it."""
    meaning = (is_view, ground.body, ground.conclusions) if isinstance(ground, Rule) else ground
    return hashlib.sha256(codec.pack(meaning)).hexdigest()[:32]


def grounds_of(theory: Theory) -> dict[str, Ground]:
    """All that the theory assumes, by digest."""
    others: tuple[Ground, ...] = (*theory.constraints, *theory.keys, *theory.references, *theory.not_null)
    return {digest(view, is_view=True): view for view in theory.views} | {digest(other): other for other in others}
