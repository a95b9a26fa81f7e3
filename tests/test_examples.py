"""The queries in examples/, and the demos. test_dashboards.py has the monitoring files."""

import csv
import re
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.heavy

LATE_EVENTS = (ROOT / "examples/late_events.sql").read_text()


def records(cluster, database, path):
    return list(csv.DictReader(cluster.psql("-d", database, "--csv", "-f", path).splitlines()))


def late_events(db, rows):
    """The figures of late_events.sql for a table of (source, happened, received), in minutes."""
    db.run(f"""CREATE TABLE events AS
               SELECT source, to_timestamp(60 * h) happened_at, to_timestamp(60 * r) received_at
               FROM ({rows}) t (source, h, r)""")
    query = "WITH " + LATE_EVENTS[LATE_EVENTS.index("measured AS (") : LATE_EVENTS.index("COMMIT")]
    return {(source, time.hour): tuple(rest) for time, source, *rest in db.rows(query)}


def test_every_file_is_covered():
    tests = "".join(
        (ROOT / f"tests/test_{name}.py").read_text()
        for name in ["examples", "dashboards", "search_path"]
    )
    files = [path.name for path in (ROOT / "examples").iterdir() if path.is_file()]
    assert not [name for name in files if f"examples/{name}" not in tests]


def test_ranking_stability(cluster, database):
    rows = records(cluster, database, "examples/ranking_stability.sql")
    rows = [{name: float(value) for name, value in row.items()} for row in rows]
    assert [(row["run"], row["items"]) for row in rows] == [(run, 500) for run in range(2, 6)]
    for row in rows:
        assert row["swapped_pairs"] > 0
        untied = 1 - 2 * row["swapped_pairs"] / (500 * 499 / 2)
        assert row["stability"] == pytest.approx(untied, abs=0.005)


def test_late_events_on_its_own_rows(cluster, database):
    rows = records(cluster, database, "examples/late_events.sql")
    hours = {(row["metric"], int(row["time"][11:13])): row for row in rows}
    late = {key for key, row in hours.items() if int(row["late_rows"])}
    assert late == {("batch", 7), *(("mobile", hour) for hour in range(7))}
    assert float(hours["batch", 7]["late_percent"]) == 100
    assert (hours["mobile", 1]["median_lateness"], hours["mobile", 1]["p99_lateness"]) == (
        "0",
        "80",
    )


def test_an_event_dated_next_year_makes_no_other_late(db):
    hours = late_events(
        db, "SELECT 'a', m + 525600 * (m = 5)::int, m FROM generate_series(0, 99) m"
    )
    assert hours == {("a", 0): (0, 0, 0, 0, 0, 0), ("a", 1): (0, 0, 0, 0, 0, 0)}


def add_events(db, *hours_from_now):
    db.run("CREATE TABLE IF NOT EXISTS events (arrived_at timestamptz, happened_at timestamptz)")
    for hours in hours_from_now:
        db.run("INSERT INTO events VALUES (now() + %s * interval '1 hour', now())", [hours])


@pytest.mark.parametrize("first", ["examples/rollup.sql", "tests/data/rollup-0.2.0.sql"])
def test_a_row_dated_next_year_does_not_stop_the_rollup(cluster, database, db, first):
    add_events(db, -9, 9000)
    db.run("INSERT INTO events VALUES ('infinity', now())")
    cluster.psql("-d", database, "-f", first)
    db.run("CALL store_hourly_disorder(); CREATE VIEW mine AS TABLE daily_disorder")
    db.run("DELETE FROM events WHERE arrived_at < now()")
    cluster.psql("-d", database, "-f", "examples/rollup.sql")
    for stored, hours in enumerate([-5, -2, 0], 2):
        add_events(db, hours)
        db.run("CALL store_hourly_disorder()")
        assert db.value("SELECT sum(row_count) FROM mine") == stored


def test_an_hour_of_nulls_does_not_stop_the_rollup(cluster, database, db):
    add_events(db, -2)
    db.run("INSERT INTO events VALUES (now() - interval '5 hours', NULL)")
    cluster.psql("-d", database, "-f", "examples/rollup.sql")
    db.run("CALL store_hourly_disorder()")
    assert db.value("SELECT sum(row_count) FROM daily_disorder") == 1


@pytest.mark.parametrize(
    "path, state, error",
    [
        ("examples/rollup.sql", "SELECT", '"events" does not exist'),
        ("examples/rollup.sql", "CREATE TABLE events (arrived_at date)", "happened_at"),
        ("examples/history.sql", "DROP EXTENSION inversions", "CREATE EXTENSION"),
    ],
)
def test_a_file_that_fails_installs_nothing(cluster, database, db, path, state, error):
    db.run(state)
    objects = "SELECT (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_proc)"
    before = db.row(objects)
    command = cluster.client("psql", "-X", "-d", database, "-f", path)
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert db.row(objects) == before
    assert done.returncode and error in done.stderr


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
    assert output.index("limit_walk") < output.index("sortedness_report")
    before, after = (
        sum(map(int, re.findall(r"(?:hit|read)=(\d+)", line)))
        for line in re.findall(r"^ Limit .*\n +Buffers: (.*)", output, re.MULTILINE)
    )
    assert after < before / 50


def test_make_demo_flights():
    assert "19006160160" in subprocess.check_output(
        ["make", "-s", "demo-flights"], cwd=ROOT, text=True
    )
