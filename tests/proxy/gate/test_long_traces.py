"""The work of a hit, counted and not timed, does not grow with the trace."""

from itertools import pairwise

import pytest

from blockaid.cache.core.matcher import MAX_ROWS_TRIED, context_key
from blockaid.proxy.gate.request import Request
from blockaid.proxy.gate.steps import at_once
from blockaid.proxy.wire.packets import frame
from blockaid.proxy.wire.rows import split_rows, text_field
from blockaid.query.text.lexer import Mode, splitter
from blockaid.query.trace.rows import ROWS_PER_TURN
from blockaid.query.trace.trace import Entry
from harness.servers import load_script
from tests.proxy.gate.conftest import embedded

SCHEMA = """
CREATE TABLE members (id INT PRIMARY KEY, person INT NOT NULL, team INT NOT NULL, is_lead BOOL NOT NULL);
CREATE TABLE plans (id INT PRIMARY KEY, team INT NOT NULL);
CREATE TABLE budgets (id INT PRIMARY KEY);
INSERT INTO members VALUES (7, 2, 5, 1);
"""
POLICY = """
SELECT * FROM members WHERE person = _MY_UID;
SELECT p.* FROM plans p, members m WHERE m.person = _MY_UID AND m.team = p.team;
SELECT b.* FROM budgets b, members m WHERE m.person = _MY_UID AND m.is_lead = TRUE;
"""
MINE, BUDGETS = "SELECT * FROM members WHERE person = 2", "SELECT * FROM budgets"
MANY = MAX_ROWS_TRIED + 1  # so a match that went through the rows would give up before the oldest


def plans(team):
    return f"SELECT * FROM plans WHERE team = {team}"


@pytest.fixture(scope="module")
def checker(server, tmp_path_factory):
    """With the templates for both reads."""
    folder = tmp_path_factory.mktemp("policy")
    (folder / "policies.sql").write_text(POLICY)
    (folder / "const-decls.txt").write_text("_MY_UID:int;\n")

    def script(new_client):
        with new_client() as client:
            client.begin(2)
            assert client.allows(MINE, plans(5), BUDGETS)

    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        return embedded(server, database, script, {"policy": str(folder)})[1]


class Visit:
    """A request whose results are made up. It is their row format too, to count the work on them."""

    def __init__(self, checker, trace_bytes=1 << 26):
        self.checker, self.splits, self.decodes = checker, 0, 0
        self.request = Request(lambda: (0, 0, 0), trace_bytes)
        self.request.context = {context_key(param): 2 for param in checker.policy.params}
        self.trace = self.request.trace

    def split(self, packets):
        self.splits += 1
        return split_rows(packets)

    def column(self, payloads, position):
        self.decodes += len(payloads)
        return [text_field(payload, position) for payload in payloads]

    def _lookup(self, sql):
        text, literals = splitter(Mode()).split(sql.encode())
        shape = at_once(self.checker.shapes.get(text, Mode()))
        return at_once(shape.fit(literals)).plan, self.checker.lookup(shape, literals, self.request), literals

    def is_hit(self, sql):
        """The first look, and any that it takes to index the rows."""
        while True:
            before = self.trace.meter.used
            if self._lookup(sql)[1] is not None:
                return True
            if self.trace.meter.used == before:
                return False

    def read(self, *rows):
        plan, _, literals = self._lookup(MINE)
        packets = b"".join(frame(b"".join(b"%c%d" % (len(str(cell)), cell) for cell in row)) for row in rows)
        self.trace.add(Entry(plan.facts[0], tuple(literals), (packets,), self, len(packets)))

    def write(self, sql):
        plan, _, literals = self._lookup(sql)
        self.trace.forget(plan.effect, literals)


@pytest.fixture(params=["one result", "a result for each row"])
def visit(request, checker):
    """Only the oldest row is a lead's."""
    long, rows = Visit(checker), [(number, 2, number, int(number == 0)) for number in range(MANY)]
    for result in [rows] if request.param == "one result" else ([row] for row in rows):
        long.read(*result)
    return long


def test_rows_stay_as_bytes_until_a_template_reads_them(visit):
    assert visit.is_hit(MINE)
    assert (visit.splits, visit.decodes) == (0, 0)


def test_a_hit_goes_straight_to_its_row(visit):
    assert visit.is_hit(plans(0))
    before = visit.decodes
    assert visit.is_hit(plans(1))
    assert not visit.is_hit(plans(MANY))
    assert 0 < visit.decodes - before < 10


def test_rows_are_indexed_over_several_turns(visit):
    turns = [0]
    while visit._lookup(plans(0))[1] is None and len(turns) < 40:
        turns.append(visit.decodes)
    assert 2 < len(turns) < 40
    assert max(after - before for before, after in pairwise([*turns, visit.decodes])) <= 2 * ROWS_PER_TURN


def test_the_rarest_value_leads_to_the_row(visit):
    assert visit.is_hit(BUDGETS)


def test_a_write_leaves_the_indexes(visit):
    assert visit.is_hit(plans(0))
    visit.write("DELETE FROM members WHERE id = 1")
    before = visit.decodes
    assert not visit.is_hit(plans(1))
    assert visit.is_hit(plans(2))
    assert visit.decodes - before < 10


