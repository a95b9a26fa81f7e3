"""A dashboard's queries on a wide table, each beside the same query with a built-in aggregate.

BENCH_ONLY, a regular expression, picks queries by name.
"""

import os
import re
import statistics
from dataclasses import dataclass, field
from typing import Any

from bench.report import Report
from bench.tables import AMPLE, DEFAULT, Tables, seconds

Settings = dict[str, object]

USUAL: Settings = {"work_mem": "64MB"}
SMALL: Settings = {"work_mem": DEFAULT}
PARALLEL: Settings = {"max_parallel_workers_per_gather": 2}
NO_PAGE_SCAN: Settings = {"inversions.page_scan": "off"}
NO_FAST_PATHS: Settings = {**NO_PAGE_SCAN, "inversions.rewrite_order_by": "off"}

MAIN = "inversion_count(score ORDER BY id)"

# Ten events a second. The UUIDv7 is made up to a second after the event.
EVENTS = """
    g AS id,
    (lpad(to_hex(1767225600000 + 100 * g + (1000 * random())::int8), 12, '0')
        || '7' || substr(md5(g::text), 1, 3) || '8' || substr(md5(g::text), 4, 15))::uuid AS v7,
    timestamptz '2026-01-01' + g * interval '100 ms' AS happened,
    timestamptz '2026-01-01' + (g + 300 * random()) * interval '100 ms' AS arrived,
    floor(262144 * random())::int AS device,
    'region-' || floor(16 * random()) AS region,
    random() AS score,
    round((1e6 * random())::numeric, 4) AS amount,
    overlay(overlay(md5('r' || g) PLACING '4' FROM 13) PLACING '8' FROM 17)::uuid AS v4,
    ('https://example.org/' || left(md5('u' || g), 16)) COLLATE "C" AS url"""


@dataclass
class Query:
    name: str
    # With {} for the aggregate.
    sql: str
    most: float | None = None
    ours: str = MAIN
    built_in: str = "sum(score)"
    settings: Settings = field(default_factory=dict)


