"""Seeded tables of many layouts and types, and what real indexes read on them."""

import random
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from harness.session import Session

# The number in row g of n, which is below 2^31. Each has one parameter p, from 0 to 1.
LAYOUTS = {
    "sorted": "g",
    "descending": "{n} - g",
    "jittered": "g + {n} * (0.001 + 0.1 * {p}) * random()",
    "outliers": "CASE WHEN random() < 0.0002 + 0.005 * {p} THEN {n} * random() ELSE g END",
    "batches": "(hashint8(g / {batch}) & 16383) * 50000 + g % {batch}",
    "interleaved streams": "g % (2 + 6 * {p})::int * 10000000 + g",
    "sentinels": "CASE WHEN random() < 0.001 + 0.1 * {p} THEN 2000000000 ELSE g END",
    "mostly NULL": "CASE WHEN random() < 0.02 + 0.3 * {p} THEN g END",
    "deleted and refilled": "g",
    "multi-tenant": "(hashint8(g / 300) & 15) * 10000000 + g",
    "partitioned": "g + {n} * 0.01 * {p} * random()",
    "random": "{n} * random()",
}

# A value of each type for the number x, in the same order.
TYPES = {
    "int4": "x::int4",
    "int8": "x",
    "float8": "x / 7::float8",
    "numeric": "x * 0.01",
    "timestamptz": "to_timestamp(x)",
    "date": "date '2000-01-01' + (x / 100)::int",
    "text": "lpad(x::text, 10, '0') COLLATE \"C\"",
    "uuid": "rpad(lpad(to_hex(x), 8, '0'), 32, '0')::uuid",
    "inet": "inet '0.0.0.0' + x",
    "int8range": "int8range(x, x + 5)",
}


