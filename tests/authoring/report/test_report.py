"""`blockaid report`: its figures, its bounds, and the page in a browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.authoring.report import bounds, readiness
from blockaid.authoring.report import summary as report
from blockaid.authoring.report.page import page
from tests.support.calendar import FOLDER, POLICY
from tests.support.command import blockaid
from tests.support.logs import line

EVENT = "SELECT Title FROM Events WHERE EId = ?"
HOSTILE = '</code></pre></title><script>document.title="run"</script><img src=x onerror="document.title=1">&amp;'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Types into the page's filter, then copies what a reader would see to where --dump-dom shows it.
DRIVER = """<!doctype html><iframe src="report.html" width="360" onload="
  const page = this.contentDocument, filter = page.querySelector('input');
  const visible = selector => [...page.querySelectorAll(selector)].filter(one => one.checkVisibility());
  const shown = () => visible('summary code, summary strong, .route td:first-child').map(one => one.textContent);
  const seen = {before: shown(), title: page.title, images: page.images.length, scripts: page.scripts.length};
  filter.value = 'EVENTS#show';
  filter.dispatchEvent(new Event('input'));
  visible('.route a')[0].click();
  seen.after = shown();
  seen.overflows = page.documentElement.scrollWidth > page.documentElement.clientWidth;
  seen.layout = this.contentWindow.getComputedStyle(page.querySelector('.figures')).display;
  document.querySelector('output').textContent = JSON.stringify(seen);
"></iframe><output></output>"""


@pytest.fixture
def log(tmp_path):
    show, values = {"controller": "events", "action": "show"}, {"context": {"_MY_UID": 2}, "sql": EVENT[:-1] + "5"}
    lines = [line(n, request=f"r{n}", shape=EVENT, tags=show, enforced=n == 1, **values) for n in range(3)]
    lines += [line(n, verdict="allow", decided_by="cache", views=["my_events"], duration_ms=0.02) for n in range(3, 15)]
    lines += [line(15, shape=HOSTILE, reason=HOSTILE, sql=HOSTILE, tags={"route": HOSTILE}, policy=HOSTILE, dropped=4)]
    (tmp_path / "log").write_text("".join(lines) + line()[:30])
    return tmp_path / "log"


def test_figures(log):
    code, output, _ = blockaid("report", log, "--json", "--fail-on-violation")
    found = json.loads(output)
    assert code == 1
    assert [found[name] for name in ("decisions", "blocked", "enforced", "dropped", "cut_lines")] == [16, 4, 1, 4, 1]
    assert (found["hit_rate"], found["views"], found["decided_by"]["cache"]["median_ms"]) == (
        0.75,
        {"my_events": 12},
        0.02,
    )
    assert (found["violations"][0]["shape"], found["violations"][0]["routes"]) == (EVENT, {"events#show": 3})


def test_writes_probed_reads_and_undetermined_decisions_are_listed_apart(tmp_path):
    found, empty = ([{"view": "my_events", "table": "Events", "by": ["EId"], "found": count}] for count in (1, 0))
    lines = [
        line(shape="SELECT hidden", probes=empty),
        line(shape="update Events SET Title = ?"),
        line(shape="SELECT by_slug", verdict="undetermined"),
        line(shape="SELECT probed", verdict="allow", probes=found),
        line(shape="SELECT known", verdict="allow", probes=empty),
        line(shape="DELETE probed", verdict="allow", probes=found),
    ]
    (tmp_path / "log").write_text("".join(lines))
    output = blockaid("report", tmp_path / "log", "-o", tmp_path / "page")[1]
    assert "6 decisions, 2 violations, 1 of them writes, 1 undetermined, 1 needed a probe\n" in output
    sections = re.findall(r"(?s)<h2.*?>(.*?)</h2>(.*?)(?=<h2|$)", (tmp_path / "page").read_text())
    listed = {title: re.findall(r"<span>\s*<code>(.*?)<", text) for title, text in sections if "<details" in text}
    assert listed == {
        "Tables in the way": ["SELECT hidden", "update Events"],
        "Undetermined": ["SELECT by_slug"],
        "Reads that needed a probe": ["SELECT probed"],
    }
    figures = json.loads(blockaid("report", tmp_path / "log", "--json")[1])
    assert figures["probed_shapes"][0]["probes"] == {"my_events": 1}


def unseen(*tables):
    reason = f"nothing in this request shows that the rows it reads from {', '.join(tables)} are visible"
    return {"reason": reason, "shape": f"SELECT * FROM {', '.join(tables)}"}


@pytest.fixture
def requests_log(tmp_path):
    """Its requests interleave."""
    show, index = {"route": "issues#show", "controller": "overruled"}, {"controller": "issues", "action": "index"}
    password = {"reason": "no view shows users.password for the rows that it reads", "shape": "SELECT * FROM users"}
    lines = [
        line(request="opening", verdict="allow", decided_by="gate", shape="SET NAMES ?"),
        line(request="a", **unseen("sessions")),  # before the route is known
        line(request="b", tags=show, **unseen("issues", "users")),
        line(request="a", tags=show, verdict="allow"),
        line(request="c", tags=show, verdict="allow"),
        line(request="b", tags=show, **password),
        line(request="d", tags=show, verdict="undetermined"),
        line(request="e", tags=show, enforced=True, **password),
        line(request="f", tags=index, verdict="allow"),
    ]
    (tmp_path / "log").write_text("".join(lines))
    return tmp_path / "log"


def test_how_far_each_route_is_from_enforcement(requests_log):
    found = json.loads(blockaid("report", requests_log, "--json")[1])
    assert (found["passing_requests"], found["requests"]) == (2, 6)
    in_the_way = {"users": 2, "issues": 1, "sessions": 1}
    assert found["readiness"] == {
        "issues#show": {"requests": 5, "passing": 1, "undetermined": 1, "tables": in_the_way},
        "issues#index": {"requests": 1, "passing": 1, "undetermined": 0, "tables": {}},
    }


