"""Each file in examples/, on the demo's tables."""

import re
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.heavy

# How each line of a file's output starts.
EXPECTED = {
    "brin_candidates.sql": [
        "results|id|1.00|0.02|Sorted",
        "results|score|1.00|0.02|Sorted",
        "readings|id|1.00|0.04|Sorted",
        "readings|serial_no|-0.07|0.22|Clustered but not sorted",
    ],
    "brin_decay.sql": ["readings_taken_at|taken_at|1.00|0.4"],
    "history.sql": [],
    "late_events.sql": [
        "2026-01-05 00:00:00+00|mobile|70|1.9|70",
        "2026-01-05 00:00:00+00|web|0|0.0|0",
        "2026-01-05 01:00:00+00|mobile|71|2.0|142",
        "2026-01-05 01:00:00+00|web|0|0.0|0",
    ],
    "ranking_stability.sql": ["2|500|", "3|500|", "4|500|", "5|500|"],
    "recluster_candidates.sql": ["readings|readings_sensor|f|0|"],
}


def test_every_file_is_covered():
    assert sorted(path.name for path in (ROOT / "examples").glob("*.sql")) == sorted(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_output(cluster, demo, database, name):
    lines = cluster.psql("-d", demo, "-At", "-f", f"examples/{name}").splitlines()
    assert len(lines) == len(EXPECTED[name]), lines
    assert [
        line[: len(start)] for line, start in zip(lines, EXPECTED[name], strict=True)
    ] == EXPECTED[name]
    cluster.psql("-d", database, "-f", f"examples/{name}")


def test_the_alert_fires_when_a_column_decays(cluster, database, db):
    db.run(
        "CREATE TABLE t AS SELECT generate_series(1, 300000) v; CREATE INDEX ON t USING brin (v)"
    )
    assert cluster.psql("-d", database, "-At", "-f", "examples/history.sql") == ""
    db.run("DELETE FROM t WHERE v % 1000 = 0")
    db.run("VACUUM t")
    db.run("INSERT INTO t SELECT 300000 * random() FROM generate_series(1, 300)")
    assert re.match(
        r"public\.t\|v\|.*minmax_multi",
        cluster.psql("-d", database, "-At", "-f", "examples/history.sql"),
    )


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
