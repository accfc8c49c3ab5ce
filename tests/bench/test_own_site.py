"""A user's site file, against a small application that these tests serve."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import pytest

from bench.run import BenchError
from bench.sections.own import read_site

FILE = """
logs = ["decisions.jsonl"]
urls = {modified = "URL/"}
login = {path = "/login", fields = {name = "a&b"}}
pages = [
    {name = "inbox", path = "/inbox", contains = "Hello"},
    {name = "denied", path = "/inbox", contains = "Who", status = 403, visitor = true},
]
"""
FORMS = """<form action="/search"><input name="q"></form>
<form action="/enter"><input type="hidden" name="token" value="t"><input name="name"></form>"""


class Application(BaseHTTPRequestHandler):
    def reply(self, status, text, cookie="seen=1"):
        self.send_response(status)
        self.send_header("Set-Cookie", cookie)
        self.end_headers()
        self.wfile.write(text.encode())

    def do_GET(self):
        is_known = "session=1" in self.headers.get("Cookie", "")
        self.reply(*(200, FORMS) if self.path == "/login" else (200, "Hello") if is_known else (403, "Who?"))

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.reply(200, "", f"session={int((self.path, form) == ('/enter', {'token': ['t'], 'name': ['a&b']}))}")

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def url():
    with HTTPServer(("127.0.0.1", 0), Application) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def site_of(tmp_path, url):
    def read(text):
        (tmp_path / "decisions.jsonl").write_text('{"verdict": "block", "reason": "an old one"}\n')
        (tmp_path / "site.toml").write_text(text.replace("URL", url))
        return read_site(tmp_path / "site.toml")

    return read


def test_pages_are_fetched_as_their_user_and_checked(site_of):
    site = site_of(FILE)
    inbox, denied = site.pages
    assert site.fetch("modified", inbox) > 0 and site.fetch("modified", denied) > 0
    with pytest.raises(BenchError, match="status 403, not 200"):
        site.fetch("modified", inbox._replace(user=None))
    with pytest.raises(BenchError, match="lacks 'Goodbye'"):
        site.fetch("modified", inbox._replace(contains="Goodbye"))


def test_a_newly_logged_refusal_stops_the_run(site_of, tmp_path):
    site = site_of(FILE)
    site.settle("modified", "inbox")
    with (tmp_path / "decisions.jsonl").open("a") as log:
        log.write('{"verdict": "allow", "views": ["block"]}\n{"verdict": "block", "reason": "hidden"}\n{"verd')
    with pytest.raises(BenchError, match="was refused: hidden"):
        site.settle("modified", "inbox")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("modified =", "cached =", "lacks modified"),
        ("modified =", "modifed =", "unknown key 'modifed'"),
        ("URL/", "shop:80", "not an HTTP URL"),
        ("403", '"403"', "status: expected int, got str"),
        ('"denied"', '"inbox"', "a name of its own"),
        ('"/login"', '"login"', "must start with /"),
        ("decisions.jsonl", "absent.jsonl", "absent.jsonl"),
        ("urls =", "urls", "line 3"),
    ],
)
def test_a_mistake_is_named(site_of, old, new, message):
    with pytest.raises(BenchError, match=rf"site\.toml: .*{message}"):
        site_of(FILE.replace(old, new))