@dataclass(frozen=True)
class Case:
    """A table named t, whose column v is the one of interest."""

    seed: int
    layout: str
    type: str
    rows: int
    padding: int
    fraction: float

    def __str__(self) -> str:
        return f"{self.seed}: {self.layout} {self.type}"

    def create(self, db: Session, index: str = "") -> None:
        """`index` is a statement to run when two thirds of the rows are there."""
        p = random.Random(self.seed).random()
        number = LAYOUTS[self.layout].format(n=self.rows, p=p, batch=500 + int(p * self.rows / 50))

        def rows(start: int, end: int) -> str:
            return f"""SELECT g, {TYPES[self.type]} AS v, repeat('.', {self.padding}) AS padding
                       FROM (SELECT g, ({number})::int8 x
                             FROM (SELECT generate_series({start}::int8, {end - 1}) g) s
                             OFFSET 0) s"""

        options = "WITH (autovacuum_enabled = off)"
        db.run("DROP TABLE IF EXISTS t, shape; SELECT setseed(0.5)")
        db.run(f"CREATE UNLOGGED TABLE shape {options} AS {rows(0, 0)}")
        if self.layout == "partitioned":
            db.run("CREATE TABLE t (LIKE shape) PARTITION BY RANGE (g)")
            for at in range(5):
                start, end = (part * self.rows // 5 for part in (at, at + 1))
                bounds = f"FOR VALUES FROM ({start}) TO ({end})"
                db.run(f"CREATE UNLOGGED TABLE t{at} PARTITION OF t {bounds} {options}")
        else:
            db.run("ALTER TABLE shape RENAME TO t")
        db.run(f"INSERT INTO t {rows(0, 2 * self.rows // 3)}; {index}")
        if self.layout == "deleted and refilled":
            db.run(f"DELETE FROM t WHERE g % {3 + int(20 * p)} = 0")
            db.run("VACUUM t")
        db.run(f"INSERT INTO t {rows(2 * self.rows // 3, self.rows)}; ANALYZE t")


def case(seed: int, pages: int) -> Case:
    """Each layout comes in turn. The table has about so many pages."""
    rng = random.Random(seed)
    padding = rng.choice([0, 60, 200] if pages < 10_000 else [400, 900])
    layout, kind = [*LAYOUTS][seed % len(LAYOUTS)], rng.choice([*TYPES])
    rows = pages * (8192 // (56 + padding))
    return Case(seed, layout, kind, rows, padding, rng.choice([0, 0, 0.01, 0.1]))


def table_pages(db: Session, table: str = "t") -> int:
    sql = """SELECT coalesce(sum(pg_relation_size(relid)), pg_relation_size(%s::regclass)) / 8192
             FROM pg_partition_tree(%s::regclass)"""
    return int(db.value(sql, [table, table]))


def conditions(db: Session, fraction: float = 0, key: str = "v", table: str = "t") -> list[str]:
    """Typical queries. Those at the start of the list are already spread evenly over the ranks."""
    starts = [(0.5 + at * 0.6180339887) % 1 for at in range(256)]
    ranks = starts + [min(start + fraction, 1.0) for start in starts]
    sql = (
        f"SELECT (percentile_disc(%s::float8[]) WITHIN GROUP (ORDER BY {key}))::text[] FROM {table}"
    )
    values = db.value(sql, [ranks])
    if fraction == 0:
        return [f"{key} = '{value}'" for value in values[:256]]
    pairs = zip(values[:256], values[256:], strict=True)
    return [f"{key} >= '{low}' AND {key} <= '{high}'" for low, high in pairs]


def buffers(node: dict[str, Any]) -> int:
    return int(node["Shared Hit Blocks"] + node["Shared Read Blocks"])


def index_buffers(node: dict[str, Any]) -> int:
    if node["Node Type"] == "Bitmap Index Scan":
        return buffers(node)
    return sum(map(index_buffers, node.get("Plans", [])))


@dataclass
class Reads:
    """Mean shares of the table's pages, from EXPLAIN ANALYZE."""

    heap: float
    # The half-width of its 95% interval.
    error: float
    total: float

    def miss(self, predicted: float) -> float:
        """A prediction's relative error beyond the interval. Zero misses by at least 0.5."""
        return max(abs(predicted / self.heap - 1) - min(self.error / self.heap, 0.5), 0)


def real_reads(
    db: Session, wheres: list[str], table: str = "t", budget: float = 24, forced: bool = True
) -> Reads:
    """Runs queries until they have read `budget` tables' worth, and at least eight of them."""
    pages, heap, total = table_pages(db, table), [], 0.0
    db.set(enable_seqscan="off" if forced else "on")
    for where in wheres:
        plan = db.analyze(f"SELECT FROM {table} WHERE {where}")
        heap.append((buffers(plan) - index_buffers(plan)) / pages)
        total += buffers(plan) / pages
        if total > budget and len(heap) >= 8:
            break
    db.run("RESET enable_seqscan")
    error = 2 * statistics.stdev(heap) / len(heap) ** 0.5
    return Reads(statistics.mean(heap), error, total / len(heap))


def operator_classes(db: Session) -> list[str]:
    """Those of t.v, but for bloom, which advice leaves out."""
    sql = """SELECT opcname FROM pg_opclass JOIN pg_am am ON am.oid = opcmethod, pg_attribute
             JOIN pg_type ON pg_type.oid = atttypid
             WHERE amname = 'brin' AND attrelid = 't'::regclass AND attname = 'v'
               AND (opcintype = atttypid OR typtype = 'r' AND opcintype = 'anyrange'::regtype)
               AND opcname !~ 'bloom' ORDER BY 1"""
    return [name for (name,) in db.rows(sql)]


def brin(opclass: str, pages_per_range: int, name: str = "i") -> str:
    return f"""CREATE INDEX {name} ON t USING brin (v {opclass})
               WITH (pages_per_range = {pages_per_range})"""


def sweep(db: Session, wheres: list[str], sizes: list[int]) -> Iterator[float]:
    """What each real index reads, its own pages included."""
    for opclass in operator_classes(db):
        for size in sizes:
            db.run(brin(opclass, size, "swept"))
            yield real_reads(db, wheres[:32], budget=2).total
            db.run("DROP INDEX swept")


def distinct_pages(db: Session, sizes: list[int]) -> list[float]:
    """The mean number of pages under so many rows that are consecutive in the order of t.v."""
    page = "(tableoid::int8 << 32) + (ctid::text::point)[0]::int8"
    pages = db.value(f"SELECT array_agg({page} ORDER BY v, tableoid, ctid) FROM t")

    def mean(size: int) -> float:
        count = min(2000, max(40, 2_000_000 // size))
        starts = (int((at + 0.5) / count * (len(pages) - size)) for at in range(count))
        return statistics.mean(len(set(pages[start : start + size])) for start in starts)

    return [mean(size) for size in sizes]
