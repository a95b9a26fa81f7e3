"""`ORDER BY`, in the ways that people write it."""

import functools
import statistics

from bench.report import Report
from bench.tables import AMPLE, DEFAULT, Tables, seconds

MAIN = "inversion_count(score ORDER BY id)"
NEAR = "timestamptz '2026-01-01' + (g + 1000 * random()) * interval '1 s'"


def keyed(tables: Tables, name: str, key: str) -> str:
    return tables.create(name, f"g AS id, random() AS score, {key} AS k")


def over_sum(report: Report, tables: Tables) -> None:
    table = tables.results()
    tables.db.run(f"CREATE OR REPLACE VIEW viewed AS TABLE {table}")
    near, shuffled = keyed(tables, "near", NEAR), keyed(tables, "shuffled", "random()")
    by_k, parallel = "inversion_count(score ORDER BY k)", {"max_parallel_workers_per_gather": 2}
    cases: list[tuple[str, str, str, dict[str, object], float | None]] = [
        ("`ORDER BY id`", MAIN, table, {}, 0.8),
        ("the same through a view", MAIN, "viewed", {}, 0.8),
        ("the same with both plans parallel", MAIN, table, {**parallel}, 1.5),
        ("the same with a `WHERE` that keeps 90%", MAIN, f"{table} WHERE score > 0.1", {}, 0.8),
        ("`ORDER BY id DESC`", MAIN.replace("id)", "id DESC)"), table, {}, 1),
        ("`ORDER BY` a nearly sorted timestamp", by_k, near, {}, 1.4),
        ("`ORDER BY` that and `id`", by_k.replace("k)", "k, id)"), near, {}, 2),
        ("`ORDER BY` that, at 4MB", by_k, near, {"work_mem": DEFAULT}, None),
        ("`ORDER BY` a random key", by_k, shuffled, {}, 1.7),
        ("`ORDER BY` a random key, at 4MB", by_k, shuffled, {"work_mem": DEFAULT}, None),
    ]
    for name, call, source, settings, most in cases:
        both = [f"SELECT {it} FROM {source}" for it in ["sum(score)", call]]
        queries = (tables.query(sql, **{"work_mem": AMPLE, **settings}) for sql in both)
        base, ours = seconds(*queries, rounds=7)
        report.target("ordered", name, ours / base, most)


def first_query(report: Report, tables: Tables) -> None:
    sql, ratios = f"SELECT {MAIN} FROM {tables.results()}", []
    for _ in range(7):
        with tables.cluster.connect() as db:
            db.set(work_mem=AMPLE, max_parallel_workers_per_gather=0, jit="off")
            first, second = seconds(*[functools.partial(db.run, sql)] * 2, rounds=1)
        ratios.append(first / second)
    report.target(
        "queries", "a connection's first query, over its second", statistics.median(ratios), 1.3
    )

    tables.db.run("CREATE TABLE IF NOT EXISTS unrelated (a int, b int)")
    loop = """DO $$ BEGIN FOR i IN 1..5000 LOOP
              EXECUTE 'EXPLAIN SELECT a, sum(b) FROM unrelated GROUP BY a'; END LOOP; END $$"""
    with tables.cluster.connect() as bare, tables.cluster.connect() as loaded:
        loaded.run("LOAD 'inversions'")
        without, with_it = seconds(lambda: bare.run(loop), lambda: loaded.run(loop), rounds=15)
    report.target(
        "queries", "planning an unrelated query, over without the library", with_it / without, 1.05
    )


def over_postgres(report: Report, tables: Tables) -> None:
    """The rewrite beside PostgreSQL's own sort, where that sort is at its best."""
    rows = tables.rows // 5
    columns = """g AS id, random() AS score, g / 4 AS grp, md5(g::text)::uuid AS u,
                 'ORD-2024-' || lpad(g::text, 9, '0') AS code, md5(g::text) AS hash"""
    table = tables.create("orders", columns, rows)
    for name, sql in [
        ("a `text` key that is in order", "SELECT {}(score ORDER BY code) FROM {}"),
        ("a random `text` key", "SELECT {}(score ORDER BY hash) FROM {}"),
        (
            "a `uuid` key in groups of four",
            "SELECT sum(c) FROM (SELECT {}(score ORDER BY u) c FROM {} GROUP BY grp) grouped",
        ),
        ("`id`", "SELECT {}(score ORDER BY id) FROM {}"),
    ]:
        ours = sql.format("inversion_count", table)
        base, on, off = seconds(
            tables.query(sql.format("count", table), work_mem=AMPLE),
            tables.query(ours, work_mem=AMPLE),
            tables.query(ours, work_mem=AMPLE, **{"inversions.rewrite_order_by": "off"}),
        )
        report.target("queries", f"by {name}, with the rewrite over without", on / off, 1.1)
        report.target("queries", "the same over `count` with that `ORDER BY`", on / base)
    tables.db.run(f"DROP TABLE {table}")


def estimates(report: Report, tables: Tables) -> None:
    shuffled, texts = keyed(tables, "shuffled", "random()"), keyed(tables, "texts", "md5(g::text)")
    for name, arguments, table, work_mem, most in [
        ("`ORDER BY` a random key, 4MB", "score ORDER BY k", shuffled, DEFAULT, 0.6),
        ("`text` values, 4MB", "k ORDER BY id", texts, DEFAULT, 0.6),
        ("`ORDER BY id`, 4MB", "score ORDER BY id", shuffled, DEFAULT, None),
        ("`ORDER BY id`, 1GB", "score ORDER BY id", shuffled, AMPLE, None),
    ]:
        both = [f"SELECT {it}inversion_count({arguments}) FROM {table}" for it in ["", "approx_"]]
        exact, estimate = seconds(*(tables.query(sql, work_mem=work_mem) for sql in both))
        report.target("estimates", name, estimate / exact, most)
    tables.db.run(f"DROP TABLE {texts}")

    tables.db.run("""CREATE UNLOGGED TABLE covered AS SELECT i % 100 g, i k, random() v,
                     repeat('x', 200) pad FROM generate_series(1, 1000000) i ORDER BY random();
                     CREATE INDEX ON covered (g, k) INCLUDE (v)""")
    tables.db.run("VACUUM ANALYZE covered")
    both = [f"SELECT {it}inversion_count(v, k) FROM covered" for it in ["", "approx_"]]
    exact, estimate = seconds(*(tables.query(sql, work_mem=DEFAULT) for sql in both), rounds=9)
    report.target("estimates", "a million rows of an index-only scan, 4MB", estimate / exact, 1.1)
    tables.db.run("DROP TABLE covered")
