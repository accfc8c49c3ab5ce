"""Applications that fetch first and check later, and views that only the server can evaluate."""

import pytest

from blockaid.query.advice.probe_choice import MAX_CANDIDATES
from harness.processes import StartError
from tests.support.scenes import Refused, scene

BLOG = """
CREATE TABLE users (id INT PRIMARY KEY, role VARCHAR(9));
CREATE TABLE members (user_id INT, team_id INT UNSIGNED, PRIMARY KEY (user_id, team_id));
CREATE TABLE posts (id INT PRIMARY KEY, team_id INT UNSIGNED NOT NULL, author_id INT NOT NULL,
  slug VARCHAR(20) NOT NULL, live BOOL NOT NULL, body MEDIUMTEXT, made DATETIME);
CREATE TABLE comments (id INT PRIMARY KEY, post_id INT NOT NULL, body TEXT);
CREATE TABLE likes (comment_id INT, user_id INT, PRIMARY KEY (comment_id, user_id));
CREATE TABLE blocks (user_id INT, blocked_id INT, PRIMARY KEY (user_id, blocked_id));
INSERT INTO users VALUES (1, 'client'), (2, 'client'), (3, 'admin');
INSERT INTO members VALUES (1, 10), (2, 20);
INSERT INTO posts VALUES (1, 10, 1, 'ours', 0, 'a', NOW()), (2, 20, 2, 'theirs', 0, 'b', '2001-01-01'),
  (3, 20, 2, 'open', 1, 'c', NOW()), (4, 10, 3, 'pub_quiet', 0, 'd', NOW()), (5, 0, 2, 'pub\\\\x', 0, 'e', NULL);
INSERT INTO comments VALUES (1, 1, 'x'), (2, 2, 'y'), (3, 3, 'z');
INSERT INTO likes VALUES (1, 2), (2, 2);
INSERT INTO blocks VALUES (1, 2);
"""
TEAMS = """
CREATE VIEW visible_posts AS
  SELECT * FROM posts WHERE live = TRUE OR team_id IN (SELECT team_id FROM members WHERE user_id = _MY_UID);
CREATE VIEW visible_comments AS SELECT c.* FROM comments c JOIN visible_posts p ON p.id = c.post_id;
SELECT l.* FROM likes l JOIN visible_comments c ON c.id = l.comment_id;
GRANT SELECT ON * EXCEPT (blocks) WHERE EXISTS (SELECT 1 FROM users WHERE id = _MY_UID AND role = 'admin');
"""
POST = "SELECT * FROM posts WHERE id = %d LIMIT 1"
UNBLOCKED = "NOT EXISTS (SELECT 1 FROM blocks b WHERE b.user_id = %s AND b.blocked_id = p.author_id)"
PATIENT = "cache.wait = 60\n"


@pytest.fixture(scope="module")
def teams(server):
    cached = "post/(?<id>\\d+)! SELECT * FROM posts WHERE id = ?id;"
    with scene(server, BLOG, TEAMS, "--probes", toml=PATIENT, cache_txt=cached) as started:
        yield started


@pytest.mark.parametrize(
    ("sql", "mine", "theirs"),
    [
        (POST, 1, 2),
        (POST, 3, 99),
        ("SELECT * FROM posts WHERE id IN (1, 3, %d)", 4, 2),
        ("SELECT * FROM posts WHERE (id IN (1) AND author_id = 1) OR id IN (3, %d)", 4, 2),
        ("SELECT * FROM posts WHERE team_id = %d", 10, 20),
        ("SELECT * FROM comments WHERE post_id = %d", 4, 2),
        ("SELECT c.body, p.slug FROM comments c JOIN posts p ON p.id = c.post_id WHERE c.id = %d", 3, 2),
        ("SELECT * FROM likes WHERE comment_id = %d", 1, 2),
        ("SELECT * FROM likes WHERE comment_id = %d AND user_id = 2", 1, 2),
    ],
)
def test_a_load_passes_for_those_who_may_see_it(teams, sql, mine, theirs):
    teams.assert_same(teams.client(_MY_UID=1), sql % mine)
    assert teams.client(_MY_UID=1).refusal(sql % theirs)


