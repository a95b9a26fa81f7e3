"""How tight and small sketches are, and what they cost."""

from bench.report import Report
from bench.tables import AMPLE, SHAPES, Tables, seconds


def one_by_one(tables: Tables, parts: str) -> tuple[int, ...]:
    """The low, estimate, high and bytes of a total that takes these parts in turn."""
    tables.db.run(f"""DO $$ DECLARE total inversion_sketch; part inversion_sketch; BEGIN
        FOR part IN SELECT s FROM ({parts}) parts ORDER BY n LOOP
            SELECT inversion_sketch_merge(s) INTO total FROM (VALUES (total), (part)) two (s);
        END LOOP;
        CREATE TEMP TABLE running AS SELECT total AS s;
    END $$""")
    sql = "SELECT low, estimate, high, octet_length(s::bytea) FROM running, inversion_bounds(s)"
    found = tables.db.row(sql)
    tables.db.run("DROP TABLE running")
    return found


def accuracy(report: Report, tables: Tables) -> None:
    db, found = tables.db, []
    db.set(work_mem=AMPLE)
    for shape in SHAPES:
        table = tables.results(shape)
        exact = db.value(f"SELECT inversion_count(score, id) FROM {table}")
        bounds = """SELECT low, estimate, high
                    FROM inversion_bounds((SELECT inversion_sketch_merge(s) FROM parts))"""
        parts = f"""SELECT id * {{}} / {tables.rows} n, inversion_sketch_agg(score, id) s
                    FROM {table} GROUP BY 1"""
        once = db.row(f"WITH parts AS ({parts.format(24)}) {bounds}")
        days = (
            f"SELECT inversion_sketch_merge(s) s FROM ({parts.format(720)}) hours GROUP BY n / 24"
        )
        twice = db.row(f"WITH parts AS ({days}) {bounds}")
        *running, total_size = one_by_one(tables, parts.format(1000))
        merges = [once, twice, tuple(running)]
        if not all(low <= exact <= high for low, _, high in merges):
            raise RuntimeError(f"the bounds do not hold for {shape}")
        size = db.value(f"SELECT pg_column_size(inversion_sketch_agg(score, id)) FROM {table}")
        errors = [100 * abs(estimate - exact) / max(exact, 1) for _, estimate, _ in merges]
        widths = [100 * (high - estimate) / max(estimate, 1) for _, estimate, high in merges]
        found.append((size / 1000, errors[0], *widths[:2], errors[2], widths[2], total_size / 1000))
    db.run("RESET work_mem")
    measures = {
        "kB in a sketch of all the rows": 16,
        "24 parts: % error of the estimate": 1,
        "24 parts: % width of the bounds": 3,
        "720 parts into 30 into one: % width of the bounds": 6,
        "1,000 parts one by one: % error of the estimate": 1,
        "1,000 parts one by one: % width of the bounds": 10,
        "1,000 parts one by one: kB in the total": 16,
    }
    for (measure, most), values in zip(measures.items(), zip(*found, strict=True), strict=True):
        report.target("sketches", f"{measure}, at worst", max(values), most)
    for work_mem in [AMPLE, "4MB"]:
        calls = ["inversion_count", "inversion_sketch_agg"]
        queries = [f"SELECT {call}(score, id) FROM {tables.results()}" for call in calls]
        count, build = seconds(*(tables.query(it, work_mem=work_mem) for it in queries), rounds=5)
        report.target(
            "sketches", f"time to build, over `inversion_count`, {work_mem}", build / count, 1.5
        )


def year(report: Report, tables: Tables) -> None:
    rows = 10 * tables.rows
    table = tables.create("large", "g AS id, random() AS score", rows)
    tables.db.run(f"""SET work_mem = '4GB'; SET enable_sort = off;
                      CREATE TABLE hours AS SELECT inversion_sketch_agg(score, id) s
                      FROM {table} GROUP BY id * 8760 / {rows}; RESET work_mem;
                      RESET enable_sort""")
    queries = [
        f"SELECT inversion_count(score, id) FROM {table}",
        "SELECT inversion_sketch_merge(s) FROM hours",
    ]
    count, merge = seconds(*(tables.query(it, work_mem=AMPLE) for it in queries))
    measure = "time to merge 8,760 stored sketches, over counting their 100 million rows"
    report.target("sketches", measure, merge / count, 0.1)
    tables.db.run("DROP TABLE hours")
