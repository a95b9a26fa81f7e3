"""The rank statistics beside SciPy, which gets its arrays for free."""

import numpy as np
from scipy import stats

from bench.report import Report
from bench.tables import AMPLE, Tables, seconds


def trend(report: Report, tables: Tables) -> None:
    def table(rows: int) -> str:
        return tables.create(f"trend{rows}", f"g AS at, g / {rows}.0 + random() AS v", rows)

    def query(rows: int) -> str:
        return f"SELECT trend_test(v, at) FROM {table(rows)}"

    values, times = np.array(tables.db.rows(f"SELECT v, at FROM {table(20_000)}")).T
    (ours,) = seconds(tables.query(query(20_000)), rounds=9)
    (theirs,) = seconds(lambda: stats.theilslopes(values, times), rounds=1)
    measure = "`trend_test` on 20,000 rows, times as fast as `theilslopes`"
    report.target("statistics", measure, theirs / ours, least=100)
    sizes = [tables.rows // 10, tables.rows]
    small, large = seconds(*(tables.query(query(it), work_mem=AMPLE) for it in sizes))
    measure = "`trend_test`, time per row at 10 million over 1 million"
    report.target("statistics", measure, large / small / 10, 1.5)
    source = table(tables.rows * 2 // 5)
    sqls = [f"SELECT {it}(v, at) FROM {source}" for it in ["trend_test", "regr_slope"]]
    ours, theirs = seconds(*(tables.query(it, work_mem="64MB") for it in sqls))
    measure = "`trend_test` over `regr_slope`, on 4 million rows in 64MB"
    report.target("statistics", measure, ours / theirs, most=5)
    calls = ["trend_test(v, at)", "trend_test(at % 5, at)"]
    smooth, tied = seconds(*(tables.query(f"SELECT {it} FROM {table(sizes[0])}") for it in calls))
    report.target(
        "statistics", "`trend_test` on a million rows, five values over all distinct", tied / smooth
    )


def ranks(report: Report, tables: Tables) -> None:
    table = tables.create("scored", "random() AS x, random() AS y, random() < 0.3 AS label")
    x, y, chance = np.random.default_rng(0).random((3, tables.rows))
    true, false = x[chance < 0.3], x[chance >= 0.3]
    for call, name, peer in [
        ("spearman_rho(x, y)", "spearmanr", lambda: stats.spearmanr(x, y)),
        ("roc_auc(label, x)", "mannwhitneyu", lambda: stats.mannwhitneyu(true, false)),
    ]:
        ours, theirs = seconds(tables.query(f"SELECT {call} FROM {table}", work_mem=AMPLE), peer)
        measure = f"`{call}`, scan included, times as fast as `{name}`"
        report.target("statistics", measure, theirs / ours, least=3)
    rows = tables.create("rolling", "g AS id, random() AS x, random() AS y", 20_000)
    sql = f"""SELECT sum(r)
              FROM (SELECT {{}}(x, y) OVER (ORDER BY id ROWS 999 PRECEDING) r FROM {rows}) s"""
    ours, theirs = seconds(*(tables.query(sql.format(it)) for it in ["kendall_tau", "corr"]))
    report.target("statistics", "`kendall_tau` over `corr`, sliding 1,000 rows", ours / theirs, 0.5)
