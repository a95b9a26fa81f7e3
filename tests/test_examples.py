"""The queries in examples/, and the demos. test_dashboards.py has the monitoring files."""

import re
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.heavy

LATE_EVENTS = (ROOT / "examples/late_events.sql").read_text()


def late_events(db, rows):
    """The figures of late_events.sql for a table of (source, happened, received), in minutes."""
    db.run(f"""CREATE TABLE events AS
               SELECT source, to_timestamp(60 * h) happened_at, to_timestamp(60 * r) received_at
               FROM ({rows}) t (source, h, r)""")
    query = "WITH " + LATE_EVENTS[LATE_EVENTS.index("measured AS (") :]
    return {(source, time.hour): tuple(rest) for time, source, *rest in db.rows(query)}


def test_every_file_is_covered():
    tests = "".join(
        (ROOT / f"tests/test_{name}.py").read_text()
        for name in ["examples", "dashboards", "sketch"]
    )
    files = [path.name for path in (ROOT / "examples").iterdir() if path.is_file()]
    assert not [name for name in files if f"examples/{name}" not in tests]


def test_ranking_stability(db):
    rows = db.records((ROOT / "examples/ranking_stability.sql").read_text())
    assert [(row["run"], row["items"]) for row in rows] == [(run, 500) for run in range(2, 6)]
    for row in rows:
        assert row["swapped_pairs"] > 0
        untied = 1 - 2 * row["swapped_pairs"] / (500 * 499 / 2)
        assert float(row["stability"]) == pytest.approx(untied, abs=0.005)


def test_late_events_on_its_own_rows(db):
    hours = {(row["metric"], row["time"].hour): row for row in db.records(LATE_EVENTS)}
    late = {key for key, row in hours.items() if row["late_rows"]}
    assert late == {("batch", 7), *(("mobile", hour) for hour in range(7))}
    assert hours["batch", 7]["late_percent"] == 100
    assert (hours["mobile", 1]["median_lateness"], hours["mobile", 1]["p99_lateness"]) == (0, 80)


def test_an_hour_that_arrives_six_hours_late_in_order(db):
    hours = late_events(
        db, "SELECT 'a', m, m + 360 * (m / 60 = 1)::int FROM generate_series(0, 419) m"
    )
    # Minutes 60 to 119 arrive after minute 419, so they are 300 to 359 minutes late.
    assert hours.pop(("a", 7)) == (60, 100, 329 * 60, 359 * 60, 359 * 60, 360 * 60)
    assert set(hours.values()) == {(0, 0, 0, 0, 0, 0)}


def test_other_sources_ties_and_nulls_make_no_event_late(db):
    hours = late_events(
        db, "VALUES ('a', 400, 400), ('b', 9, 401), ('b', 8, 401), ('b', NULL, 402), ('b', 10, 403)"
    )
    assert hours == {("a", 6): (0, 0, 0, 0, 0, 0), ("b", 6): (0, 0, 0, 0, 0, 393 * 60)}


def test_make_demo(cluster, demo):
    with cluster.connect(demo) as db:
        db.run("SET inversions.rewrite_order_by = off")
        count = db.value("SELECT inversion_count(score ORDER BY id) FROM results")
    output = subprocess.check_output(["make", "-s", "demo"], cwd=ROOT, text=True)
    assert re.search(
        rf"SELECT inversion_count\(score ORDER BY id\) FROM results;\D+{count}\n", output
    )
    assert "minmax_multi" in output


def test_make_demo_flights():
    assert "19006160160" in subprocess.check_output(
        ["make", "-s", "demo-flights"], cwd=ROOT, text=True
    )
