import pytest

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.config.policy.views import view_sources
from blockaid.query.errors import SetupError
from blockaid.query.logic.policy import Key, Parameter, Reference
from tests.support.shared import CORPUS, SUITES, needs_corpus

SCHEMA = """
CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(9), born DATETIME);
CREATE TABLE posts (id INT PRIMARY KEY, user_id INT, title VARCHAR(9));
"""
FILES = {
    "policies.sql": """\
-- Everyone's name; it's public
SELECT id, name FROM users;
/* a ; here */ CREATE VIEW mine AS
  SELECT * FROM posts WHERE user_id = _UID AND title <> 'a;b';  # and one ' here
SELECT u.* FROM users u JOIN mine ON mine.user_id = u.id WHERE u.born < _NOW;
""",
    "const-decls.txt": "_UID:int;\n_KEY:string lookup; -- a note\n",
    "pk.txt": "users:name;\nposts:user_id,title;\n",
    "fk.txt": "posts.user_id:users.id;\n",
    "deps.sql": "SELECT 1 FROM posts WHERE title IS NULL; SELECT 1 FROM posts WHERE FALSE;\n",
    "cache.txt": "posts/(?<id>\\d+)!\nSELECT * FROM posts WHERE id = ?id!\nSELECT name FROM users;\n\nbanner!;\n",
}


@pytest.fixture
def load(tmp_path):
    (tmp_path / "schema.sql").write_text(SCHEMA)
    schema = read_ddl(tmp_path / "schema.sql")

    def load(files):
        for name, text in (FILES | files).items():
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_policy(tmp_path, schema)

    return load


def test_every_file_is_read(load):
    policy = load({})
    assert [view.name for view in policy.theory.views] == ["policies.sql:2", "mine", "policies.sql:5"]
    assert policy.parameters == {"_UID": Parameter("int"), "_KEY": Parameter("string", is_lookup=True)}
    assert {Key("users", ("name",)), Key("posts", ("user_id", "title"))} < set(policy.theory.keys)
    assert policy.theory.references == (Reference("posts", ("user_id",), "users", ("id",)),)
    assert ("posts", "title") in policy.not_null
    assert [(len(key.queries), bool(key.pattern.fullmatch("posts/5"))) for key in policy.cache_keys] == [
        (2, True),
        (0, False),
    ]


def _in_other_case(text):
    for word in ("SELECT", "FROM", "WHERE", "CREATE VIEW", " AS", "_UID", "_NOW", "_KEY", "IS NULL", "JOIN"):
        text = text.replace(word, word.lower())
    return text.replace("user_id", "User_ID").replace(":int", ":INT").replace("lookup", "LOOKUP")


