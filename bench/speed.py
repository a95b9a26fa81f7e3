"""Whole queries, each beside the nearest built-in one."""

import functools

import numpy
from scipy import stats

from bench import core
from bench.report import Report
from bench.tables import AMPLE, DEFAULT, SHAPES, Tables, seconds


def scan(report: Report, tables: Tables) -> None:
    worst = {AMPLE: 0.0, DEFAULT: 0.0}
    for shape in SHAPES:
        table = tables.results(shape)
        calls = [
            (call, work_mem)
            for call in ["inversion_count", "approx_inversion_count"]
            for work_mem in worst
        ]
        queries = [
            tables.query(f"SELECT {call}(score) FROM {table}", work_mem=work_mem)
            for call, work_mem in calls
        ]
        base, *times = seconds(
            tables.query(f"SELECT sum(score) FROM {table}"),
            *queries,
            rounds=7,
        )
        titles = [f"{kind}, {work_mem}" for kind in ["Exact", "Estimate"] for work_mem in worst]
        report.row(
            "scan",
            {"Shape": shape}
            | {title: f"{time / base:.2f}" for title, time in zip(titles, times, strict=True)},
        )
        worst = {
            work_mem: max(ratio, time / base)
            for (work_mem, ratio), time in zip(worst.items(), times, strict=False)
        }
        if shape != "random":
            tables.db.run(f"DROP TABLE {table}")
    for work_mem, most in [(AMPLE, 1.35), (DEFAULT, 1.8)]:
        report.target(
            "queries",
            f"`inversion_count(score)` over `sum(score)`, worst shape, {work_mem}",
            worst[work_mem],
            most,
        )
    table = tables.results()
    others = [
        "sum(score)",
        "inversion_count(score)",
        "sortedness(score)",
        "dominance_count(score, score)",
    ]
    base, count, full, red_blue = seconds(
        *(tables.query(f"SELECT {call} FROM {table}") for call in others)
    )
    report.target(
        "queries", "`sortedness(score)` over `inversion_count(score)`, 4MB", full / count, 4
    )
    report.target(
        "queries", "`dominance_count(score, score)` over `sum(score)`, 4MB", red_blue / base
    )


@functools.cache
def scipy_seconds(rows: int) -> float:
    x, y = numpy.random.default_rng(1).random((2, rows))
    return seconds(lambda: stats.kendalltau(x, y))[0]


def kendall(report: Report, tables: Tables) -> None:
    tau, corr = (f"SELECT {call}(x, y) FROM {tables.pairs()}" for call in ["kendall_tau", "corr"])
    # The other way to be parallel: with no combine function, workers send every row to the leader.
    tables.db.run("""CREATE OR REPLACE AGGREGATE gathered_tau(anyelement, "any")
        (SFUNC = inversions_add_xy, STYPE = internal, FINALFUNC = inversions_tau,
        PARALLEL = SAFE)""")
    for work_mem, most in [(AMPLE, 1.2), (DEFAULT, 3.5)]:
        base, serial, parallel, gathered = seconds(
            tables.query(corr),
            tables.query(tau, work_mem=work_mem),
            tables.query(tau, work_mem=work_mem, max_parallel_workers_per_gather=2),
            tables.query(
                tau.replace("kendall", "gathered"),
                work_mem=work_mem,
                max_parallel_workers_per_gather=2,
                parallel_tuple_cost=0,
            ),
            rounds=5,
        )
        report.target(
            "queries", f"`kendall_tau(x, y)` over `corr(x, y)`, {work_mem}", serial / base, most
        )
        if work_mem == DEFAULT:
            report.target(
                "queries", "the same with a parallel plan, over without", parallel / serial, 1
            )
        report.target(
            "queries", "the same if workers sent rows instead of states", gathered / serial
        )
        if work_mem == AMPLE:
            report.target(
                "queries",
                "times as fast as SciPy on arrays, in one process",
                scipy_seconds(tables.rows) / serial,
                least=3,
            )


