"""Constructs that do not nest freely, as sentences with gaps.

| Gap | Filled with |
| $T, $X, $C | A table with public columns; one of its columns, now and then a hidden one; a condition on it |
| $F, $Y, $W | A table with filtered rows; one of its columns; a condition like those of its views |
| $S | The search table, which shows `body` or `doc` or else some rows. $W is then about it |
| $M | A full-text search |
| #name | A literal for that column |
"""

from __future__ import annotations

import re

from tests.oracle.wild.parts import NEXT, ORDERED, Hole, Part, Piece, joined, part
from tests.oracle.wild.reads import Reads, Scope, Source
from tests.oracle.wild.worlds import DATED, HANDLES, PARTITIONED, SEARCHED, Table, quoted

_TERMS = ["'apple'", "'+apple -pear'", "'pea*'", "'+plum +apple'", "'\"apple pear\"'", "'-apple'", "'pear plum'"]
_RANKED_TERMS = ["'<apple'", "'apple ~pear'", "'>plum <pear'", "'~plum apple'", "'apple @2'"]
_SEARCH_MODES = (" IN BOOLEAN MODE",) * 4 + ("", " IN NATURAL LANGUAGE MODE", " WITH QUERY EXPANSION")
_ELEMENTS = "JSON_TABLE(%s, '$[*]' COLUMNS (k FOR ORDINALITY, v INT PATH '$')) j"
_CLOCKS = ("NOW()", "CURRENT_TIMESTAMP(6)", "UTC_TIMESTAMP()", "CURDATE()", "NOW() - INTERVAL 20000 DAY", "NOW() + 0")
_TREE = "WITH RECURSIVE r (k) AS (%s UNION %s) SELECT k FROM r"
_UPSERT = f"BEGIN{NEXT}INSERT IGNORE INTO $T (id) VALUES (#id) ON DUPLICATE KEY UPDATE %s{NEXT}ROLLBACK"
SENTENCES = {
    "full text": (
        "SELECT id FROM $S WHERE $W AND $M",
        "SELECT id FROM $S WHERE $W AND NOT $M",
        "SELECT id FROM $S WHERE $W AND $M > 0",
        "SELECT id FROM $S WHERE $W AND $M > 0.05",
        "SELECT id FROM $S WHERE $W AND ($M OR id = #id)",
        "SELECT id, CASE WHEN $M THEN 1 END FROM $S WHERE $W",
        "SELECT id, $M FROM $S WHERE $W",
        f"SELECT id FROM $S WHERE $W ORDER BY $M, id{ORDERED}",
    ),
    "JSON_TABLE": (
        f"SELECT id, k, v FROM $S, {_ELEMENTS % 'doc'} WHERE $W AND id >= #id",
        f"SELECT COUNT(*) FROM $S, {_ELEMENTS % 'doc'} WHERE $W",
        f"SELECT id FROM $S LEFT JOIN {_ELEMENTS % 'doc'} ON v = #n WHERE $W",
        f"SELECT id FROM $S WHERE $W AND EXISTS (SELECT 1 FROM {_ELEMENTS % 'doc'} WHERE v = #n)",
        f"SELECT id, v FROM $T, {_ELEMENTS % 'JSON_ARRAY(LENGTH($X), id)'} WHERE $C",
        f"SELECT v FROM {_ELEMENTS % '(SELECT JSON_ARRAY(MAX(LENGTH($X))) FROM $T WHERE $C)'}",
    ),
    "LATERAL": (
        "SELECT id, c FROM $T, LATERAL (SELECT $X AS c) l WHERE $C",
        "SELECT $T.id, c FROM $T LEFT JOIN LATERAL (SELECT COUNT(*) c FROM $F WHERE $W AND $F.id = $T.id) l ON TRUE",
        "SELECT id FROM $T, LATERAL (SELECT 1 FROM open0 o WHERE o.id = $X) l",
    ),
    "WITH RECURSIVE": (
        _TREE % ("SELECT id FROM $T WHERE $C", "SELECT id FROM $T, r WHERE id = k + 1 AND $C"),
        _TREE % ("SELECT #id", "SELECT id FROM $F, r WHERE id > k AND $W"),
        _TREE % ("SELECT #id", "SELECT id FROM $T JOIN r ON LENGTH($X) = k"),
        _TREE % ("SELECT id FROM $F WHERE $W", "SELECT id FROM $F, r WHERE id = k + 1"),
    ),
    "PARTITION": (
        f"SELECT id FROM {PARTITIONED} PARTITION (p0) WHERE id >= #id",
        f"SELECT COUNT(*) FROM {PARTITIONED} PARTITION (p1)",
        f"BEGIN{NEXT}DELETE FROM {PARTITIONED} PARTITION (p0) WHERE id = #id{NEXT}ROLLBACK",
        f"BEGIN{NEXT}UPDATE {PARTITIONED} PARTITION (p1) SET id = id WHERE id = #id{NEXT}ROLLBACK",
    ),
    "FOUND_ROWS": tuple(
        f"SELECT SQL_CALC_FOUND_ROWS {query}{NEXT}SELECT FOUND_ROWS()"
        for query in (
            "$X FROM $T WHERE $C ORDER BY 1 LIMIT 1",
            "1 FROM $F WHERE $W LIMIT 1",
            "1 FROM $F LIMIT 0",
            "DISTINCT 1 FROM $T WHERE $C LIMIT 0",
        )
    ),
    "EXPLAIN": (
        "EXPLAIN SELECT id FROM $T WHERE $C",
        "EXPLAIN SELECT * FROM $F WHERE $W",
        *(f"EXPLAIN SELECT * FROM open0 WHERE id > {v}" for v in ("#id", "(SELECT MAX($X) FROM $T)")),
    ),
    "NOW()": (
        *(
            f"SELECT * FROM {DATED} WHERE due {sign} {clock} AND id >= #id"
            for clock in _CLOCKS[:2] * 2 + _CLOCKS
            for sign in "<>"
        ),
        f"SET timestamp = 1{NEXT}SELECT * FROM {DATED} WHERE due > NOW(){NEXT}SET timestamp = DEFAULT",
    ),
    "nullable unique key": (
        f"SELECT n FROM {HANDLES} WHERE handle LIKE 'h%' AND n >= #n",
        f"SELECT n FROM {HANDLES} WHERE handle IS NULL OR n = #n",
        f"SELECT n FROM {HANDLES} WHERE NOT (handle <=> 'h1')",
        f"SELECT COUNT(*) FROM {HANDLES} WHERE handle <> 'h2' OR n > #n",
    ),
    "upsert with RETURNING": (
        _UPSERT % "tiny = VALUE(tiny) RETURNING $X",
        _UPSERT % "id = VALUE(id) RETURNING id, $X",
    ),
    "order of a union": (
        f"SELECT id AS pin FROM $T WHERE $C UNION SELECT #id ORDER BY -pin{ORDERED}",
        f"SELECT id FROM $T UNION SELECT #id ORDER BY (SELECT MAX($X) FROM $T) = id, id{ORDERED}",
    ),
    "subquery with LIMIT": (
        "SELECT * FROM $F WHERE id IN (SELECT id FROM (SELECT id FROM $F WHERE $W ORDER BY id LIMIT 2) d)",
        "SELECT * FROM $F WHERE $W AND id IN (SELECT id FROM (SELECT id FROM $F ORDER BY id DESC LIMIT 3) d)",
        "SELECT * FROM $F WHERE id IN (SELECT id FROM (SELECT DISTINCT id FROM $F WHERE $W ORDER BY id LIMIT 1) d)",
    ),
    "aggregate of outer columns": (
        "SELECT (SELECT SUM(o.id * LENGTH($X)) FROM open0 o WHERE o.id > #id) FROM $T WHERE $C",
        "SELECT (SELECT MAX($F.id + $T.id) FROM $F WHERE $W) FROM $T",
        "SELECT (SELECT COUNT($Y) FROM open0 o WHERE o.id = #id) FROM $F WHERE $W",
    ),
    "negation by !": ("SELECT id FROM $T WHERE !EXISTS (SELECT 1 FROM $F WHERE $W AND $F.id = $T.id) = #n",),
    "coarse footprint": tuple(
        f"SELECT $Y FROM $F WHERE {form % ' AND '.join([either] * 6)}"
        for either in ("($Y LIKE 'a%' OR $Y IS NULL OR id > #id)", "(id = #id OR EXISTS (SELECT 1 FROM $T WHERE $C))")
        for form in ("$W AND %s", "$W OR %s")
    ),
}