def test_a_row_that_is_read_again_and_again_is_tried_once(checker):
    visit = Visit(checker)
    for _ in range(100):
        visit.read((7, 2, 5, 0))
    before = visit.trace.position
    (rows,) = visit.trace.by_fact.values()
    for variable, value in enumerate(next(rows.rows()).values()):
        assert [row.entry.position for row in rows.find(((0, variable),), [value])] == [before]


def test_a_rollback_leaves_the_indexes_and_the_older_twin(checker):
    visit = Visit(checker)
    visit.read((7, 2, 5, 0))
    for _ in range(100):
        before = visit.decodes
        visit.read((7, 2, 5, 0))
        assert visit.is_hit(plans(5))
        visit.trace.rewind(1)
        assert visit.is_hit(plans(5))
    assert visit.decodes - before < 10


def test_indexes_make_room_before_rows(checker):
    visit = Visit(checker, trace_bytes=400_000)
    visit.read(*[(number, 2, number, 0) for number in range(1000)])
    (rows,) = visit.trace.by_fact.values()
    for variable in range(len(rows.fact.sources)):
        rows.find(((0, variable),), [0])
    assert rows.size > 400_000
    visit.read((1000, 2, 1000, 0))
    assert visit.is_hit(plans(0))


def test_dead_rows_make_room_before_living_ones(checker):
    visit = Visit(checker, trace_bytes=20_000)
    visit.read((0, 2, 0, 1))
    for number in range(1, 500):
        before = visit.trace.position
        visit.read((number, 2, number, 0))
        assert visit.is_hit(plans(number))
        visit.trace.rewind(before)
        assert not visit.is_hit(plans(number))
    assert visit.is_hit(BUDGETS)
    assert visit.trace.meter.evictions == 0
    assert sum(rows.size for rows in visit.trace.by_fact.values()) < 25_000


def test_a_write_goes_straight_to_the_rows_of_its_keys(visit):
    assert visit.is_hit(plans(0))
    visit.write("DELETE FROM members WHERE id = 9")
    before = visit.decodes
    visit.write("DELETE FROM members WHERE id IN (1, 2)")
    visit.write("UPDATE members SET team = 0 WHERE id IN (3, 4)")
    assert [team for team in range(7) if visit.is_hit(plans(team))] == [0, 5, 6]
    assert visit.decodes - before < 50


def test_a_write_reaches_every_reading_of_its_row(checker):
    visit = Visit(checker)
    for _ in range(3):
        visit.read(*[(number, 2, number, 0) for number in range(100)])
        assert visit.is_hit(plans(5))
    visit.write("DELETE FROM members WHERE id = 5")
    assert (visit.is_hit(plans(5)), visit.is_hit(plans(6))) == (False, True)


def test_a_row_whose_key_was_changed_is_reached_by_any_key(visit):
    visit.write("UPDATE members SET id = 900000 WHERE id = 5")
    assert visit.is_hit(plans(5))
    visit.write("DELETE FROM members WHERE id = 900000")
    assert (visit.is_hit(plans(5)), visit.is_hit(plans(6))) == (False, True)


@pytest.mark.parametrize(
    ("assignments", "is_kept"),
    [
        ("person = 2, team = 5", True),
        ("person = 2, is_lead = TRUE", True),
        ("person = 2, team = 6", False),
        ("person = 3, team = 5", False),
        ("team = 5, team = 6", False),
        ("team = 5, team = team + 1", False),
        ("team = -5", False),
        ("team = NULL", False),
    ],
)
@pytest.mark.parametrize("where", ["id = 7", "id IN (6, 7)", "id > 3"])
def test_assigning_the_known_value_changes_nothing(checker, assignments, where, is_kept):
    visit = Visit(checker)
    visit.read((7, 2, 5, 0))
    visit.write(f"UPDATE members SET {assignments} WHERE {where}")
    assert visit.is_hit(plans(5)) == is_kept


def test_a_write_to_any_row_masks_a_long_result_unread(visit):
    visit.write("UPDATE members SET team = team + 1 WHERE id > 3")
    assert visit.decodes == 0
    assert (visit.is_hit(plans(0)), visit.is_hit(BUDGETS)) == (False, True)


def test_wide_rows_are_narrowed_before_any_is_forgotten(checker):
    visit = Visit(checker, trace_bytes=100_000)
    for number in range(50):
        visit.read((number, 2, number, 0, *[10**90] * 100))
    assert all(visit.is_hit(plans(number)) for number in range(50))
    assert not visit.trace.meter.lost


def test_rows_in_use_outlast_newer_ones(checker):
    visit = Visit(checker, trace_bytes=20_000)
    for number in range(500):
        visit.read((number, 2, number, 0))
        assert visit.is_hit(plans(0))
    assert not visit.is_hit(plans(1))
    assert visit.trace.meter.lost == {"members": "trace_bytes"}


def test_rows_grow_old_one_result_at_a_time(checker):
    visit = Visit(checker)
    visit.read((1, 2, 1, 0))
    visit.read((2, 2, 2, 0))
    assert visit.trace.expire(1)
    assert (visit.is_hit(plans(1)), visit.is_hit(plans(2))) == (False, True)