def test_violations_are_grouped_by_table_and_cause(requests_log, tmp_path):
    found = json.loads(blockaid("report", requests_log, "--json")[1])
    assert [(one["table"], one["requests"], one["requests_alone"], one["causes"]) for one in found["tables"]] == [
        ("users", 2, 1, {"columns": 2, "rows": 1}),
        ("sessions", 1, 1, {"rows": 1}),
        ("issues", 1, 0, {"rows": 1}),
    ]
    output = blockaid("report", requests_log, "-o", tmp_path / "page")[1].splitlines()
    assert output[1] == "Requests that pass: 2 of 6; routes that are ready: 1 of 2"
    assert output[3].split() == ["users", "2", "Hidden", "columns"]
    assert "leave them out of the query, with <code>defer()</code>" in (tmp_path / "page").read_text()


def test_the_where_of_a_wide_statement_shows(tmp_path):
    wide = f"SELECT {', '.join(f'`users`.`column_{n}`' for n in range(400))} FROM `users` WHERE `id` = "
    (tmp_path / "log").write_text(line(shape=f"{wide}?", sql=f"{wide}5"))
    text = page(report.Summary.of(LogReader(tmp_path / "log")), "log")
    assert "<code>WHERE id = ?</code>" in text
    assert "<pre>SELECT users.column_0, [399 more] FROM users WHERE id = 5</pre>" in text


def test_requests_are_not_held_to_the_end_of_the_log(tmp_path):
    count, counts = readiness.MAX_OPEN_REQUESTS + 10, readiness.Readiness()
    (tmp_path / "log").write_text("".join(line(request=f"r{n}") + line(request="long") for n in range(count)))
    for record in LogReader(tmp_path / "log"):
        counts.add(record, ["t"])
    assert counts.requests == 11
    counts.finish()
    assert counts.requests == count + 1


def test_times_are_in_utc(tmp_path):
    (tmp_path / "log").write_text(line(time="2026-03-02 14:44:07+05:30"))
    assert report.Summary.of(LogReader(tmp_path / "log")).first == "2026-03-02T09:14:07Z"


def test_with_a_policy_it_explains_and_lists_unused_views(log, tmp_path):
    output = tmp_path / "report.html"
    assert blockaid("report", log, "-o", output, "--policy", POLICY, "--schema", FOLDER / "schema.sql")[0] == 0
    assert "Nearest view: my_events" in output.read_text()
    assert "Views of this table: my_events." in output.read_text()
    assert "<td>fellow_attendees</td><td>0</td>" in output.read_text()


def test_an_empty_log_makes_a_page(tmp_path):
    (tmp_path / "log").touch()
    assert "no decisions" in page(report.Summary.of(LogReader(tmp_path / "log")), "log")


def test_the_timeline_widens_its_periods_to_fit(tmp_path):
    (tmp_path / "log").write_text(line(time="2026-03-02T09:14:07Z") + line(time="2026-03-04T09:14:07Z") * 2)
    text = page(report.Summary.of(LogReader(tmp_path / "log")), "log")
    assert "Decisions per hour (at most 2)" in text
    assert re.findall(r'<rect class="all" x="(.*?)"', text) == ["0.1", "48.1"]


def test_text_from_the_log_is_escaped(log):
    log.write_text(line(views=[HOSTILE], id=HOSTILE, **unseen(HOSTILE)) + log.read_text())
    text = page(report.Summary.of(LogReader(log)), HOSTILE)
    assert (text.count("<script"), text.count("<img")) == (1, 0)
    assert HOSTILE in html.unescape(text)


def test_the_log_is_never_overwritten(log):
    before = log.read_text()
    assert blockaid("report", log, "-o", log)[0] == 2
    assert log.read_text() == before


def test_every_table_is_bounded(tmp_path):
    count = bounds.MAX_GROUPS + 500
    with (tmp_path / "log").open("w") as file:
        for n in range(count):
            time = f"2026-03-02T09:{n // 60:02}:{n % 60:02}Z"
            file.write(line(n, time=time, request=f"r{n}", **unseen(f"t{n}"), tags={"route": f"r{n}"}, views=[f"v{n}"]))
    summary = report.Summary.of(LogReader(tmp_path / "log"))
    assert (len(summary.violations), summary.ungrouped) == (bounds.MAX_GROUPS, 500)
    for counts in (summary.routes, summary.blocked_routes, summary.views):
        assert (len(counts), counts.total()) == (bounds.MAX_NAMES + 1, count)
    assert len(summary.readiness.routes) == len(summary.readiness.stopped_by) == bounds.MAX_NAMES + 1
    assert (len(summary.timeline), sum(total for total, _ in summary.timeline.values())) == (42, count)


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed; `make test-all` obtains it")
def test_in_a_browser_sql_stays_text_and_the_filter_works(log, tmp_path):
    assert blockaid("report", log, "-o", tmp_path / "report.html")[0] == 0
    (tmp_path / "driver.html").write_text(DRIVER)
    command = [CHROMIUM, "--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    command += [
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", (tmp_path / "driver.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    assert json.loads(html.unescape(re.search("<output>(.*)</output>", dom)[1])) == {
        "before": ["Events", "(no table)", "events#show", HOSTILE],
        "after": ["Events", "SELECT Title", "FROM Events", "WHERE EId = ?", "events#show"],
        "overflows": False,
        "title": f"Blockaid report: {log}",
        "images": 0,
        "scripts": 1,
        "layout": "grid",
    }
