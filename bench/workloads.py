"""Follows the advice on generated databases, and times it on a large one.

BENCH_ONLY is a regular expression that picks databases, and BENCH_SEED makes other ones.
BENCH_FOLLOW=advice or BENCH_FOLLOW=report follows only that.
"""

import collections
import contextlib
import os
import re
import statistics
from collections.abc import Iterator

from bench.report import Report
from bench.resources import growth_mb
from bench.tables import Tables, seconds
from harness import Session, trials, workloads
from harness.workloads import Workload


@contextlib.contextmanager
def database(tables: Tables, w: Workload, name: str, template: str) -> Iterator[Session]:
    """The report covers a whole database, so each trial has one of its own."""
    tables.db.run(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
    with tables.cluster.connect(name) as db:
        db.set(jit="off", synchronize_seqscans="off", max_parallel_workers_per_gather=0)
        db.set(**{"inversions.progress_after": -1}, **w.settings)
        yield db


def try_workload(tables: Tables, w: Workload, follow: str) -> list[trials.Trial]:
    found, planted = [], []
    with database(tables, w, "workload", "template0") as db:
        db.run("CREATE EXTENSION inversions")
        w.create(db)
    if "advice" in follow:
        if w.problems:
            with database(tables, w, "cured", "workload") as db:
                planted = trials.follow_cure(db, w)
        with database(tables, w, "advised", "workload") as db:
            found.append(trials.follow_advice(db, w, planted))
    if "report" in follow:
        with database(tables, w, "reported", "workload") as db:
            found.append(trials.follow_report(db, w))
    for name in ["cured", "advised", "reported", "workload"]:
        tables.db.run(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
    return found


def accuracy(report: Report, tables: Tables) -> None:
    only, seed = os.environ.get("BENCH_ONLY", ""), int(os.environ.get("BENCH_SEED", "0"))
    follow = os.environ.get("BENCH_FOLLOW", "advice report")
    chosen = [workloads.generate(it, seed) for it in workloads.RECIPES if re.search(only, it)]
    failures: collections.Counter[str] = collections.Counter()
    cured, errors = 0, []
    for w in chosen:
        for trial in try_workload(tables, w, follow):
            cured += trial.cured
            errors += trial.errors
            for kind, line in trial.failures:
                failures[kind] += 1
                print(f"FAILED {line}", flush=True)

    def target(measure: str, value: float, **bound: float) -> None:
        report.target("workloads", measure, value, **bound)

    planted = sum(len(w.problems) for w in chosen)
    target("databases", len(chosen))
    if "advice" in follow:
        target("planted problems", planted)
        if planted:
            measure = "share found, and cured to within twice the pages of the planted cure"
            target(measure, cured / planted, least=0.95)
        target("workloads that read more after every step", failures["worse"], most=0)
        measure = "queries over 1.2 times worse that `hurts` did not name"
        target(measure, failures["unnamed hurt"], most=0)
        if errors:
            near = sum(error <= 0.25 for error in errors) / len(errors)
            target("`pages_after`: share within 25% of the real figure", near, least=0.9)
            target("`pages_after`: median relative error", statistics.median(errors))
        target("healthy databases that get a step", failures["needless"], most=0)
        target("databases that get a step on a second call", failures["second call"], most=0)
    if "report" in follow:
        target("workloads that read more after the report", failures["report worse"], most=0)
    target("HOT updates ended without a warning", failures["lost HOT"], most=0)
    target("calls or advised statements that fail", failures["error"], most=0)


def orders(tables: Tables, rows: int) -> list[str]:
    """Makes the table `orders`, and returns twenty queries on it."""
    columns = f"""g AS id, (2000 * random())::int AS tenant, g + (500 * random())::int8 AS at,
                  (g * 100 / {rows})::int AS batch, random() AS total"""
    indexes = "CREATE INDEX ON orders (id); CREATE INDEX ON orders (tenant)"
    tables.create("orders", columns, rows, indexes)
    shapes = [
        *[f"sum(total) FROM orders WHERE tenant = {100 * it + 7}" for it in range(8)],
        *[f"* FROM orders WHERE id = {rows * it // 5}" for it in range(1, 5)],
        *[
            f"avg(total) FROM orders WHERE {column} BETWEEN {start} AND {start + rows // 500}"
            for column in ["id", "at"]
            for start in [rows // 3, rows // 2]
        ],
        "* FROM orders WHERE batch = 60 ORDER BY id LIMIT 20",
        "max(id) FROM orders WHERE batch = 70",
        "* FROM orders ORDER BY id DESC LIMIT 50",
        "batch, sum(total) FROM orders GROUP BY batch",
    ]
    return [f"SELECT {shape}" for shape in shapes]


def locality(query: str) -> str:
    return f"SELECT * FROM query_locality($${query}$$)"


def advice(queries: list[str]) -> str:
    return f"SELECT * FROM query_advice(ARRAY[{', '.join(f'$${it}$$' for it in queries)}])"


def times(report: Report, tables: Tables, queries: list[str]) -> None:
    db, rows = tables.db, tables.rows
    for name, query in {
        "a filtered sequential scan": f"SELECT sum(total) FROM orders WHERE at < {rows // 100}",
        "a scan that returns every row": "SELECT sum(total) FROM orders",
        "scattered rows": "SELECT sum(total) FROM orders WHERE tenant < 100",
        "a walk": "SELECT * FROM orders WHERE batch = 95 ORDER BY id LIMIT 20",
    }.items():
        explained, ours = seconds(
            tables.query(f"EXPLAIN ANALYZE {query}"), tables.query(locality(query))
        )
        measure = f"`query_locality` over `EXPLAIN ANALYZE`: {name}, {explained:.1f} s"
        report.target("workload-cost", measure, ours / explained, 2)

    def run_and_cluster() -> None:
        for query in queries:
            db.run(query)
        db.run("BEGIN; CLUSTER orders USING orders_tenant_idx; ROLLBACK")

    ours, theirs = seconds(tables.query(advice(queries)), run_and_cluster)
    measure = f"`query_advice`, 20 queries on {rows:,} rows, over running them and one `CLUSTER`"
    report.target("workload-cost", measure, ours / theirs, 0.5)


def cost(report: Report, tables: Tables) -> None:
    for rows in [tables.rows, 10 * tables.rows]:
        queries = orders(tables, rows)
        if rows == tables.rows:
            times(report, tables, queries)
        pages = tables.db.value("SELECT relpages FROM pg_class WHERE oid = 'orders'::regclass")
        # work_mem for the query and again for us, 16 bytes a page, and 8MB for a new backend.
        most = round(2 * 4 + 16 * pages / 2**20 + 8)
        for name, sql in [
            ("query_locality", locality("SELECT sum(total) FROM orders WHERE tenant < 100")),
            ("query_advice", advice(queries)),
        ]:
            growth = growth_mb(tables, sql, work_mem="4MB")
            measure = f"MB of growth, `{name}`, {rows:,} rows, 4MB"
            report.target("workload-cost", measure, growth, most)
        tables.db.run("DROP TABLE orders")
