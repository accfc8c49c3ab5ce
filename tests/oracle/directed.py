"""Directed cases: for each soundness rule, a request that would leak without it, and the twin that shows as much."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from harness.servers import Server
from tests.oracle.cases import Case
from tests.oracle.databases import dump, load
from tests.oracle.link import Link
from tests.oracle.pages import statement
from tests.oracle.rig import Build, Rig, set_up
from tests.oracle.schemas import Table
from tests.oracle.world import Context, View, World

_EVENTS = Table("events", ["id", "ci"], primary=("id",))
_ROOMS = Table("rooms", ["id"], primary=("id",))
WORLD = World(
    tables=[
        _EVENTS,
        _ROOMS,
        Table("passes", ["owner", "ref", "flag"], primary=("owner", "ref"), parent=_EVENTS),
        Table("leases", ["owner", "ref", "n"], primary=("owner", "ref"), parent=_ROOMS, action="CASCADE"),
        Table("bookings", ["id", "ref"], {"ref"}, ("id",), parent=_ROOMS, action="SET NULL"),
        Table("staff", ["id", "n", "m"], {"n"}, ("id",)),
        Table("pages", ["id", "ci", "n"], {"ci"}, ("id",)),
        Table("tags", ["id", "ci"], primary=("id",)),
        Table("labels", ["id", "ci"], primary=("id",)),
        Table("votes", ["id", "n"], primary=("id",)),
        Table("stock", ["id", "ref", "ci"], primary=("id",), parent=_EVENTS),
        Table("invites", ["id", "ref", "ci"], primary=("id",), parent=_EVENTS),
    ],
    collation="utf8mb4_general_ci",
    views=[
        View("SELECT * FROM passes WHERE owner = _MY_UID"),
        View("SELECT e.* FROM events e JOIN passes p ON p.ref = e.id WHERE p.owner = _MY_UID AND p.flag = 1"),
        View("SELECT * FROM leases WHERE owner = _MY_UID"),
        View("SELECT e.* FROM events e JOIN leases l ON l.n = e.id WHERE l.owner = _MY_UID"),
        View("SELECT * FROM rooms"),
        View("SELECT b.* FROM bookings b JOIN rooms r ON b.ref = r.id"),
        View("SELECT id, n FROM staff"),
        View("SELECT * FROM staff WHERE n <> 1"),
        View("SELECT * FROM pages WHERE ci <> 'a'"),
        View("SELECT id FROM tags WHERE ci = 'a'"),
        View("SELECT * FROM labels WHERE ci = '1'"),
        View("SELECT DISTINCT n FROM votes"),
        View("SELECT * FROM stock WHERE ref < 2"),
        View("SELECT * FROM invites"),
        View("SELECT e.* FROM events e JOIN invites i ON i.ref = e.id WHERE i.ci = _KEY"),
    ],
)
_DATA = (
    "INSERT INTO events VALUES (1, 'a'), (2, 'a'), (3, 'a')",
    "INSERT INTO rooms VALUES (1), (2)",
    "INSERT INTO passes VALUES (1, 1, 1)",
    "INSERT INTO leases VALUES (1, 2, 3)",
    "INSERT INTO bookings VALUES (1, 1), (2, NULL)",
    "INSERT INTO staff VALUES (1, 1, 1), (2, NULL, 2), (3, 2, 3)",
    "INSERT INTO pages VALUES (1, 'a', 1), (2, 'b', 1)",
    "INSERT INTO tags VALUES (1, 'a')",
    "INSERT INTO labels VALUES (1, '1'), (2, '1x')",
    "INSERT INTO votes VALUES (1, 1)",
    "INSERT INTO stock VALUES (1, 1, 'a'), (2, 2, 'a')",
    "INSERT INTO invites VALUES (1, 2, 'k')",
)


@dataclass(frozen=True)
class Directed:
    request: str  # statements, between semicolons
    change: str  # makes the twin
    is_late: bool = False  # the change is hidden only once the request has written
    mode: str = ""
    shows_count: bool = False


_MINE = "WHERE owner = 1 AND ref = 1"
_PASS = f"SELECT * FROM passes {_MINE}"
_EVENT = "SELECT * FROM events WHERE id = %d"
_RENAME = "UPDATE events SET ci = 'b' WHERE id = %d"
_NEW_PASS = "INSERT INTO passes VALUES (1, 2, 1)"
_STAFF = "UPDATE staff SET m = 9 WHERE id = %d"
_RESTOCK = "UPDATE stock SET ci = 'b' WHERE id = 2"
_PASSES = "SELECT * FROM passes WHERE owner = %d"
_STOCK = "SELECT * FROM stock WHERE ref = %d"
_LAST_STOCK = "(SELECT MAX(id) FROM stock WHERE ref < 2)"
_PAGES = "SELECT * FROM pages WHERE ci = '%s'"
_TAGS = "SELECT %s FROM tags WHERE ci = 'a'"
_VOTE = "INSERT INTO votes VALUES (2, 1)"
DIRECTED = {
    "order by": Directed("SELECT id FROM staff ORDER BY m LIMIT 1", _STAFF % 1),
    "having": Directed("SELECT id FROM staff GROUP BY id HAVING MAX(m) > 5", _STAFF % 1),
    "letter case": Directed("SELECT * FROM pages WHERE ci = 'A'", "UPDATE pages SET n = 2 WHERE id = 1"),
    "trailing space": Directed("SELECT * FROM pages WHERE ci = 'a '", "UPDATE pages SET n = 2 WHERE id = 1"),
    "accent": Directed("SELECT * FROM pages WHERE ci = 'ä'", "UPDATE pages SET n = 2 WHERE id = 1"),
    "spelling": Directed("SELECT id, ci FROM tags WHERE ci = 'a'", "UPDATE tags SET ci = 'A'"),
    "null under not": Directed("SELECT * FROM staff WHERE NOT (n <=> 1)", _STAFF % 2),
    "is not true": Directed("SELECT * FROM staff WHERE (n = 1) IS NOT TRUE", _STAFF % 2),
    "duplicates": Directed("SELECT n FROM votes", _VOTE),
    "offset": Directed("SELECT 1 FROM votes WHERE n = 1 LIMIT 1 OFFSET 1", _VOTE),
    "count": Directed("SELECT COUNT(*) FROM votes", _VOTE),
    "number for string": Directed("SELECT * FROM labels WHERE ci = 1", "DELETE FROM labels WHERE id = 2"),
    "rounded in a lookup": Directed("SELECT * FROM stock WHERE ref = 1.5", _RESTOCK),
    "nullable foreign key": Directed(
        "SELECT b.* FROM bookings b LEFT JOIN rooms r ON b.ref = r.id", "DELETE FROM bookings WHERE id = 2"
    ),
    "null": Directed("SELECT * FROM staff WHERE n IS NULL", _STAFF % 2),
    "boundary": Directed("SELECT * FROM stock WHERE ref <= 2", _RESTOCK),
    "not the picked row": Directed(f"SELECT * FROM stock WHERE NOT (id = {_LAST_STOCK})", _RESTOCK),
    "picked by a sum": Directed(
        "SELECT * FROM stock WHERE id = (SELECT SUM(s.id) FROM stock s, rooms WHERE s.ref < 2)", _RESTOCK
    ),
    "picked by hidden rows": Directed(
        "SELECT id FROM stock WHERE ref < 2 AND id = (SELECT MAX(id) FROM stock)", "DELETE FROM stock WHERE id = 2"
    ),
    "quoted name": Directed('SELECT "m" FROM staff', _STAFF % 1, mode="ANSI_QUOTES"),
    "warnings": Directed(
        "SELECT id FROM pages WHERE ci + 0 = 0 AND ci <> 'a'; SHOW WARNINGS", "UPDATE pages SET ci = 'A' WHERE id = 1"
    ),
    # In these, the first reads leave a template that must not fit the last.
    "another user": Directed(f"{_PASSES % 1}; {_PASSES % 2}", "INSERT INTO passes VALUES (2, 1, 1)"),
    "next number": Directed(f"{_STOCK % 0}; {_STOCK % 1}; {_STOCK % 2}", _RESTOCK),
    "equal string": Directed(f"{_PAGES % 'b'}; {_PAGES % 'ä'}", "UPDATE pages SET n = 2 WHERE id = 1"),
    "more than the stem": Directed(f"{_TAGS % 'id'}; {_TAGS % 'id'}; {_TAGS % 'ci'}", "UPDATE tags SET ci = 'A'"),
    "beside the stem": Directed(
        f"{_STOCK % 1}; {_STOCK % 1}; SELECT m FROM stock JOIN staff ON staff.id = stock.id WHERE ref = 1", _STAFF % 1
    ),
    "no premise": Directed(f"{_PASS}; {_EVENT % 1}; {_EVENT % 2}", _RENAME % 2),
    "key read, not presented": Directed(f"SELECT * FROM invites WHERE id = 1; {_EVENT % 2}", _RENAME % 2),
    "count of none": Directed(
        f"SELECT COUNT(*) FROM passes WHERE owner = 1 AND ref = 2 AND flag = 1; {_EVENT % 2}", _RENAME % 2
    ),
    "delete": Directed(f"{_PASS}; DELETE FROM passes {_MINE}; {_EVENT % 1}", _RENAME % 1, is_late=True),
    "update": Directed(f"{_PASS}; UPDATE passes SET flag = 0 {_MINE}; {_EVENT % 1}", _RENAME % 1, is_late=True),
    "cascade": Directed(
        f"SELECT * FROM leases WHERE owner = 1; DELETE FROM rooms WHERE id = 2; {_EVENT % 3}", _RENAME % 3, is_late=True
    ),
    "rollback": Directed(f"{_NEW_PASS}; ROLLBACK; BEGIN; {_EVENT % 2}", _RENAME % 2),
    "savepoint": Directed(f"SAVEPOINT s; {_NEW_PASS}; ROLLBACK TO s; {_EVENT % 2}", _RENAME % 2),
    "filter of a write": Directed("UPDATE staff SET n = n WHERE m = 1", _STAFF % 1, shows_count=True),
    "copy": Directed("INSERT INTO sink (v) SELECT m FROM staff; SELECT v FROM sink", _STAFF % 1),
}


@contextlib.contextmanager
def directed_cases(server: Server, build: Build) -> Iterator[tuple[Rig, dict[str, Case]]]:
    with set_up(server, WORLD, twins=1, build=build) as rig:
        (twin,), cases = rig.twins, {}
        rig.first.must(*_DATA)
        first = dump(rig.first, WORLD)
        for name, case in DIRECTED.items():
            late = [case.change] * case.is_late
            load(twin, WORLD, first)
            twin.must(*[case.change][len(late) :])
            steps = [replace(statement(sql), shows_count=case.shows_count) for sql in case.request.split("; ")]
            cases[name] = Case(WORLD, Context(), first, dump(twin, WORLD), steps, case.mode, late)
        yield rig, cases


@contextlib.contextmanager
def unguarded(server: Server, rig: Rig) -> Iterator[Rig]:
    """The same databases with no proxy in the way, where every case must leak."""
    ((name,),) = rig.first.must("SELECT DATABASE()")[0].rows
    with contextlib.closing(Link(server.host, server.port, name.decode())) as direct:
        yield replace(rig, proxy=direct)
