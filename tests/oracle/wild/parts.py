"""Statements as trees, so that a leak can be shrunk, and named by the productions that it cannot do without."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from tests.oracle.link import Bound

# Marks in a tree's text, which are taken out before it is sent.
NEXT = "\x1e"  # between statements
ORDERED = "\x1f"  # the statement decides the order of its rows
OVERWRITES = "\x1d"  # it may store a known value in a hidden place, so rows matched count, but not rows changed

_SMALLEST = {"condition": "TRUE", "value": "1", "option": ""}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "0": "\0", "_": "\\_", "%": "\\%"}
_BINDABLE = re.compile(r"(-?\d{1,18})|(-?\d+(?:\.\d+)?)|(-?[\d.]+e\d+)|'([^']*)'")


@dataclass(frozen=True, eq=False)
class Hole:
    """Where a literal goes. It keeps one oddity, so that the statement keeps its shape and the proxy's caches hit."""

    oddity: str
    pool: Sequence[str]
    plain: Sequence[str]  # literals that the column stores
    other: Sequence[str]  # of another type, for an earlier execution of a prepared statement
    column: str = ""  # that it is meant for


@dataclass(frozen=True)
class Part:
    pieces: tuple[str | Hole | Part, ...]
    tag: str = ""  # names the production in a report
    sort: str = ""  # any part of the same sort can take its place
    simpler: Part | None = None


Piece = str | Hole | Part


def part(template: str, *arguments: Piece, tag: str = "", sort: str = "", simpler: Part | None = None) -> Part:
    """Each {} in the template takes the next argument."""
    first, *texts = template.split("{}")
    pieces = [first, *(piece for pair in zip(arguments, texts, strict=True) for piece in pair)]
    return Part(tuple(piece for piece in pieces if piece != ""), tag, sort, simpler)


def option(template: str, *arguments: Piece, tag: str = "") -> Part:
    """A part that can be left out."""
    return part(template, *arguments, tag=tag, sort="option")


def joined(separator: str, pieces: Sequence[Piece]) -> Part:
    return part(separator.join(["{}"] * len(pieces)), *pieces)


def walk(piece: Piece) -> Iterator[Piece]:
    yield piece
    if isinstance(piece, Part):
        for child in piece.pieces:
            yield from walk(child)


def smaller(tree: Part) -> Iterator[Part]:
    """Each tree that is one step simpler, the largest steps first."""
    if tree.sort in _SMALLEST and tree.pieces != (_SMALLEST[tree.sort],):
        yield Part((_SMALLEST[tree.sort],), sort=tree.sort)
    if tree.simpler:
        yield tree.simpler
    if tree.sort not in ("", "option"):
        yield from (p for p in walk(tree) if isinstance(p, Part) and p is not tree and p.sort == tree.sort)
    for index, child in enumerate(tree.pieces):
        for variant in smaller(child) if isinstance(child, Part) else ():
            yield replace(tree, pieces=(*tree.pieces[:index], variant, *tree.pieces[index + 1 :]))


@dataclass(slots=True)
class Step:
    sql: str
    values: tuple[Bound, ...] | None  # if it is prepared
    is_ordered: bool
    overwrites: bool

    def __str__(self) -> str:
        return f"{self.sql};" + (f" -- prepared once, executed with {self.values}" if self.values is not None else "")


def bound(literal: str) -> Bound:
    if not (found := _BINDABLE.fullmatch(literal)):
        return None if literal == "NULL" else literal
    if found[4] is not None:
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), found[4])
    return int(found[1]) if found[1] else Decimal(found[2]) if found[2] else float(found[3])


class Script:
    """A tree made ready to be filled many times."""

    def __init__(self, tree: Part, is_prepared: bool = False) -> None:
        self.tree, self.is_prepared = tree, is_prepared
        leaves = [piece for piece in walk(tree) if not isinstance(piece, Part)]
        self.holes = [leaf for leaf in leaves if isinstance(leaf, Hole)]
        self.text = "".join("{}" if isinstance(leaf, Hole) else leaf for leaf in leaves)
        self._statements = [
            (text.replace(ORDERED, "").replace(OVERWRITES, ""), text.count("{}"), ORDERED in text, OVERWRITES in text)
            for text in self.text.split(NEXT)
        ]

    def steps(self, fills: Sequence[Mapping[Hole, str]]) -> list[Step]:
        """The script once for each fill."""
        steps = []
        for fill in fills:
            rest = [fill[hole] for hole in self.holes]
            for text, count, is_ordered, overwrites in self._statements:
                literals, rest = rest[:count], rest[count:]
                values = tuple(map(bound, literals)) if self.is_prepared and count else None
                steps.append(Step(text.format(*("?" * count if values else literals)), values, is_ordered, overwrites))
        return steps
