"""The crawler and the comparison, on which the applications' tests rest, against a small site."""

import threading
from urllib.parse import parse_qs
from wsgiref.simple_server import make_server

import pytest

from harness.crawler import Browser, crawl
from harness.processes import LOOPBACK
from tests.apps.comparing import differences

HOME = """
<a href="/items/1">1</a> <a href="items/2#top">2</a> <a href="/items/3">3</a> <a href="/items/3?sort=up">3</a>
<a href="/old">moved</a> <a href="/logout">out</a> <a href="mailto:a@example.com">mail</a>
<a href="//example.invalid/">elsewhere</a> <link rel="alternate" href="/feed">
<form action="/search"><input name="q" value="a b"></form>
<form method="post" action="/other"><input name="x"></form>
<form method="post" action="/echo">
  <input type="hidden" name="token" value="a&amp;b"> <input name="title" value="old"> <input name="off" disabled>
  <input type="checkbox" name="kept" checked> <input type="checkbox" name="cleared" checked>
  <input type="checkbox" name="unticked"> <textarea name="body">\ntext</textarea>
  <select name="first"><option>one<option>two</select>
  <select name="many" multiple><option value="1" selected><option value="2"><option value="3" selected></select>
  <button name="save" value="yes">Save</button> <button name="delete">Delete</button>
</form>
"""


def site(request, respond):
    path = request["PATH_INFO"]
    if path == "/old":
        respond("302 Found", [("Location", "/new")])
        return []
    respond("200 OK", [("Content-Type", "text/html")])
    return [HOME.encode() if path == "/" else request["wsgi.input"].read(int(request["CONTENT_LENGTH"] or 0))]


@pytest.fixture
def browser():
    with make_server(LOOPBACK, 0, site) as server:
        threading.Thread(target=server.serve_forever).start()
        yield Browser(f"http://{LOOPBACK}:{server.server_port}")
        server.shutdown()


def test_a_crawl_takes_a_few_pages_of_each_route_on_the_site(browser):
    paths = [page.path for page in crawl(browser, ["/"], skip="logout")]
    assert paths == ["/", "/items/1", "/items/2", "/items/3?sort=up", "/old", "/feed", "/search?q=a+b", "/new"]
    with pytest.raises(RuntimeError, match="beyond 3 pages"):
        crawl(browser, ["/"], limit=3)


def test_a_form_is_sent_as_a_browser_would(browser):
    page = browser.submit("/", {"title": "new", "cleared": None}, button="save", extra={"owner": "2"})
    sent = parse_qs("token=a%26b&title=new&kept=on&body=text&first=one&many=1&many=3&save=yes&owner=2")
    assert (page.path, parse_qs(page.text, keep_blank_values=True)) == ("/echo", sent)
    with pytest.raises(LookupError, match="no form with"):
        browser.submit("/", {"title": "new"}, action="other")


def test_histories_differ_in_all_but_what_is_masked(browser):
    other = Browser(browser.base_url)
    browser.post("/echo", {"token": "1"})
    other.post("/echo", {"token": "2"})
    assert differences(browser, other, r"token=\d") == []
    assert "+token=2" in differences(browser, other, r"time=\d")[0]
    other.get("/")
    assert len(differences(browser, other, r"token=\d")) == 1
