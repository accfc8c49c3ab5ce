"""What a server would reply, made from the rows that a request file or a log gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mysql_mimic.types import str_len

from blockaid.authoring.replay.request_files import Cell, NamedRow, Row
from blockaid.proxy.gate.decision import SentProbe
from blockaid.proxy.gate.shapes import Shape
from blockaid.proxy.wire.guard import Told
from blockaid.query.logic.readings import field_reader, reading_of
from blockaid.query.logic.schema import Column
from blockaid.query.logic.values import UNKNOWN, Value
from blockaid.query.plan.analysis import recognise
from blockaid.query.plan.probes import Probe
from blockaid.query.plan.records import Fact, ResultColumn
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.names import Scope
from blockaid.query.translate.selects import read_query
from blockaid.query.translate.translation import Translation

Cells = dict[int, Cell]  # by position. One that is left out is unknown, which is not the same as NULL


def packets(rows: Sequence[Cells], width: int) -> bytes:
    """Text rows, with NULL in place of an unknown cell."""
    cells = ([row.get(position) for position in range(width)] for row in rows)
    payloads = (b"".join(b"\xfb" if cell is None else str_len(cell) for cell in row) for row in cells)
    return b"".join(len(p).to_bytes(3, "little") + b"\0" + p for p in payloads if len(p) < 0xFFFFFF)


def result_columns(shape: Shape) -> list[tuple[str, Column | None]]:
    """Of a SELECT: each one's name, and the stored column that it shows."""
    parsed = recognise(shape.text, shape.mode)
    assert isinstance(parsed, Parsed)
    translation = Translation(shape.policy, parsed, shape.mode, read_query)
    query = read_query(translation, parsed.tree, Scope(shape.policy.schema))
    return [(output.name or "", output.field.column) for output in query.outputs]


def by_position(row: Row, names: Sequence[str]) -> Cells:
    """Raises ValueError, with words that follow the name of the step."""
    if not isinstance(row, dict):
        if len(row) != len(names):
            raise ValueError(f" returns {len(names)} columns ({', '.join(names)}), but a row has {len(row)}")
        return dict(enumerate(row))
    cells, folded = {}, [name.lower() for name in names]
    for name, cell in row.items():
        if name.lower() not in folded:
            raise ValueError(f" returns no column {name}; it returns {', '.join(names)}")
        if folded.count(name.lower()) > 1:
            raise ValueError(f" returns several columns named {name}; give its rows as lists")
        cells[folded.index(name.lower())] = cell
    return cells


def value_of(column: Column | None, cell: Cell) -> Value:
    """Raises ValueError, with words that follow the name of the step."""
    reading = reading_of(column) if column else None
    if column is None or reading is None or cell is None:
        return None if cell is None else UNKNOWN
    try:
        return field_reader(reading, "utf8mb4")(cell)
    except (ValueError, ArithmeticError):
        raise ValueError(f": {column.name} holds numbers, not {cell.decode(errors='replace')!r}") from None


class ProbeAnswers:
    """Answers the probes of one checker."""

    def __init__(self) -> None:
        self._whole_facts: dict[Probe, Fact] = {}

    def answer(self, sent: SentProbe, shown: Sequence[NamedRow]) -> Told:
        """Those of a view's rows that have the keys asked for. Raises ValueError."""
        probe, keys, rows = sent.probe, set(sent.keys), list[Cells]()
        for named in ({name.lower(): cell for name, cell in row.items()} for row in shown):
            cells = {at: named[c.name.lower()] for at, c in enumerate(probe.columns) if c.name.lower() in named}
            values = [value_of(column, cells.get(at)) for at, column in enumerate(probe.columns)]
            if tuple(values[: len(probe.target.by)]) in keys:
                rows.append(cells)
        # A server cannot send "unknown", so for this answer the fact does not read the columns that were left out.
        whole = self._whole_facts.setdefault(probe, probe.fact)
        sources = (
            Input(0, lambda _: UNKNOWN) if isinstance(s, ResultColumn) and any(s.position not in r for r in rows) else s
            for s in whole.sources
        )
        probe.fact = replace(whole, sources=tuple(sources))
        return Told(packets(rows, max(1, len(probe.columns))))