def test_prepared_statements_and_cache_keys_are_probed_too(teams):
    execute = teams.client(_MY_UID=1).prepare("SELECT * FROM posts WHERE id = ?")
    assert len(execute(1)) == 1
    with pytest.raises(Refused):
        execute(2)
    assert teams.client(_MY_UID=1).refusal("CHECK CACHE READ post/1") is None
    assert teams.client(_MY_UID=1).refusal("CHECK CACHE READ post/2")


def test_a_hidden_row_and_a_missing_one_get_the_same_refusal(teams):
    assert teams.client(_MY_UID=1).refusal(POST % 2) == teams.client(_MY_UID=1).refusal(POST % 99)


def test_a_warm_probe_needs_no_solver_and_serves_a_list_and_the_rest_of_the_request(teams):
    for _ in range(2):
        me = teams.client(_MY_UID=1)
        teams.assert_same(
            me, "SELECT slug FROM posts WHERE id IN (1, 3, 4)", "SELECT id FROM comments WHERE post_id = 4"
        )
    assert (me.count("cache_misses"), me.count("probes")) == (0, 1)


def test_no_probe_is_sent_where_the_trace_suffices(teams):
    teams.client(_MY_UID=1)("SELECT body FROM posts WHERE id = 3")
    me = teams.client(_MY_UID=1)
    teams.assert_same(me, "SELECT id FROM posts WHERE live = TRUE", "SELECT body FROM posts WHERE id = 3")
    assert me.count("probes") == 0


def test_a_repeated_refusal_asks_no_solver_whatever_the_id(teams):
    for post in (2, 5, 77):
        me = teams.client(_MY_UID=7)
        assert me.refusal(f"SELECT made FROM posts WHERE id = {post}")
    assert me.count("cache_misses") == 0


def test_the_parents_of_a_hidden_row_are_probed_only_if_the_filter_has_more_than_its_key(server):
    views = """
    SELECT id, post_id FROM comments;
    CREATE VIEW my_posts AS SELECT * FROM posts WHERE author_id = _MY_UID;
    SELECT c.* FROM comments c JOIN my_posts p ON p.id = c.post_id WHERE c.body = 'approved';
    """
    with scene(server, BLOG, views, "--probes", toml=PATIENT) as blog:
        me = blog.client(_MY_UID=1)
        assert me.refusal("SELECT * FROM comments WHERE id = 1")
        assert me.count("probes") == 2  # the views of comments
        assert blog.client(_MY_UID=1)("SELECT * FROM comments WHERE id = 1 AND body = 'approved'") == []


def test_the_parents_are_probed_for_a_view_that_shows_another_key(server):
    schema = f"""{BLOG}
    CREATE TABLE covers (id INT PRIMARY KEY, post_id INT NOT NULL UNIQUE, url TEXT);
    INSERT INTO covers VALUES (7, 1, 'u');
    """
    views = """
    SELECT id, post_id FROM covers;
    CREATE VIEW my_posts AS SELECT * FROM posts WHERE author_id = _MY_UID;
    SELECT c.post_id, c.url FROM covers c JOIN my_posts p ON p.id = c.post_id;
    """
    with scene(server, schema, views, "--probes", toml=PATIENT) as blog:
        assert blog.client(_MY_UID=1)("SELECT * FROM covers WHERE id = 7") == [(7, 1, "u")]
        assert blog.client(_MY_UID=2).refusal("SELECT * FROM covers WHERE id = 7")


def test_an_administrator_sees_everything_that_is_granted(teams):
    teams.assert_same(teams.client(_MY_UID=3), "SELECT * FROM posts", "SELECT * FROM members", POST % 99)
    assert teams.client(_MY_UID=3).refusal("SELECT * FROM blocks")
    assert teams.client(_MY_UID=1).refusal("SELECT * FROM members")


def test_a_probes_facts_end_with_the_transaction_and_the_context(teams):
    me = teams.client(_MY_UID=1)
    me.trying("INSERT INTO members VALUES (1, 20)", POST % 2)
    assert me.refusal(POST % 2)
    me(POST % 1, "SET @_MY_UID = NULL", "SET @_MY_UID = 2")
    assert me.refusal(POST % 1)


