"""What `table_sortedness` predicts, beside what a real BRIN index reads."""

import subprocess

from bench.report import Report
from bench.tables import Tables
from harness import ROOT
from harness.layouts import LAYOUTS, create_layout, real_brin_reads

PAGES_PER_RANGE = 32
LOOK_UPS = 20


def compare(report: Report, tables: Tables, layout: str) -> None:
    db = tables.db
    sql = f"SELECT * FROM table_sortedness('layout', '{{v}}', %s, {PAGES_PER_RANGE})"
    exact, sampled = (db.records(sql, [is_exact])[0] for is_exact in [True, False])
    opclass = db.value(
        "SELECT typname || '_minmax_multi_ops' FROM layout JOIN pg_type "
        "ON oid = pg_typeof(v) LIMIT 1"
    )
    estimate = f"{sampled['brin_read_fraction']:.3f} ± {sampled['brin_read_error']:.3f}"
    plain, multi = (
        real_brin_reads(db, "layout", PAGES_PER_RANGE, LOOK_UPS, name) for name in ["", opclass]
    )
    cells = {
        "Layout": layout,
        "`pg_stats.correlation`": f"{exact['pg_correlation']:.3f}",
        "BRIN reads": f"{plain:.3f}",
        "Exact": f"{exact['brin_read_fraction']:.3f}",
        "Sampled": estimate if sampled["sampled"] else "read whole",
        "Advice": sampled["advice"].split(":")[0],
        "`minmax_multi` reads": f"{multi:.3f}",
    }
    report.row("brin", dict(cells))
    db.run("DROP TABLE layout")


def predictions(report: Report, tables: Tables) -> None:
    for layout in LAYOUTS:
        create_layout(tables.db, "layout", layout, tables.rows // 5)
        compare(report, tables, layout)
    subprocess.run([ROOT / "scripts/setup.sh", "flights"], check=True)
    tables.cluster.psql(
        "-f",
        "examples/demo/load_flights.sql",
        stdin=(ROOT / "target/flights/flights.csv").read_text(),
    )
    tables.db.run(
        "CREATE TABLE layout AS SELECT make_date(year, month, day) v, * FROM flights "
        "ORDER BY id; ANALYZE layout"
    )
    compare(report, tables, "dates of the 2013 New York flights")