def events(tables: Tables, name: str = "events", columns: str = EVENTS) -> str:
    key = f"ALTER TABLE {name} ADD PRIMARY KEY (id)"
    return tables.create(name, columns, tables.rows * 2 // 5, key)


def beside_built_ins(tables: Tables) -> list[Query]:
    table = events(tables)
    # Its twin has 1,024 devices and 1,000 amounts, so that both stay at ten columns.
    few = EVENTS.replace("262144", "1024").replace(
        "(1e6 * random())::numeric, 4", "(10 * random())::numeric, 2"
    )
    twin = events(tables, "events_few", few)
    alone = f"SELECT {{}} FROM {table}"

    def grouped(key: str, source: str = table, count: str = "count(*)") -> str:
        return (
            f"SELECT max(c), max(n) FROM (SELECT {{}} c, {count} n FROM {source} GROUP BY {key}) g"
        )

    def values(name: str, value: str, built_in: str, most: float = 1.3, sql: str = alone) -> Query:
        return Query(name, sql, most, MAIN.replace("score", value), f"{built_in}({value})")

    groups = {
        "16 `text` values": grouped("region"),
        "an hour": grouped("date_trunc('hour', happened)"),
        "1,024 integers": grouped("device", twin),
    }
    return [
        Query("the main query", alone, 0.6),
        Query("the main query, 4MB", alone, 0.75, settings=SMALL),
        Query("beside `count(*)`", f"SELECT count(*), {{}} FROM {table}", 0.8),
        Query(
            "beside `count`, `min` and `max`",
            f"SELECT count(*), min(happened), max(happened), {{}} FROM {table}",
            0.8,
        ),
        Query("with `FILTER`", f"SELECT {{}} FILTER (WHERE score > 0.1) FROM {table}", 0.9),
        Query("with a `WHERE` on `text`", f"{alone} WHERE region <> 'region-3'", 0.9),
        values("`arrived - happened` as the value", "arrived - happened", "sum", 0.9),
        *(Query(f"`GROUP BY` {name}", sql, 1) for name, sql in groups.items()),
        *(
            Query(f"`GROUP BY` {name}, 4MB", sql, 1.3, settings=SMALL)
            for name, sql in groups.items()
        ),
        Query("`GROUP BY` 262,144 integers", grouped("device", count="0"), 1.7),
        values("1,000 distinct `numeric` values", "amount", "sum", sql=f"SELECT {{}} FROM {twin}"),
        values("distinct `numeric` values", "amount", "sum"),
        values("UUIDv7 values, over `count`", "v7", "count"),
        values("UUIDv4 values, over `count`", "v4", "count"),
        values('`text` values with a common prefix, in "C", over `max`', "url", "max"),
        Query("`ORDER BY` a UUIDv7", alone, 1.2, MAIN.replace("id", "v7")),
        Query("the main query with the page scan off", alone, 1.4, settings=NO_PAGE_SCAN),
    ]


def easy_to_misplan(tables: Tables) -> list[Query]:
    """Queries where a fast path or a parallel plan could be the slower choice."""
    rows = tables.rows // 10
    columns = "g AS id, random() AS score, (g / 80)::int AS grp, md5(g::text) AS name"
    table = tables.create("named", columns, rows, "ALTER TABLE named ADD PRIMARY KEY (id)")
    alone = f"SELECT {{}} FROM {table}"
    lateral = f"""SELECT max(c) FROM generate_series(1, {rows // 50}) n,
                  LATERAL (SELECT {{}} c FROM {{table}} WHERE id > n % 5) rescanned"""
    return [
        Query(
            "a `text` tie-breaker after a unique key", alone, ours=MAIN.replace("id", "id, name")
        ),
        Query(
            "groups of 80 `text` keys",
            f"SELECT max(c) FROM (SELECT {{}} c FROM {table} WHERE grp < {rows // 200} "
            "GROUP BY grp) g",
            ours=MAIN.replace("id", "name"),
        ),
        Query("an indexed `WHERE` that keeps 45%", f"{alone} WHERE id > {rows * 55 // 100}"),
        Query("an indexed `WHERE` that keeps 1%", f"{alone} WHERE id > {rows * 99 // 100}"),
        *(
            Query(
                f"rescans of {size} rows",
                lateral.replace("{table}", tables.create(f"tiny{size}", columns, size)),
            )
            for size in [10, 200]
        ),
        Query(
            "`kendall_tau` over `corr`, 1GB",
            f"SELECT {{}} FROM {tables.pairs()}",
            ours="kendall_tau(x, y)",
            built_in="corr(x, y)",
            settings={"work_mem": AMPLE},
        ),
    ]


def over(tables: Tables, sql: str, one: Settings, other: Settings, rounds: int) -> float:
    """The time with some settings over that with others. It is 1 if the plans are the same."""
    explain = f"EXPLAIN (VERBOSE, COSTS OFF) {sql}"
    if tables.query(explain, **one)() == tables.query(explain, **other)():
        return 1
    first, second = seconds(tables.query(sql, **one), tables.query(sql, **other), rounds=rounds)
    return first / second


def leaders_share(tables: Tables) -> float:
    """What the leader does above the Gather, which no worker can share, over the serial query."""
    sql = f"SELECT {MAIN} FROM {events(tables)}"
    explain = f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}"
    shares = []
    for _ in range(7):
        (serial,) = seconds(tables.query(sql, **USUAL), rounds=1)
        found: Any = tables.query(explain, **USUAL, **PARALLEL, parallel_setup_cost=0)()
        explained = found[0][0][0]
        node = explained["Plan"]
        while node and node["Node Type"] != "Gather":
            node = node.get("Plans", [None])[0]
        gathering = node["Actual Total Time"] if node else 0
        shares.append((explained["Execution Time"] - gathering) / 1000 / serial)
    return float(statistics.median(shares))


def dashboard(report: Report, tables: Tables) -> None:
    def wanted(name: str) -> bool:
        return bool(re.search(os.environ.get("BENCH_ONLY", ""), name))

    queries = [it for it in beside_built_ins(tables) + easy_to_misplan(tables) if wanted(it.name)]
    for it in queries:
        both = (it.sql.format(call) for call in [it.built_in, it.ours])
        base, ours = seconds(*(tables.query(sql, **USUAL | it.settings) for sql in both), rounds=7)
        report.target("dashboard" if it.most else "queries", it.name, ours / base, it.most)
    if wanted(name := "the leader's serial share of the main query"):
        report.target("dashboard", name, leaders_share(tables))

    fast, parallel = {}, {}
    for it in queries:
        sql, settings = it.sql.format(it.ours), USUAL | it.settings
        # Without the rewrite a query is mostly far slower, and one round shows that.
        unsorted = over(tables, sql, settings, settings | NO_FAST_PATHS, 1)
        if unsorted > 0.7:
            unsorted = over(tables, sql, settings, settings | NO_FAST_PATHS, 5)
        unpaged = over(tables, sql, settings, settings | NO_PAGE_SCAN, 3)
        fast[it.name] = max(unsorted, unpaged)
        parallel[it.name] = over(tables, sql, settings | PARALLEL, settings, 5)
        ratios = {
            "Over page scan off": unpaged,
            "Over both off": unsorted,
            "Parallel over serial": parallel[it.name],
        }
        report.row("paths", {"Query": it.name} | {k: f"{v:.2f}" for k, v in ratios.items()})
    for name, found, most in [
        ("fast paths on over off", fast, 1.05),
        ("parallel over serial", parallel, 1),
    ]:
        if differing := [query for query, ratio in found.items() if ratio != 1]:
            worst = max(differing, key=found.__getitem__)
            report.target("dashboard", f"{name}, at worst: {worst}", found[worst], most)
    tables.db.run("DROP TABLE events, events_few, named, tiny10, tiny200")