def test_a_statement_that_asks_about_the_last_one_is_not_probed(teams):
    assert teams.client(_MY_UID=1).refusal("SELECT ROW_COUNT(), slug FROM posts WHERE id = 1")


def test_a_probe_that_fails_names_the_cause_and_leaves_the_transaction(server):
    with scene(server, BLOG, TEAMS, "--probes", toml="limits.probe_time = 0.2") as world:
        me = world.client(_MY_UID=1)
        me("BEGIN", "INSERT INTO blocks VALUES (8, 9)")
        world.direct("LOCK TABLES members WRITE")
        with pytest.raises(Refused, match=r"the probe of visible_posts failed with error (1969|3024)"):
            me(POST % 1)
        world.direct("UNLOCK TABLES")
        me(POST % 1, "COMMIT")
        assert world.direct("SELECT blocked_id FROM blocks WHERE user_id = 8") == [(9,)]


# Rows picked by an outline


@pytest.fixture(scope="module")
def outlined(server):
    views, limit = TEAMS + "SELECT id, team_id, slug FROM posts;", "limits.held_bytes = 4096"
    with scene(server, BLOG, views, "--probes", toml=PATIENT + limit) as started:
        yield started


def test_rows_picked_by_an_outline_are_released_if_all_are_visible(outlined):
    me = outlined.client(_MY_UID=1)
    outlined.assert_same(
        me,
        "SELECT * FROM posts WHERE slug = 'open' LIMIT 21",
        "SELECT * FROM posts WHERE slug = 'none'",
        "SELECT * FROM posts WHERE slug LIKE 'o%' ORDER BY id",
    )
    assert len(me.prepare("SELECT * FROM posts WHERE slug = ?")("ours")) == 1
    for sql in (
        "SELECT * FROM posts WHERE slug = 'theirs'",
        "SELECT * FROM posts WHERE slug LIKE '%s' ORDER BY body LIMIT 1",
        "SELECT * FROM posts WHERE slug LIKE '%s' ORDER BY 6 LIMIT 1",
        "SELECT * FROM posts WHERE body = 'a'",
        "SELECT id, UPPER(body) FROM posts WHERE slug = 'ours'",
    ):
        assert me.refusal(sql), sql


def test_a_result_that_is_too_large_to_hold_tells_no_hidden_rows_size(outlined):
    hidden = outlined.client(_MY_UID=1).refusal("SELECT * FROM posts WHERE slug = 'theirs'")
    outlined.direct("UPDATE posts SET body = REPEAT('x', 5000) WHERE id IN (2, 4)")
    assert outlined.client(_MY_UID=1).refusal("SELECT * FROM posts WHERE slug = 'theirs'") == hidden
    assert "limits.held_bytes" in outlined.client(_MY_UID=1).refusal("SELECT * FROM posts WHERE slug = 'pub_quiet'")


# Views that only the server can evaluate


def test_everyone_but_those_i_blocked(server):
    with scene(server, BLOG, f"SELECT * FROM posts p WHERE {UNBLOCKED % '_MY_UID'}", "--probes") as world:
        me = world.client(_MY_UID=1)
        world.assert_same(me, POST % 4, f"SELECT * FROM posts p WHERE {UNBLOCKED % 1} ORDER BY id LIMIT 3")
        assert me.refusal(POST % 2)
        assert me.refusal(f"SELECT * FROM posts p WHERE {UNBLOCKED % 2}")
        assert me.refusal("INSERT INTO blocks VALUES (1, 3)", POST % 4)
        assert world.client().refusal(POST % 2)
        assert world.client(_MY_UID=2**40).refusal(POST % 2)


def test_a_branch_that_repeats_a_server_condition_has_a_template_of_its_own(server):
    views = f"SELECT * FROM posts p WHERE {UNBLOCKED % '_MY_UID'}; SELECT * FROM posts WHERE live = TRUE"
    with scene(server, BLOG, views, "--probes", toml=PATIENT) as world:
        branch = f"SELECT * FROM posts p WHERE {UNBLOCKED % 1}"
        world.assert_same(world.client(_MY_UID=1), f"{branch} OR live = TRUE")
        me = world.client(_MY_UID=1)
        world.assert_same(me, branch)
        assert me.count("cache_misses") == 0
        assert me.refusal(f"{branch} OR live = FALSE")


