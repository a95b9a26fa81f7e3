"""Temp blocks, memory, growth with size, and how soon a cancel takes effect."""

import contextlib
import threading
import time

import psycopg

from bench.report import Report
from bench.tables import Tables, seconds, series

MB = 1 << 20


def passes(tables: Tables, call: str, rows: int, work_mem_kb: int, table: str = "") -> float:
    """Temp blocks read plus written, over the size of the keys."""
    with tables.connect() as db:
        db.set(work_mem=work_mem_kb)
        plan = db.analyze(f"SELECT {call} FROM {table or series(rows)}")
    return float(plan["Temp Read Blocks"] + plan["Temp Written Blocks"]) / (rows / 1024)


def blocks(report: Report, tables: Tables) -> None:
    for rows in [tables.rows, 10 * tables.rows]:
        worst = 0.0
        for work_mem_kb in [256, 1024, 4096] if rows == tables.rows else [256, 4096]:
            # Jitter of w places makes about N w / 6 inversions, and a share s of outliers N² s / 3.
            each = work_mem_kb * 1024 // 8 // 16
            outliers = f"CASE WHEN random() < {3 * each / rows} THEN {rows} * random() ELSE g END"
            for value in [f"g + {6 * each} * random()", outliers]:
                worst = max(worst, passes(tables, f"inversion_count({value})", rows, work_mem_kb))
        report.target(
            "blocks",
            f"N·M/16 inversions from jitter or outliers, 256kB to 4MB, {rows:,} rows, worst",
            worst,
            3.5,
        )
    for name, value, most in [
        ("random", "random()", 4.3),
        ("nearly sorted `bigint`", "g + (32 * random())::int8", 0.8),
    ]:
        table = tables.create("spilled", f"g AS id, {value} AS score")
        moved = passes(tables, "inversion_count(score ORDER BY id)", tables.rows, 4096, table)
        report.target("blocks", f"{name}, `ORDER BY id`, 4MB", moved, most)
        tables.db.run(f"DROP TABLE {table}")
    ratios = []
    for name, value in [
        ("random", "random()"),
        ("jitter", "g + 20000 * random()"),
        ("10 values", "floor(10 * random())"),
        ("reversed", "-g"),
    ]:
        exact, estimate = (
            passes(tables, f"{prefix}inversion_count({value})", tables.rows, 4096)
            for prefix in ["", "approx_"]
        )
        ratios.append(estimate / exact)
        if name == "random":
            report.target("blocks", "random, 4MB", exact, 7)
            report.target("blocks", "estimate of random, 4MB", estimate, 2.5)
    report.target(
        "blocks", "estimate's blocks over the exact count's, worst of four shapes", max(ratios), 1.1
    )


def growth_mb(tables: Tables, sql: str, **settings: object) -> float:
    """The peak growth of a new backend's private memory, polled every two milliseconds."""
    with tables.connect() as db:
        db.set(**settings)
        before = peak = db.memory()
        query = threading.Thread(target=db.run, args=[sql])
        query.start()
        while query.is_alive():
            peak = max(peak, db.memory())
            time.sleep(0.002)
    return (peak - before) / MB


def large(report: Report, tables: Tables) -> None:
    sql = f"SELECT inversion_count(score, id) FROM {tables.results()} GROUP BY id % 1000"
    growth = growth_mb(tables, sql, work_mem="4MB", hash_mem_multiplier=2, enable_sort="off")
    report.target("memory", "MB of growth, 1,000 hashed groups, 4MB", growth, 2 * 8 + 32)

    rows = 10 * tables.rows
    small, big = tables.results(), tables.create("large", "g AS id, random() AS score", rows)
    for call, work_mem in [
        ("inversion_count", 4),
        ("inversion_count", 256),
        ("approx_inversion_count", 4),
    ]:
        growth = growth_mb(tables, f"SELECT {call}(score) FROM {big}", work_mem=f"{work_mem}MB")
        report.target(
            "memory",
            f"MB of growth, `{call}`, {rows:,} rows, {work_mem}MB",
            growth,
            2 * work_mem + 16,
        )
    for name, sql, most in [
        ("time per row of `inversion_count`, 4MB", "SELECT inversion_count(score) FROM {}", 1.4),
        ("time of sampled `table_sortedness`", "SELECT table_sortedness('{}', '{{score}}')", 1.5),
    ]:
        few, many = seconds(
            *(tables.query(sql.format(table), work_mem="4MB") for table in [small, big])
        )
        report.target(
            "memory",
            f"{name}, {rows:,} rows over {tables.rows:,}",
            many / few / (10 if "per row" in name else 1),
            most,
        )
    tables.db.run(f"DROP TABLE {big}")


def cancel(report: Report, tables: Tables) -> None:
    """Times out at moments spread over each query."""
    table = tables.pairs()
    tables.db.run(f"""CREATE INDEX by_x ON {table} (x);
                      CREATE INDEX summarised ON {table} USING brin (x)""")
    aggregates = [
        "inversion_count(x)",
        "dominance_count(x, y)",
        "kendall_tau(x, y)",
        "sortedness(x)",
        "inversion_count(x ORDER BY y)",
        "inversion_sketch_agg(x, y)",
        "spearman_rho(x, y)",
        "roc_auc(y < 0.3, x)",
        "trend_test(x, y)",
        "inversion_count(x - y), count(*), max(x::numeric)",
    ]
    functions = [
        f"brin_advice('{table}', exact => true)",
        "brin_health('summarised')",
        "index_locality('by_x', exact => true)",
        "index_clustering('by_x')",
        "sortedness_report()",
    ]
    for call in aggregates + functions:
        sql, waits = f"SELECT {call}" + (f" FROM {table}" if call in aggregates else ""), [0.0]
        for work_mem in ["1GB", "4MB"]:
            (whole,) = seconds(tables.query(sql, work_mem=work_mem), rounds=1)
            for share in [0.3, 0.6, 0.85]:
                delay = max(share * whole, 0.01)
                with tables.connect() as db:
                    db.set(work_mem=work_mem, statement_timeout=round(1000 * delay))
                    start = time.perf_counter()
                    with contextlib.suppress(psycopg.errors.QueryCanceled):
                        db.run(sql)
                    waits.append(time.perf_counter() - start - delay)
        report.target("cancel", f"`{call}`", 1000 * max(waits), 200)
    tables.db.run("DROP INDEX by_x, summarised")
