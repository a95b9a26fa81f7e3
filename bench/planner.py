"""The plans that PostgreSQL chooses with and without `locality_analyze`, and what measuring costs.

BENCH_ONLY is a regular expression that picks layouts, and BENCH_SEED makes other queries.
"""

import functools
import math
import os
import random
import re
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import psycopg
from matplotlib.figure import Figure

from bench.report import Report
from bench.tables import SHAPES, Tables, seconds, series
from harness import Session


@dataclass(frozen=True)
class Layout:
    value: str
    """Of row g in a table of n rows."""
    is_category: bool = False
    """Queries ask for one value rather than for a range."""
    is_partitioned: bool = False


WIDE_JITTER = "g + {n} / 20 * random()"
BURSTS = "abs(hashint8((g + 200 * random())::int8 / 500) % 100)"
LAYOUTS = {
    "sorted": Layout(SHAPES["sorted"]),
    "reversed": Layout(SHAPES["reversed"]),
    "fine jitter": Layout(SHAPES["jitter 32"]),
    "wide jitter": Layout(WIDE_JITTER),
    "outliers": Layout(SHAPES["outliers"]),
    "batches": Layout(SHAPES["batches"]),
    "random": Layout("{n} * random()"),
    "clustered": Layout("hashint8(g / 300)::int8 * 300 + 300 * random()"),
    "sawtooth": Layout("g % ({n} / 8)"),
    "late arrivals": Layout("CASE WHEN random() < 0.1 THEN g * random() ELSE g END"),
    "tenants in bursts": Layout(BURSTS, is_category=True),
    "status at one end": Layout(
        "CASE WHEN g > 0.95 * {n} THEN 1 + floor(4 * random() ^ 2) ELSE (random() < 0.01)::int * 5"
        " END",
        is_category=True,
    ),
    "partitioned wide jitter": Layout(WIDE_JITTER, is_partitioned=True),
    "partitioned tenants": Layout(BURSTS, is_category=True, is_partitioned=True),
}

# Column v has a B-tree, and its copy w a BRIN index. {v} and {w} are conditions on them.
QUERIES = [
    *["SELECT sum(amount) FROM t WHERE {v}"] * 3,
    *["SELECT sum(amount) FROM t WHERE {w}"] * 3,
    "SELECT sum(amount) FROM (SELECT amount FROM t WHERE {v} ORDER BY v) ordered",
    "SELECT * FROM t WHERE {v} ORDER BY v LIMIT {limit}",
    "SELECT * FROM t WHERE {v} ORDER BY id LIMIT {limit}",
    "SELECT * FROM t WHERE {v} ORDER BY id DESC LIMIT {limit}",
    "SELECT * FROM t WHERE {w} ORDER BY id {direction} LIMIT {limit}",
    "SELECT * FROM t WHERE {either} LIMIT {limit}",
    "SELECT min(id) FROM t WHERE {either}",
    "SELECT max(id) FROM t WHERE {either}",
]
# Each layout gets two of these.
JOINS = [
    "SELECT region, sum(amount) FROM t JOIN owners USING (owner) WHERE {either} GROUP BY region",
    "SELECT * FROM t JOIN owners USING (owner) WHERE {either} AND region < 5"
    " ORDER BY id {direction} LIMIT {limit}",
    "SELECT sum(amount) FROM wanted JOIN t ON {joined}",
    "SELECT sum(a.amount) FROM t a JOIN (SELECT id FROM t WHERE {either}) b USING (id)",
]

PAGE_COSTS = [4, 1.1]
# What is turned off to force a plan: one of the first, and in a join also one of the second.
SCANS_OFF = [
    "",
    "seqscan",
    "indexscan",
    "bitmapscan",
    "seqscan indexscan",
    "seqscan bitmapscan",
    "indexscan bitmapscan",
    "sort",
    "seqscan bitmapscan sort",
]
JOINS_OFF = ["", "hashjoin mergejoin", "nestloop mergejoin", "nestloop hashjoin"]

# A plan runs this many times, or until it has used this many seconds.
RUNS, PATIENCE = 5, 0.1


@dataclass
class Plan:
    text: str
    settings: str
    """Statements that make the planner choose it."""
    seconds: float = math.inf
    spent: float = 0


@dataclass(frozen=True)
class Outcome:
    """The seconds of one query at one `random_page_cost`."""

    alone: float
    ours: float
    best: float


