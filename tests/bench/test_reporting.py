"""From samples to the published page."""

import json
import random

import numpy as np
import pytest

from bench import document, pages, results
from bench.report import Report, Target, table
from bench.run import BenchError
from bench.stats import Estimate, gap, over_items, pooled_percentile, ratio

TAKEN = {"date": "2026-01-01", "commit": "abc", "scale": 1, "hardware": "2 cores", "software": {"Python": "3.11"}}


def test_noise_that_a_round_shares_cancels_out():
    drift = [random.Random(round).uniform(1, 5) for round in range(30)]
    found = ratio([1.1 * noise for noise in drift], drift)
    assert (found.value, *found.interval) == pytest.approx((1.1, 1.1, 1.1))


def test_an_interval_covers_the_true_ratio_and_needs_enough_rounds():
    noise = random.Random(1)
    top, bottom = ([centre * noise.uniform(0.8, 1.2) for _ in range(200)] for centre in (2, 1))
    low, high = ratio(top, bottom).interval
    assert 1.8 < low < 2 < high < 2.2
    assert ratio(top[:3], bottom[:3]).interval is None


def test_a_percentile_is_as_unsure_as_its_rounds_differ():
    steady = pooled_percentile([range(101)] * 6, 95)
    assert (steady.value, *steady.interval) == (95, 95, 95)
    drifting = pooled_percentile([[level] * 100 for level in (1, 2, 3, 4, 5)], 50)
    assert (drifting.value, *drifting.interval) == (3, 1, 5)
    assert pooled_percentile([[1], [2, 3, 4, 5]], 50) == Estimate(3)


def test_pages_are_combined_after_each_has_its_ratio():
    tops, floors, bottoms = [[11], [102], [3]], [[10], [101], [2]], [[10], [100], [2]]
    assert over_items(tops, bottoms).value == pytest.approx(1.1)
    assert over_items(tops, bottoms, np.max).value == pytest.approx(1.5)
    assert gap(tops, floors, bottoms).value == pytest.approx(10)


@pytest.mark.parametrize(
    ("measured", "at_least", "verdict"),
    [
        (Estimate(2.0), False, "met"),
        (Estimate(2.01), False, "MISSED"),
        (Estimate(1.9), True, "MISSED"),
        (Estimate(1.9, (1.8, 2.1)), False, "met, within noise"),
        (Estimate(2.1, (1.9, 2.2)), False, "MISSED, within noise"),
        (Estimate(2.2, (2.1, 2.3)), False, "MISSED"),
    ],
)
def test_verdicts(measured, at_least, verdict):
    assert Target("", measured, 2, at_least=at_least).verdict == verdict


def test_a_name_stays_text_in_a_table():
    assert table(["Page"], [["a|b\n<!-- /bench --> *c*"]]).splitlines()[2] == r"| a\|b \<\!-- /bench --\> \*c\* |"


def test_merging_keeps_the_other_sections(tmp_path):
    file = tmp_path / "new/results.json"
    for name, value in (("one", 1), ("two", 0.123456789), ("one", 3)):
        results.merge(file, name, {"data": value})
    assert json.loads(file.read_text()) == {"one": {"data": 3}, "two": {"data": 0.12346}}
    file.write_text("{")
    with pytest.raises(BenchError, match="not a results file"):
        results.load(file)


def test_only_marked_blocks_are_rewritten(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Prose.\n<!-- bench:relay -->\nstale\n<!-- /bench -->\nMore prose.\n")
    reports = {"relay": Report([r"fresh \1"], [Target("Speed", Estimate(3), 2)])}
    document.write(page, {"relay": {"taken": TAKEN}}, reports)
    text = page.read_text()
    assert text.startswith("Prose.\n<!-- bench:relay -->\nfresh \\1\n<!-- /bench -->\nMore prose.\n")
    assert "MISSED" in text and "2 cores" in text
    document.write(page, {"relay": {"taken": TAKEN}}, reports)
    assert page.read_text() == text


@pytest.mark.parametrize(
    ("haproxy", "load", "fetch"), [(1.04, "met", "met"), (1.01, "MISSED", "met"), (0.99, "MISSED", "MISSED")]
)
def test_a_page_may_meet_its_targets_by_staying_near_haproxy(tmp_path, haproxy, load, fetch):
    fast = {"times": {r"$\bad$": {"modified": [1.0], "haproxy": [haproxy], "cached": [1.05]}}}
    slow = {"times": {r"$\bad$": {"modified": [2.0], "cold": [10.0]}}}
    slow["farm"] = {r"$\bad$": {"cold": [(9, 4, 8.0)], "no cache": [(9, 7, 6.0)]}}
    report = pages.report("Shop", {"load": fast, "fetch": fast, "slow fetch": slow}, tmp_path / "shop.png")
    assert [target.verdict for target in report.targets] == [load, "met", fetch, "MISSED", "met"]
    assert report.targets[3].measured.value == 5
    assert report.paragraphs[-1].endswith("| 9 | 4 | 8,000 | 7 | 6,000 |")
    assert (tmp_path / "shop.png").read_bytes().startswith(b"\x89PNG")