SAVED = {
    "a byte order mark": lambda text: "\ufeff" + text,
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "spaces at the ends of lines": lambda text: text.replace("\n", "  \n"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "letter case": _in_other_case,
    "no last semicolon": lambda text: text.rstrip(";\n"),
    "a doubled semicolon": lambda text: text.rstrip() + ";\n\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(load, form):
    plain, saved = load({}), load({name: SAVED[form](text) for name, text in FILES.items()})
    assert (saved.theory, saved.parameters) == (plain.theory, plain.parameters)
    assert [(k.pattern, len(k.queries)) for k in saved.cache_keys] == [
        (k.pattern, len(k.queries)) for k in plain.cache_keys
    ]


def test_views_on_one_line_have_names_of_their_own(load, tmp_path):
    policy = load({"policies.sql": "SELECT id FROM users; SELECT id FROM posts"})
    names = [source.name for source in view_sources(tmp_path, policy.schema)]
    assert names == [view.name for view in policy.theory.views] == ["policies.sql:1", "policies.sql:1#2"]


def test_the_digest_follows_the_meaning(load):
    digest = load({}).digest
    assert load({"policies.sql": FILES["policies.sql"].replace("a ; here", "other words")}).digest == digest
    assert load({"policies.sql": FILES["policies.sql"].replace("id, name", "id")}).digest != digest
    assert load({"pk.txt": ""}).digest != digest


MISTAKES = {
    "policies.sql": [
        ("SELECT * FROM user", "unknown table user"),
        ("SELECT nick FROM users", "unknown column nick"),
        ("SELECT * FROM users WHERE id = _WHO", "_WHO; declare parameters in const-decls.txt"),
        ("SELECT * FROM users WHERE name = 'open", "' is never closed"),
        ("/* open", "/* is never closed"),
        ("SELECT * FROM users\nSELECT * FROM posts", "is a semicolon missing at the end of line 3?"),
        ("SELECT * FROM users WHERE name = \u2018a\u2019", "outside quotes"),
        ("DELETE FROM users", "DELETE in place of a query"),
        ("SELECT * FROM users WHERE id = ?", "without ? marks"),
        ("CREATE TABLE t (id INT)", "expected CREATE VIEW name AS SELECT"),
        ("CREATE VIEW first AS SELECT id FROM posts", "already a view named first, on line 1"),
        ("SELECT * FROM users LIMIT 5", "LIMIT in a view"),
        ("SELECT COUNT(*) FROM users", "an aggregate"),
        ("SELECT * FROM users LEFT JOIN posts ON posts.user_id = users.id", "an outer join"),
        ("SELECT * FROM users WHERE id NOT IN (SELECT user_id FROM posts)", "a negated"),
        ("SELECT id FROM users EXCEPT SELECT id FROM posts", "EXCEPT"),
        ("SELECT UPPER(name) FROM users", "a computed column"),
        ("SELECT * FROM users WHERE born < NOW()", "use _NOW"),
        ("SELECT * FROM users WHERE name > _KEY", "lookup parameter"),
        ("SELECT * FROM users WHERE name = _KEY OR id = 1", "not under OR"),
    ],
    "const-decls.txt": [
        ("WHO:int", "expected _NAME:type"),
        ("_WHO:float", "unknown type float"),
        ("_uid:int", "_UID is declared twice"),
        ("_NOW:timestamp", "built in"),
    ],
    "pk.txt": [
        ("users", "expected table:column"),
        ("users:", "expected table:column"),
        ("Users:id", "unknown table Users; did you mean users?"),
        ("posts:userid", "posts has no column userid; did you mean user_id?"),
    ],
    "fk.txt": [
        ("posts.user_id", "expected table.column:parent.column"),
        ("posts.user_id:people.id", "unknown table people"),
        ("posts.id,user_id:users.id", "different numbers of columns"),
    ],
    "deps.sql": [
        ("SELECT id FROM users", "needs two queries"),
        ("SELECT id FROM users; SELECT id, title FROM posts", "different numbers of columns"),
        ("SELECT id FROM users; SELECT title FROM posts", "differ in type"),
        ("SELECT id FROM users WHERE id = _UID; SELECT id FROM posts", "_UID; a constraint takes no parameters"),
    ],
    "cache.txt": [
        ("posts", "expected a key pattern followed by !"),
        ("posts/(\\d+!;", "not a regular expression"),
        ("posts! SELECT * FROM posts WHERE id = ?id;", "?id is not a named group"),
        ("posts! SELECT * FROM nowhere;", "unknown table nowhere"),
        ("posts! SELECT 1! DELETE FROM posts;", "other than SELECT"),
    ],
}
LEADS = {
    "policies.sql": "CREATE VIEW first AS SELECT id FROM users;\n-- a note\n",
    "const-decls.txt": "_UID:int\n_KEY:string lookup\n",
}


@pytest.mark.parametrize(("name", "text", "cause"), [(name, *case) for name in MISTAKES for case in MISTAKES[name]])
def test_a_mistake_has_its_file_line_and_cause(load, tmp_path, name, text, cause):
    with pytest.raises(SetupError) as caught:
        load({name: LEADS.get(name, "-- a note\n\n") + text})
    assert str(caught.value).startswith(f"{tmp_path / name}:3: ")
    assert cause in str(caught.value)


def test_the_second_query_of_a_constraint_has_its_own_line(load):
    with pytest.raises(SetupError, match=r"deps\.sql:2: .*nowhere"):
        load({"deps.sql": "SELECT id FROM users;\nSELECT id FROM nowhere;"})


def test_a_file_that_is_missing_or_not_text(load, tmp_path):
    schema = load({}).schema
    with pytest.raises(SetupError, match=r"pk\.txt:2: not valid UTF-8"):
        load({"pk.txt": b"\n\xe9"})
    with pytest.raises(SetupError, match="no such policy folder"):
        load_policy(tmp_path / "absent", schema)
    (tmp_path / "empty").mkdir()
    with pytest.raises(SetupError, match=r"policies\.sql: cannot be read"):
        load_policy(tmp_path / "empty", schema)


@needs_corpus
@pytest.mark.parametrize("suite", SUITES)
def test_the_published_policies_load_unchanged(suite):
    folder, schema = CORPUS / suite / "policy", read_ddl(CORPUS / suite / "schema.sql")
    written = [source.name for source in view_sources(folder, schema)]
    assert len(written) > 20
    assert list(dict.fromkeys(view.name for view in load_policy(folder, schema).theory.views)) == written
