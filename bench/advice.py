"""What the advice functions predict beside what real indexes read, and what they cost."""

import random

from matplotlib.figure import Figure

from bench.report import Report
from bench.tables import Tables, seconds, series
from harness import Session, corpus
from harness.corpus import conditions, real_reads

# Every seventh table, and so each layout in turn, is large enough to be sampled.
CASES = [corpus.case(seed, 30_000 if seed % 7 == 0 else 1000) for seed in range(108)]
SWEEP = [1, 4, 16, 64]

# A prediction, its error, and the real figure.
Point = tuple[float, float, corpus.Reads]


def try_case(db: Session, case: corpus.Case) -> tuple[Point, Point, float]:
    """Also returns what the advised index reads, over what it is allowed."""
    case.create(db, corpus.brin("", random.Random(case.seed).choice([8, 32, 128])))
    wheres = conditions(db, case.fraction)
    (health,) = db.records("SELECT * FROM brin_health('i', %s)", [case.fraction])
    standing = real_reads(db, wheres, budget=12)
    db.run("DROP INDEX i")
    (advice,) = db.records("SELECT * FROM brin_advice('t', '{v}', %s)", [case.fraction])
    best = min(corpus.sweep(db, wheres, SWEEP))
    db.run(advice["ddl"] or corpus.brin(advice["opclass"], advice["pages_per_range"]))
    advised = real_reads(db, wheres, budget=12)
    return (
        (advice["read_fraction"], advice["read_error"], advised),
        (health["read_fraction"], health["read_error"], standing),
        advised.total / (1.5 * best + 0.02) if advice["ddl"] else 0,
    )


def locality(db: Session) -> list[tuple[float, float]]:
    """Predicted and real heap pages, for scans of each size."""
    db.run("CREATE INDEX by_v ON t (v)")
    scans = db.rows("SELECT scan_rows, heap_pages FROM index_locality('by_v')")
    real = corpus.distinct_pages(db, [rows for rows, _ in scans])
    return [(pages, its) for (_, pages), its in zip(scans, real, strict=True)]


def accuracy(report: Report, tables: Tables) -> None:
    points: dict[str, list[Point]] = {"brin_advice": [], "brin_health": []}
    allowances, scans = [], []
    for case in CASES:
        advice, health, allowance = try_case(tables.db, case)
        points["brin_advice"].append(advice)
        points["brin_health"].append(health)
        allowances.append(allowance)
        scans += locality(tables.db)
    tables.db.run("DROP TABLE t")

    figure = Figure(figsize=(12, 4), layout="constrained")
    *shares, pages = figure.subplots(1, 3)
    for axes, (name, found) in zip(shares, points.items(), strict=True):
        misses = [(abs(value - real.heap), error + real.error) for value, error, real in found]
        near = sum(real.miss(value) <= 0.25 for value, _, real in found) / len(found)
        covered = sum(miss <= error + 1e-9 for miss, error in misses) / len(found)
        report.target("advice", f"`{name}`: share of tables within 25%", near, least=0.95)
        report.target("advice", f"`{name}`: share whose intervals overlap", covered, least=0.95)
        values, errors, reals = zip(*found, strict=True)
        axes.errorbar([real.heap for real in reals], values, yerr=errors, fmt=".", elinewidth=0.5)
        axes.set(title=name, xlabel="real share of pages", ylabel="read_fraction")
    measure = "advised index over 1.5 times the best of a sweep plus 2%, at worst"
    report.target("advice", measure, max(allowances), 1)
    worst = max(abs(predicted / real - 1) for predicted, real in scans)
    report.target("advice", "`heap_pages`: relative error, at worst", worst, 0.15)
    pages.loglog([real for _, real in scans], [predicted for predicted, _ in scans], ".")
    pages.set(title="index_locality", xlabel="real pages", ylabel="heap_pages")
    for axes in [*shares, pages]:
        axes.axline((1, 1), (2, 2), color="grey", linewidth=0.5)
    for axes in shares:
        axes.set(xscale="log", yscale="log", xlim=(1e-5, 1.5), ylim=(1e-5, 1.5))
    figure.savefig(report.plot("advice"), dpi=80)


def cost(report: Report, tables: Tables) -> None:
    db, names = tables.db, ["advised", "advised_large"]
    for name, rows in zip(names, [tables.rows, 10 * tables.rows], strict=True):
        index = f"CREATE INDEX {name}_v ON {name} (v)"
        tables.create(name, "g + (5000 * random())::int8 AS v", rows, index)

    def build() -> None:
        db.run("BEGIN; CREATE INDEX ON advised USING brin (v int8_minmax_multi_ops); ROLLBACK")

    advice = [tables.query(f"SELECT brin_advice('{name}')") for name in names]
    small, large, built = seconds(*advice, build)
    measure = "`brin_advice` on 10 million rows, over building `minmax_multi`"
    report.target("advice-cost", measure, small / built, 0.5)
    report.target("advice-cost", "`brin_advice`, 100 million rows over 10", large / small, 1.5)
    small, large = seconds(*(tables.query(f"SELECT index_locality('{it}_v')") for it in names))
    report.target("advice-cost", "`index_locality`, 100 million rows over 10", large / small, 1.5)
    sql = "SELECT scan_rows, heap_pages FROM index_locality('advised_large_v', %s)"
    sampled, exact = (dict(db.rows(sql, [is_exact])) for is_exact in [False, True])
    worst = max(abs(sampled[rows] / exact[rows] - 1) for rows in sampled.keys() & exact.keys())
    report.target("advice-cost", "its sample against all 100 million: worst error", worst, 0.15)
    db.run(f"DROP TABLE {', '.join(names)}")


def daily(report: Report, tables: Tables) -> None:
    """The report covers the whole database, so this has one of its own."""
    tables.db.run("CREATE DATABASE daily")
    with tables.cluster.connect("daily") as db:
        db.run("""CREATE EXTENSION inversions; SET inversions.progress_after = -1;
                  CREATE TABLE events (day int, id int8, at timestamptz, customer int,
                  amount float8)
                  PARTITION BY LIST (day)""")
        for day in range(365):
            db.run(f"CREATE UNLOGGED TABLE day{day} PARTITION OF events FOR VALUES IN ({day})")
        rows = tables.rows // 2
        db.run(f"""INSERT INTO events SELECT g * 365 / {rows}, g, to_timestamp(g + 99 * random()),
                          100000 * random(), random() FROM {series(rows)};
                   CREATE INDEX ON events (id); CREATE INDEX ON events (customer);
                   CREATE INDEX ON events USING brin (at)""")
        # The report measures only the B-trees that are in use.
        for at in range(20):
            db.run(f"""SELECT max(amount) FROM events WHERE id BETWEEN {at} AND {at} + 500;
                       SELECT max(amount) FROM events WHERE customer BETWEEN {at} AND {at} + 500""")
        db.run("SELECT pg_stat_force_next_flush()")
        analyze, ours = seconds(
            lambda: db.run("ANALYZE events"), lambda: db.run("SELECT sortedness_report()")
        )
        if db.value("SELECT count(*) FROM sortedness_report() WHERE finding = 'not_measured'"):
            raise RuntimeError("the report did not finish")
    tables.db.run("DROP DATABASE daily")
    measure = "the report on 365 partitions with three indexes, over `ANALYZE`"
    report.target("advice-cost", measure, ours / analyze, 3)