def test_the_view_that_the_statements_tables_build_on_is_probed_first(server):
    counted = "SELECT id FROM posts p WHERE (SELECT COUNT(*) FROM members WHERE team_id = p.team_id AND user_id = %s)"
    views = f"""CREATE VIEW of_two AS {counted % 2}; CREATE VIEW of_one AS {counted % 1};
        SELECT c.* FROM comments c JOIN of_one p ON p.id = c.post_id"""
    with scene(server, BLOG, views, "--probes") as world:
        me = world.client()
        world.assert_same(me, "SELECT * FROM comments WHERE post_id = 1")
        assert me.count("probes") == 1


SUBTREE = """SELECT * FROM comments WHERE id IN (WITH RECURSIVE chain AS (SELECT _MY_UID AS id UNION
  SELECT c.id FROM comments c JOIN chain ON c.post_id = chain.id + 2) SELECT id FROM chain)"""


@pytest.mark.parametrize(
    ("view", "shown", "hidden"),
    [
        ("SELECT * FROM posts WHERE made > _NOW - INTERVAL 1 DAY", POST % 1, POST % 2),
        ("SELECT * FROM posts WHERE FIND_IN_SET(id, _TEXT)", POST % 4, POST % 2),
        ("SELECT * FROM posts WHERE slug LIKE 'pub\\_%'", POST % 4, POST % 5),
        ("SELECT * FROM posts WHERE slug <> \"it's\" AND (live || _TEXT = '1,4 ')", POST % 3, POST % 2),
        ("SELECT * FROM posts WHERE CAST(team_id AS CHAR) IN (SELECT CAST(id * 10 AS CHAR) FROM users u"
         " WHERE u.id = _MY_UID)", POST % 1, POST % 2),
        ("SELECT * FROM posts WHERE live OR COALESCE(_UNSET, 1) = 1", "SELECT id FROM posts WHERE live", POST % 2),
        ("SELECT * FROM posts WHERE id = 4 AND FIND_IN_SET('4', _TEXT)", POST % 4, POST % 2),
        (SUBTREE, "SELECT * FROM comments WHERE id = 3", "SELECT * FROM comments WHERE id = 2"),
    ],
)  # fmt: skip
def test_a_probe_means_the_same_in_every_session(server, view, shown, hidden):
    settings = (
        "sql_mode = DEFAULT",
        "sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES,PIPES_AS_CONCAT'",
        "NAMES latin1, time_zone = '+05:00'",
    )
    state = "SELECT @@sql_mode, @@collation_connection, @@character_set_connection, @@time_zone"
    with scene(server, BLOG, view, "--probes", parameters="_MY_UID:int; _TEXT:string; _UNSET:int") as world:
        for setting in settings:
            me = world.client(_MY_UID=1, _TEXT="1,4")
            before = me(f"SET {setting}", state)
            world.assert_same(me, shown)
            assert me.refusal(hidden)
            assert me(state) == before


@pytest.mark.parametrize(
    ("view", "flags", "cause"),
    [
        (f"SELECT * FROM posts p WHERE {UNBLOCKED % 1}", (), "turn probes on"),
        (f"SELECT slug FROM posts p WHERE {UNBLOCKED % 1}", ("--probes",), "shows no key; add"),
        ("SELECT * FROM posts WHERE made > NOW()", ("--probes",), "not deterministic; use _NOW"),
        ("SELECT * FROM posts WHERE id = (SELECT id FROM users LIMIT 1)", ("--probes",), "not deterministic"),
        ("GRANT SELECT ON * WHERE id = 1", ("--probes",), "can mention no row"),
    ],
)
def test_a_view_that_cannot_be_probed_stops_the_start(server, view, flags, cause):
    with pytest.raises(StartError, match=f"policies.sql:1: .*{cause}"), scene(server, BLOG, view, *flags):
        pass


def test_probes_are_off_unless_asked_for(server):
    with scene(server, BLOG, TEAMS) as world:
        assert world.client(_MY_UID=1).refusal(POST % 1)