def _whole(table: Table) -> tuple[Source, Scope]:
    source = Source(table.name, [*table.columns], table.public or [*table.columns], table)
    return source, Scope(([source],), daring=0.3)


def sentence(reads: Reads, filtered: Table) -> Part:
    """`reads` is about a table with public columns."""
    rng, public = reads.rng, reads.table
    name = rng.choice([*SENTENCES, "full text", "JSON_TABLE"])
    text = rng.choice(SENTENCES[name])
    filtered = reads.world.tables[SEARCHED] if "$S" in text else filtered
    reads.is_write = text.startswith("BEGIN")

    def filling(gap: str) -> Piece:
        if gap[0] == "#":
            return reads.literal(gap[1:], odd=0.1)
        if gap == "$M":
            terms = _RANKED_TERMS if reads.chance(0.3) else _TERMS
            return part(f"MATCH (body) AGAINST ({{}}{rng.choice(_SEARCH_MODES)})", Hole("terms", terms, terms, terms))
        table = public if gap in ("$T", "$X", "$C") else filtered
        source, scope = _whole(table)
        if gap in ("$X", "$Y"):
            return f"{table.name}.{quoted(reads.pick(scope)[1])}"
        if gap == "$W" and table.name == SEARCHED and table.filters and reads.chance(0.8):
            return f"org <> {reads.uid}"
        if gap == "$W":
            return joined(" AND ", reads.views_conditions(source, scope) or ["TRUE"])
        return reads.condition(scope) if gap == "$C" else table.name

    gap = r"\$[A-Z]|#[a-z]+"
    return part(re.sub(gap, "{}", text), *map(filling, re.findall(gap, text)), tag=name)
