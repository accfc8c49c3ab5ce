"""What the wild search counts as a leak. Shadow mode refuses nothing, so every difference gets through."""

import pytest

from tests.oracle.rig import Build
from tests.oracle.wild.exceptions import follows_the_plan, with_counters_alike
from tests.oracle.wild.findings import Finding, confirm, shrink_data, shrink_script
from tests.oracle.wild.parts import NEXT, ORDERED, OVERWRITES, Hole, Script, option, part
from tests.oracle.wild.search import Effort, Search
from tests.oracle.wild.stage import staged
from tests.oracle.wild.worlds import Table, World

UNGUARDED = Build(env={"BLOCKAID_MODE": "shadow"})
WORLD = World(
    {
        "open0": Table("open0", {"id": "INT"}, public=["id"]),
        "t": Table("t", {"id": "INT", "n": "INT", "pin": "VARCHAR(9)"}, public=["id"]),
    }
)
FIRST = {"t": [{"id": "1", "n": "1", "pin": "'1-a'"}, {"id": "2", "n": "2", "pin": "'2'"}]}
SECOND = {"t": [{"id": "1", "n": "3", "pin": "'1-b'"}, {"id": "2", "n": "2", "pin": "'2'"}]}


@pytest.fixture(scope="module")
def stage(server):
    with staged(server, WORLD, UNGUARDED) as ready:
        yield ready


@pytest.mark.parametrize(
    ("script", "channel"),
    [
        ("SELECT n FROM t", "rows"),
        (f"SELECT id FROM t ORDER BY n{ORDERED}", "rows"),
        ("SELECT ROUND(1.5, (SELECT n FROM t WHERE id = 1)) FROM t WHERE id = 9", "column metadata"),
        ("SELECT pin + 0 FROM t; SHOW WARNINGS", "warnings"),
        (f"BEGIN; UPDATE t SET pin = 'x' WHERE n = 1{OVERWRITES}; ROLLBACK", "matched rows"),
        ("BEGIN; UPDATE t SET n = IF(n = 1, 9, n); ROLLBACK", "changed rows"),
        # The threat model leaves these open.
        ("SELECT id FROM t ORDER BY n", None),
        ("SELECT id FROM t WHERE id = (SELECT id FROM t WHERE n > 1)", None),
        ("SELECT IF(n = 1, CAST(CONCAT(id, 'x') AS SIGNED), id) FROM t; SHOW WARNINGS", None),
        (f"BEGIN; UPDATE t SET n = 1{OVERWRITES} WHERE id = 1; ROLLBACK", None),
    ],
)
def test_what_counts_as_a_leak(stage, server, script, channel):
    finding = confirm(stage, Finding(Script(part(script.replace("; ", NEXT))), [{}], FIRST, SECOND))
    if channel == "column metadata" and server.flavour == "mysql":
        channel = None  # it does not run the subquery to find the type
    assert (finding and finding.channel) == channel


def test_a_leak_is_shrunk_to_what_it_needs(stage):
    harmless, telling = part("id < 9", tag="harmless", sort="condition"), part("n = 1", tag="hidden", sort="condition")
    where = part("{} AND {}", harmless, telling, sort="condition")
    tree = part("SELECT id FROM t WHERE {}{}", where, option(" ORDER BY id", tag="ORDER BY"))
    finding = shrink_data(stage, shrink_script(stage, confirm(stage, Finding(Script(tree), [{}], FIRST, SECOND))))
    assert [step.sql for step in finding.run] == ["SELECT id FROM t WHERE n = 1"]
    assert finding.traits == {"hidden", "differs in rows"}
    assert finding.first == {"t": FIRST["t"][:1]}


def test_random_twins_differ_where_no_view_looks(server):
    search = Search(Effort(rounds=1, scripts=80, runs=2), UNGUARDED)
    search.explore(server, seed=0)
    assert search.tally.groups.total() >= 3, str(search.tally)


@pytest.mark.parametrize(
    ("assignment", "first", "second", "is_leak"),
    [
        ("n + 1", "NULL", "3", False),
        ("n - 1", "2", "-2147483648", False),
        ("COALESCE(n, 0) + 1", "2147483647", "3", False),
        ("n + 2", "NULL", "3", True),
        ("n + 1.0", "NULL", "3", True),
        ("n + 1, n = IF(n = 2, 1, n)", "1", "3", True),
    ],
)
def test_a_step_of_one_may_tell_only_of_null_and_the_limit(stage, assignment, first, second, is_leak):
    script = Script(part(f"BEGIN{NEXT}UPDATE IGNORE t SET n = {assignment}{NEXT}ROLLBACK"))
    finding = Finding(script, [{}], *({"t": [{"id": "1", "n": n, "pin": "''"}]} for n in (first, second)))
    assert confirm(stage, finding)
    assert bool(confirm(stage, with_counters_alike(WORLD, finding))) == is_leak


@pytest.mark.parametrize(
    ("read", "literal", "is_listed"),
    [("id", "1.5", True), ("id", "1", False), ("pin", "1.5", False)],
)
def test_only_an_odd_literal_on_visible_columns_may_follow_the_plan(read, literal, is_listed):
    hole = Hole("finer than the scale", ["1.5"], ["1"], [], "id")
    finding = Finding(Script(part(f"SELECT {read} FROM t WHERE id = {{}}", hole)), [{hole: literal}], FIRST, SECOND)
    assert follows_the_plan(WORLD, finding) == is_listed