def types(report: Report, tables: Tables) -> None:
    columns = {
        "unique `text`": "md5(g::text)",
        "unique `text` with a common prefix": "'https://example.org/' || md5(g::text)",
        "`text` that is unique but for 1%": "CASE WHEN g % 100 = 0 THEN '' ELSE md5(g::text) END",
    }
    table = tables.create(
        "ranked", ", ".join(f"{value} AS c{at}" for at, value in enumerate(columns.values()))
    )
    for at, name in enumerate(columns):
        for work_mem in [AMPLE, DEFAULT]:
            queries = [
                f"SELECT {call} c{at}) FROM {table}"
                for call in ["count(DISTINCT", "inversion_count("]
            ]
            base, ours = seconds(
                *(tables.query(sql, work_mem=work_mem) for sql in queries), rounds=1
            )
            report.target(
                "types", f"{name}, over `count(DISTINCT value)`, {work_mem}", ours / base, 1.5
            )
    tables.db.run(f"DROP TABLE {table}")


def groups(report: Report, tables: Tables) -> None:
    table = tables.create(
        "tens", f"(g % {tables.rows // 10})::int AS grp, random() AS x, random() AS y"
    )
    for work_mem in [AMPLE, DEFAULT]:
        sql = f"SELECT sum(c) FROM (SELECT {{}}(x, y) c FROM {table} GROUP BY grp) grouped"
        calls = ["corr", "inversion_count", "kendall_tau"]
        base, *ours = seconds(
            *(tables.query(sql.format(call), work_mem=work_mem) for call in calls)
        )
        for call, time in zip(calls[1:], ours, strict=True):
            report.target(
                "queries",
                f"`{call}` on groups of ten rows, over `corr`, {work_mem}",
                time / base,
                2,
            )
    tables.db.run(f"DROP TABLE {table}")


def windows(report: Report, tables: Tables) -> None:
    for size in [1000, 100_000]:
        sql = (
            f"SELECT max(c) FROM (SELECT {{}} OVER (ORDER BY id ROWS {size - 1} PRECEDING) c "
            f"FROM {tables.results()}) framed"
        )
        base, ours = seconds(
            *(
                tables.query(sql.format(call), work_mem=AMPLE)
                for call in ["sum(id)", "inversion_count(score)"]
            )
        )
        report.target(
            "queries", f"sliding frame of {size:,} rows, over `sum` of a `bigint`", ours / base, 3
        )


def peers(report: Report, tables: Tables) -> None:
    table, few = tables.results(), min(tables.rows, 10_000)
    rows = f"(SELECT * FROM {table} WHERE id < {few})"
    join = f"SELECT count(*) FROM {rows} a JOIN {rows} b ON a.id < b.id AND a.score > b.score"
    main = "SELECT inversion_count(score ORDER BY id) FROM {}"
    small, quadratic, large, tau = seconds(
        tables.query(main.format(f"{table} WHERE id < {few}")),
        tables.query(join),
        tables.query(main.format(table), work_mem=AMPLE),
        tables.query(f"SELECT kendall_tau(x, y) FROM {tables.pairs()}", work_mem=AMPLE),
    )
    (random,) = [row for row in core.measure("speed", tables.rows) if row["shape"] == "random"]
    for name, count, time in [
        ("SQL self-join", few, quadratic),
        ("`inversion_count(score ORDER BY id)`", few, small),
        ("`inversion_count(score ORDER BY id)`, scan included", tables.rows, large),
        ("the core alone, on an array", tables.rows, float(random["exact"]) * tables.rows / 1e9),
        (
            "`kendalls` crate, on arrays, one of them sorted",
            tables.rows,
            float(random["kendalls"]) * tables.rows / 1e9,
        ),
        ("`kendall_tau(x, y)`, scan included", tables.rows, tau),
        ("SciPy's `kendalltau`, on arrays", tables.rows, scipy_seconds(tables.rows)),
    ]:
        report.row("peers", {"Method": name, "Rows": f"{count:,}", "Seconds": f"{time:.3g}"})
