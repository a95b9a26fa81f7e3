"""Physical layouts on which a correlation misleads, and what a real BRIN index does on them."""

from typing import Any

from harness.session import Session

# The value of row g, from 0, in a table of n rows, and the word that the advice should start with.
LAYOUTS = {
    "sorted": ("g", "Sorted"),
    "descending": ("-g", "Descending"),
    "jitter of 1% of the rows": ("g + floor({n} / 100 * random())", "Sorted"),
    "1 row in 2,000 at random": (
        "CASE WHEN random() < 0.0005 THEN floor({n} * random()) ELSE g END",
        "Spoilt by a few outliers",
    ),
    "40 sorted batches, shuffled": (
        "batch[g * 40 / {n} + 1] * ({n} / 40) + g % ({n} / 40)",
        "Clustered but not sorted",
    ),
    "random": ("floor({n} * random())", "Scattered"),
}


def create_layout(db: Session, table: str, layout: str, rows: int) -> None:
    value = LAYOUTS[layout][0].format(n=rows)
    db.run("SELECT setseed(0.25)")
    db.run(f"""CREATE TABLE {table} AS SELECT ({value})::int8 AS v
               FROM (SELECT generate_series(0::int8, {rows - 1}) g) rows,
                    (SELECT array_agg(b ORDER BY random()) batch
                    FROM generate_series(0, 39) b) b""")
    db.run(f"ANALYZE {table}")


def real_brin_reads(
    db: Session, table: str, pages_per_range: int, look_ups: int, opclass: str = ""
) -> float:
    """The mean share of pages that EXPLAIN ANALYZE reports for equality look-ups of column v.

    The values are evenly spaced in rank, which estimates a random row's cost closely.
    """
    db.run("BEGIN; SET LOCAL enable_seqscan = off; SET LOCAL max_parallel_workers_per_gather = 0")
    db.run(
        f"CREATE INDEX ON {table} USING brin (v {opclass}) "
        f"WITH (pages_per_range = {pages_per_range})"
    )
    shares = [(at + 0.5) / look_ups for at in range(look_ups)]
    values = db.value(
        f"SELECT percentile_disc(%s::float8[]) WITHIN GROUP (ORDER BY v) FROM {table}", [shares]
    )
    scans: list[dict[str, Any]] = [
        db.analyze(f"SELECT FROM {table} WHERE v = '{v}'") for v in values
    ]
    pages: int = db.value(f"SELECT pg_relation_size('{table}') / 8192")
    db.run("ROLLBACK")
    read: int = sum(scan["Lossy Heap Blocks"] for scan in scans)
    return read / look_ups / pages