DOCS = """
CREATE TABLE docs (id INT PRIMARY KEY, slug VARCHAR(9), body VARCHAR(9), ref VARCHAR(20));
CREATE TABLE totals (id INT PRIMARY KEY, amount INT);
INSERT INTO docs VALUES (1, 'a', 'mine', '1x'), (2, 'b', 'his', 'SECRET');
INSERT INTO totals VALUES (1, 0);
"""
DOC_VIEWS = """SELECT id, slug FROM docs; SELECT * FROM totals;
SELECT id, slug, body FROM docs WHERE CAST(ref AS SIGNED) = _MY_UID"""


@pytest.fixture(scope="module")
def docs(server):
    with scene(server, DOCS, DOC_VIEWS, "--probes") as started:
        yield started


def test_a_probes_warnings_stay_hidden(docs):
    me = docs.client(_MY_UID=1)
    with pytest.raises(Refused):
        me("SELECT body FROM docs WHERE id = 2")
    with pytest.raises(Refused):
        me("SHOW WARNINGS")
    assert me("SELECT id, body FROM docs WHERE slug = 'a' ORDER BY docs.slug") == [(1, "mine")]
    with pytest.raises(Refused):
        me("SHOW WARNINGS")
    assert me("SELECT * FROM totals", "SHOW WARNINGS") == []


@pytest.mark.parametrize("begin", ["BEGIN", "SET autocommit = 0"])
def test_a_probe_before_a_first_lock_leaves_no_snapshot(docs, begin):
    me = docs.client(_MY_UID=1)
    me(begin, "SELECT body FROM docs WHERE id = 1 FOR UPDATE")
    docs.direct("UPDATE totals SET amount = amount + 1", "COMMIT")
    assert me.count("probes") == 1
    docs.assert_same(me, "SELECT * FROM totals")
    me("ROLLBACK")


@pytest.mark.parametrize("begin", ["BEGIN", "SET autocommit = 0"])
def test_a_probe_undoes_nothing_of_the_transaction(docs, begin):
    lock, total = "SELECT body FROM docs WHERE id = 1 FOR UPDATE", "SELECT amount FROM totals"
    me = docs.client(_MY_UID=1)
    assert me(begin, "UPDATE totals SET amount = -1", "SET wait_timeout = 99", lock, total) == [(-1,)]
    me("ROLLBACK")
    docs.client(_MY_UID=1)(begin, "SAVEPOINT s", "SET wait_timeout = 99", lock, "ROLLBACK TO s", "ROLLBACK")


def test_a_table_that_a_grant_shows_whole_is_probed_as_a_parent(server):
    views = """GRANT SELECT ON users, blocks;
        SELECT p.* FROM posts p JOIN users u ON u.id = p.author_id WHERE u.role = 'admin'"""
    with scene(server, BLOG + "DELETE FROM posts;", views, "--probes") as world:
        assert world.client(_MY_UID=1).refusal("SELECT * FROM posts WHERE author_id = 3") is None
        assert world.client(_MY_UID=1).refusal("SELECT * FROM posts WHERE author_id = 2")


def test_an_administrator_is_recognised_however_many_other_probes_there_are(server):
    narrow = (f"CREATE VIEW v{n} AS SELECT * FROM posts WHERE author_id = {100 + n};" for n in range(MAX_CANDIDATES))
    with scene(server, BLOG, "".join(narrow) + TEAMS, "--probes") as world:
        world.assert_same(world.client(_MY_UID=3), POST % 2)
        assert world.client(_MY_UID=1).refusal(POST % 2)


def test_a_view_that_is_wider_for_users_is_probed_for_visitors_too(server):
    views = "SELECT * FROM posts WHERE team_id = 20 AND (live = TRUE OR _MY_UID IS NOT NULL)"
    with scene(server, BLOG, views, "--probes") as world:
        contexts = {"_MY_UID": 1}, {}, {"_MY_UID": 1}
        refused = [[bool(world.client(**one).refusal(POST % n)) for n in (1, 2, 3)] for one in contexts]
        assert refused == [[True, False, False], [True, True, False], [True, False, False]]