def insert(db: Session, layout: Layout, rows: int, start: int, count: int) -> None:
    db.run(f"""INSERT INTO t SELECT g, v, v, 999 * random(), random(), repeat('x', 40)
               FROM (SELECT g, ({layout.value.format(n=rows)})::int8 AS v
                     FROM (SELECT g + {start} AS g FROM {series(count)}) shifted) valued""")


def create(db: Session, layout: Layout, rows: int) -> None:
    columns = "(id int8, v int8, w int8, owner int, amount float8, note text)"
    quiet = "WITH (autovacuum_enabled = off)"
    if layout.is_partitioned:
        db.run(f"CREATE TABLE t {columns} PARTITION BY RANGE (id)")
        bounds = [*(rows * it // 4 for it in range(4)), "MAXVALUE"]
        for at in range(4):
            db.run(f"""CREATE UNLOGGED TABLE t{at} PARTITION OF t
                       FOR VALUES FROM ({bounds[at]}) TO ({bounds[at + 1]}) {quiet}""")
    else:
        db.run(f"CREATE UNLOGGED TABLE t {columns} {quiet}")
    db.run("SELECT setseed(0.5)")
    insert(db, layout, rows, 0, rows)
    db.run("""ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (v);
              CREATE INDEX ON t USING brin (w) WITH (pages_per_range = 32);
              CREATE TABLE owners AS SELECT g AS owner, g % 10 AS region
              FROM generate_series(0, 999) g;
              ALTER TABLE owners ADD PRIMARY KEY (owner);
              CREATE TABLE wanted (low int8, high int8)""")
    db.run("VACUUM (FREEZE, ANALYZE) t, owners")
    db.run("SELECT pg_stat_force_next_flush()")


def change(db: Session, layout: Layout, rows: int) -> None:
    """Adds a tenth and updates a twentieth. Autovacuum would then analyze, and not yet vacuum."""
    db.run("SELECT setseed(0.25)")
    insert(db, layout, rows, rows, rows // 10)
    db.run("UPDATE t SET amount = amount + 1 WHERE random() < 0.05")
    db.run("SELECT pg_stat_force_next_flush()")
    db.run("ANALYZE t")
    db.run("SELECT count(*) FROM t")


def draw_queries(db: Session, layout: Layout, rng: random.Random) -> list[str]:
    """Also fills `wanted`. A range holds from 0.01% to 30% of the rows."""
    steps = 10_000
    quantiles = db.value(f"""SELECT percentile_disc(ARRAY(SELECT generate_series(0, {steps})
                             / {steps}::float8)) WITHIN GROUP (ORDER BY v) FROM t""")
    categories = sorted(set(quantiles))

    def bounds(most: float) -> tuple[int, int]:
        if layout.is_category:
            value = rng.choice(categories)
            return value, value
        width = round((most * steps) ** rng.random())
        start = rng.randint(0, steps - width)
        return quantiles[start], quantiles[start + width]

    def fill(template: str) -> str:
        low, high = bounds(0.3)
        test = f"= {low}" if layout.is_category else f"BETWEEN {low} AND {high}"
        column = rng.choice("vw")
        return template.format(
            v=f"v {test}",
            w=f"w {test}",
            either=f"{column} {test}",
            joined=f"{column} {'= low' if layout.is_category else 'BETWEEN low AND high'}",
            direction=rng.choice(["ASC", "DESC"]),
            limit=rng.choice([1, 20, 20, 100]),
        )

    for _ in range(4):
        db.run("INSERT INTO wanted VALUES (%s, %s)", bounds(0.01))
    db.run("ANALYZE wanted")
    return [fill(it) for it in QUERIES + rng.sample(JOINS, 2)]


def settings(page_cost: float, use_locality: bool, off: str = "") -> str:
    values = {"random_page_cost": page_cost, "inversions.use_locality": use_locality}
    pairs = [*values.items(), *((f"enable_{it}", False) for it in off.split())]
    return "".join(f"SET LOCAL {name} = {value}; " for name, value in pairs)


class Contest:
    """The plans of one query. Each is timed once, however many settings lead to it."""

    def __init__(self, db: Session, sql: str) -> None:
        self.db, self.sql = db, sql
        self.plans: dict[str, Plan] = {}
        self.alone = {cost: self.plan(settings(cost, False)) for cost in PAGE_COSTS}
        self.ours = {cost: self.plan(settings(cost, True)) for cost in PAGE_COSTS}
        self.chosen = set(self.plans)

    def explain(self, under: str, options: str) -> list[str]:
        # Statements that are sent together are one transaction, which is what SET LOCAL lasts for.
        cursor = self.db.run(f"{under} EXPLAIN ({options}) {self.sql}")
        while cursor.nextset():
            pass
        return [line for (line,) in cursor if "Disabled: true" not in line]

    def plan(self, under: str) -> Plan:
        text = "\n".join(self.explain(under, "COSTS OFF"))
        return self.plans.setdefault(text, Plan(text, under))

    def force(self) -> None:
        for use_locality in [False, True]:
            for cost in PAGE_COSTS:
                for joins in JOINS_OFF if " JOIN " in self.sql else [""]:
                    for scans in SCANS_OFF:
                        self.plan(settings(cost, use_locality, f"{scans} {joins}"))

    @property
    def best(self) -> Plan:
        return min(self.plans.values(), key=lambda it: it.seconds)

    def run(self, plan: Plan, timeout: float) -> None:
        elapsed = math.inf
        self.db.run(f"BEGIN; {plan.settings} SET LOCAL statement_timeout = {int(1000 * timeout)}")
        try:
            start = time.perf_counter()
            self.db.run(self.sql)
            elapsed = time.perf_counter() - start
            # On a busy machine the timeout can hit this statement too.
            self.db.run("ROLLBACK")
        except psycopg.errors.QueryCanceled:
            self.db.run("ROLLBACK")
        plan.seconds = min(plan.seconds, elapsed)
        plan.spent += elapsed

    def race(self) -> None:
        """The plans take turns. Only a forced one is cut off, or dropped for being far behind."""
        for turn in range(RUNS):
            for plan in self.plans.values():
                if plan.spent > PATIENCE:
                    continue
                if plan.text in self.chosen:
                    self.run(plan, timeout=0)
                elif turn == 0 or plan.seconds < 2 * self.best.seconds + 0.002:
                    self.run(plan, timeout=2 * self.best.seconds + 0.015)

    def describe(self, plan: Plan, under: str) -> str:
        """Its nodes on one line, their cost as planned under those settings, and its time."""
        top, *below = plan.text.splitlines()
        nodes = [top, *(line.split("->")[1].strip() for line in below if "->" in line)]
        shape = " > ".join(dict.fromkeys(re.sub(r"\bt\d|\bt_\d", "t*", it) for it in nodes))
        cost = re.findall(r"cost=\S+", self.explain(under, "COSTS")[0])[0]
        return f"{shape} ({cost}, {1000 * plan.seconds:.2f} ms)"

    def outcomes(self, label: str) -> Iterator[Outcome]:
        """Also prints the bad ones."""
        best = self.best
        for cost in PAGE_COSTS:
            alone, ours = self.alone[cost], self.ours[cost]
            over_best, over_alone = ours.seconds / best.seconds, ours.seconds / alone.seconds
            if over_best > 2 or over_alone > 1.5:
                print(
                    f"SLOW {over_best:.1f} of best, {over_alone:.1f} of alone | {label}"
                    f" | {self.sql} | random_page_cost {cost}"
                    f" | ours: {self.describe(ours, settings(cost, True))}"
                    f" | alone: {self.describe(alone, settings(cost, False))}"
                    f" | best: {self.describe(best, best.settings)}",
                    flush=True,
                )
            yield Outcome(alone.seconds, ours.seconds, best.seconds)


def plot(report: Report, outcomes: list[Outcome]) -> None:
    alone = [it.alone / it.best for it in outcomes]
    ours = [it.ours / it.best for it in outcomes]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    shares = [100 * (at + 1) / len(outcomes) for at in range(len(outcomes))]
    axes.semilogy(shares, sorted(alone), ".-", label="PostgreSQL alone")
    axes.semilogy(shares, sorted(ours), ".-", label="after locality_analyze")
    axes.set(
        xlabel=f"% of {len(outcomes)} queries, from the best planned to the worst",
        ylabel="time over that of the best plan",
    )
    axes.legend()
    figure.savefig(report.plot("planner"), dpi=80)


def summarize(report: Report, fresh: list[Outcome], changed: list[Outcome]) -> None:
    def target(measure: str, value: float, most: float | None = None) -> None:
        report.target("planner", measure, value, most)

    def percent_over(bound: float, ratios: list[float]) -> float:
        return 100 * sum(it > bound for it in ratios) / len(ratios)

    for who, ratios, (mean, twice, tenfold) in [
        ("PostgreSQL alone", [it.alone / it.best for it in fresh], (None, None, None)),
        ("measured", [it.ours / it.best for it in fresh], (1.08, 3, 0)),
    ]:
        target(
            f"{who}: time over the best, geometric mean", statistics.geometric_mean(ratios), mean
        )
        target(f"{who}: % of queries over 2 times the best", percent_over(2, ratios), twice)
        target(f"{who}: queries over 10 times the best", sum(it > 10 for it in ratios), tenfold)
        target(f"{who}: time over the best, at worst", max(ratios))
    for who, outcomes, most in [("measured", fresh, 1), ("then grown and updated", changed, None)]:
        ratios = [it.ours / it.alone for it in outcomes]
        share = percent_over(1.5, ratios)
        target(f"{who}: % of queries over 1.5 times PostgreSQL alone", share, most)
        target(f"{who}: time over PostgreSQL alone, at worst", max(ratios), 3)


def choices(report: Report, tables: Tables) -> None:
    only, seed = os.environ.get("BENCH_ONLY", ""), os.environ.get("BENCH_SEED", "0")
    db, rows = tables.db, tables.rows // 10
    fresh: list[Outcome] = []
    changed: list[Outcome] = []
    compound = 0
    db.run("DROP TABLE IF EXISTS t")
    for name, layout in LAYOUTS.items():
        if not re.search(only, name):
            continue
        create(db, layout, rows)
        queries = draw_queries(db, layout, random.Random(f"{name} {seed}"))
        db.run("SELECT locality_analyze('t')")
        for sql in queries:
            contest = Contest(db, sql)
            contest.force()
            contest.race()
            fresh += contest.outcomes(name)
            compound += len(PAGE_COSTS) * (layout.is_partitioned or " JOIN " in sql)
        change(db, layout, rows)
        for sql in queries:
            contest = Contest(db, sql)
            if contest.ours == contest.alone:
                changed += [Outcome(1, 1, 1)] * len(PAGE_COSTS)
            else:
                contest.race()
                changed += contest.outcomes(f"{name}, grown and updated")
        db.run("SELECT locality_forget('t'); DROP TABLE t, owners, wanted")
    report.target("planner", "queries", len(fresh), least=300)
    report.target(
        "planner", "% that are joins or partitioned", 100 * compound / len(fresh), least=20
    )
    summarize(report, fresh, changed)
    plot(report, fresh)


def indexed(tables: Tables, name: str, rows: int) -> str:
    """A table with five indexes."""
    columns = """g AS id, g + (5000 * random())::int8 AS at, (2000 * random())::int AS tenant,
                 hashint8(g / 300) AS batch, g + (500 * random())::int8 AS seen"""
    indexes = f"""ALTER TABLE {name} ADD PRIMARY KEY (id); CREATE INDEX ON {name} (at);
                  CREATE INDEX ON {name} (tenant); CREATE INDEX ON {name} (batch);
                  CREATE INDEX ON {name} USING brin (seen)"""
    return tables.create(name, columns, rows, indexes)


def planning(report: Report, tables: Tables, table: str, state: str, most: float) -> None:
    loop = f"""DO $$ BEGIN FOR i IN 1..2000 LOOP
               EXECUTE 'EXPLAIN SELECT * FROM {table} WHERE id = 42'; END LOOP; END $$"""
    with tables.cluster.connect() as bare, tables.cluster.connect() as loaded:
        loaded.run("LOAD 'inversions'")
        without, with_it = seconds(lambda: bare.run(loop), lambda: loaded.run(loop), rounds=31)
    measure = f"planning a primary key look-up, over without the library: {state}"
    report.target("planner-cost", measure, with_it / without, most)


def cost(report: Report, tables: Tables) -> None:
    db, rows = tables.db, tables.rows

    def measuring(table: str) -> Callable[[], object]:
        return functools.partial(db.run, f"SELECT locality_analyze('{table}')")

    small = indexed(tables, "measured", rows)
    planning(report, tables, small, "table not measured", 1.03)
    analyze, ours = seconds(lambda: db.run(f"ANALYZE {small}"), measuring(small))
    planning(report, tables, small, "table measured", 1.1)
    measure = f"`locality_analyze` on {rows:,} rows with five indexes, over `ANALYZE`"
    report.target("planner-cost", measure, ours / analyze, 5)

    large = indexed(tables, "measured_large", 10 * rows)
    on_small, on_large = seconds(measuring(small), measuring(large))
    measure = f"`locality_analyze` on {10 * rows:,} rows, over {rows:,}"
    report.target("planner-cost", measure, on_large / on_small, 1.5)
    for table in [small, large]:
        db.run(f"SELECT locality_forget('{table}'); DROP TABLE {table}")
