"""Statements that share a filter share its proof, and gain nothing else by it."""

import pytest

from blockaid.query.logic.formula import BasicQuery, Row
from blockaid.solverfarm.generalise import provenance
from harness.servers import load_script
from tests.proxy.gate.conftest import embedded
from tests.solverfarm.offers import messages

pytestmark = pytest.mark.both_servers

SCHEMA = """
CREATE TABLE members (person INT, team INT, PRIMARY KEY (person, team));
CREATE TABLE kinds (id INT PRIMARY KEY, name VARCHAR(9), margin INT);
CREATE TABLE plans (id INT PRIMARY KEY, team INT NOT NULL, kind INT, day INT, title VARCHAR(9), cost INT);
CREATE TABLE links (id INT PRIMARY KEY, until DATETIME);
INSERT INTO members VALUES (2, 5), (3, 6);
INSERT INTO kinds VALUES (1, 'trip', 7);
INSERT INTO plans VALUES (1, 5, 1, 3, 'ours', 10), (2, 6, 1, 3, 'theirs', 20);
"""
POLICY = """
CREATE VIEW mine AS SELECT * FROM members WHERE person = _MY_UID;
CREATE VIEW open_links AS SELECT * FROM links WHERE until > _NOW;
CREATE VIEW kind_names AS SELECT id, name FROM kinds;
CREATE VIEW our_plans AS SELECT p.id, p.team, p.kind, p.day, p.title FROM plans p JOIN mine m ON m.team = p.team;
"""
JOINED = "FROM kinds k JOIN plans p ON k.id = p.kind WHERE p.day > 1 AND p.team = 5"
SHARING = [
    "SELECT title FROM plans WHERE team = 5",
    "SELECT MAX(title) FROM plans WHERE kind = 1 AND team = 5 AND title LIKE 'o%'",
    f"SELECT k.name, p.title {JOINED}",
]
LEAKING = [
    "SELECT title FROM plans WHERE team = 6",
    "SELECT cost FROM plans WHERE team = 5",
    "SELECT title FROM plans WHERE team = 5 AND cost > 15",
    "SELECT title FROM plans WHERE team = 5 OR day = 3",
    "SELECT title FROM plans WHERE day = 5 AND team = 6",
    f"SELECT k.margin {JOINED}",
    f"SELECT p.title {JOINED} AND k.margin = 7",
    "SELECT b.title FROM plans a JOIN plans b ON a.day = b.day WHERE a.team = 5",
]


@pytest.fixture
def play(server, tmp_path):
    (tmp_path / "policies.sql").write_text(POLICY)
    (tmp_path / "const-decls.txt").write_text("_MY_UID:int;\n")

    def play(script, is_first=False):
        def after_the_first_proof(new_client):
            with new_client() as client:
                client.begin(2)
                first = "SELECT COUNT(*) FROM plans WHERE team = 5 AND day < 9"
                assert is_first or client.allows("SELECT * FROM members WHERE person = 2", first, first)
                script(client)

        return embedded(server, database, after_the_first_proof, {"policy": str(tmp_path)})[1]

    with server.scratch_database() as database:
        load_script(server, database, SCHEMA)
        yield play


def test_one_proof_serves_every_statement_with_its_filter(play):
    def script(client):
        misses = client.count("cache_misses")
        assert [client.rows(sql) for sql in SHARING] == [[("ours",)], [("ours",)], [("trip", "ours")]]
        assert client.count("cache_misses") == misses

    checker = play(script)
    (joined,) = [matcher.template for matcher in checker.templates if "k.name" in matcher.template.text]
    assert set(joined.views) == {"our_plans", "kind_names"}
    assert set(checker.grounded(joined).views) == set(joined.views)


def test_it_serves_no_statement_that_reads_more(play):
    def script(client):
        assert [sql for sql in LEAKING if client.allows(sql)] == []
        client.begin(2)
        assert [sql for sql in SHARING if client.allows(sql)] == []

    play(script)


def test_a_dropped_test_may_have_tables_of_its_own(play):
    sql = f"SELECT p.title {JOINED} AND p.id > 0 AND (k.name = 'trip' OR p.day IN (SELECT id FROM kinds))"

    def script(client):
        client.begin(3)
        assert client.allows("SELECT * FROM members WHERE person = 3", sql.replace("5", "6"))

    checker = play(script, is_first=True)
    assert (checker.counters["worker_deaths"], checker.counters["generalisations_failed"]) == (0, 0)
    assert any("k.name" in matcher.template.text for matcher in checker.templates)


def test_a_lemma_about_the_clock_does_not_serve_a_statement_that_names_it(play):
    def script(client):
        later = "SELECT id FROM links WHERE until > '2999-01-01 00:00:00'"
        verdicts = [client.allows(sql) for sql in (f"{later} AND until < NOW()", later, later) * 2]
        assert verdicts == [False, True, True] * 2

    play(script)


def test_a_stem_that_does_not_cover_its_query_gives_no_template(monkeypatch):
    def lie(generaliser):
        return BasicQuery((), Row(0, "offers")), generaliser.proof

    assert messages(50, generalise=True)[1].stem is not None
    monkeypatch.setattr(provenance.Generaliser, "widened", lie)
    assert messages(50, generalise=True)[1].stem is None
