"""`blockaid report`: its figures, its bounds, and the page in a browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.authoring.report import summary as report
from blockaid.authoring.report.page import page
from tests.support.calendar import FOLDER, POLICY
from tests.support.command import blockaid
from tests.support.logs import line

EVENT = "SELECT Title FROM Events WHERE EId = ?"
HOSTILE = '</code></pre></title><script>document.title="run"</script><img src=x onerror="document.title=1">&amp;'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Types into the page's filter, then copies what a reader would see to where --dump-dom shows it.
DRIVER = """<!doctype html><iframe src="report.html" width="1000" onload="
  const page = this.contentDocument, filter = page.querySelector('input');
  const shown = () => [...page.querySelectorAll('summary code')].filter(c => c.offsetHeight).map(c => c.textContent);
  const seen = {before: shown(), title: page.title, images: page.images.length, scripts: page.scripts.length};
  filter.value = 'EVENTS#show';
  filter.dispatchEvent(new Event('input'));
  seen.after = shown();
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
    assert output.endswith("6 decisions, 2 violations, 1 of them writes, 1 undetermined, 1 needed a probe\n")
    sections = (part.partition("</h2>") for part in (tmp_path / "page").read_text().split("<h2>")[1:])
    listed = {title: re.findall(r"</b>\s*<code>(.*?)<", text) for title, _, text in sections if "<details" in text}
    assert listed == {
        "Read violations": ["SELECT hidden"],
        "Write violations": ["update Events SET Title = ?"],
        "Undetermined": ["SELECT by_slug"],
        "Reads that needed a probe": ["SELECT probed"],
    }
    figures = json.loads(blockaid("report", tmp_path / "log", "--json")[1])
    assert figures["probed_shapes"][0]["probes"] == {"my_events": 1}


def test_times_are_in_utc(tmp_path):
    (tmp_path / "log").write_text(line(time="2026-03-02 14:44:07+05:30"))
    assert report.Summary.of(LogReader(tmp_path / "log")).first == "2026-03-02T09:14:07Z"


def test_with_a_policy_it_explains_and_lists_unused_views(log, tmp_path):
    output = tmp_path / "report.html"
    assert blockaid("report", log, "-o", output, "--policy", POLICY, "--schema", FOLDER / "schema.sql")[0] == 0
    assert "Nearest view: my_events" in output.read_text()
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
    text = page(report.Summary.of(LogReader(log)), HOSTILE, [HOSTILE])
    assert (text.count("<script"), text.count("<img")) == (1, 0)
    assert HOSTILE in html.unescape(text)


def test_the_log_is_never_overwritten(log):
    before = log.read_text()
    assert blockaid("report", log, "-o", log)[0] == 2
    assert log.read_text() == before


def test_every_table_is_bounded(tmp_path):
    count = report.MAX_GROUPS + 500
    with (tmp_path / "log").open("w") as file:
        for n in range(count):
            time = f"2026-03-02T09:{n // 60:02}:{n % 60:02}Z"
            file.write(line(n, time=time, shape=f"SELECT c{n}", tags={"route": f"r{n}"}, views=[f"v{n}"]))
    summary = report.Summary.of(LogReader(tmp_path / "log"))
    assert (len(summary.violations), summary.ungrouped) == (report.MAX_GROUPS, 500)
    for counts in (summary.routes, summary.blocked_routes, summary.views):
        assert (len(counts), counts.total()) == (report.MAX_NAMES + 1, count)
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
        "before": [EVENT, HOSTILE],
        "after": [EVENT],
        "title": f"Blockaid report: {log}",
        "images": 0,
        "scripts": 1,
        "layout": "grid",
    }
