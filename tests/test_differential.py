"""Seeded random queries: the fast paths on, against off, and against brute force."""

import bisect
import random

import pytest
from helpers import force_parallel, inversions

# How to make a value of each type from n, which is from 0 to 999.
FIXED = {
    "int2": "n - 500",
    "int4": "n * 1000003",
    "int8": "CASE n WHEN 0 THEN 1::int8 << 63 WHEN 1 THEN ~(1::int8 << 63) ELSE n END",
    "float4": "CASE n WHEN 0 THEN 'NaN' WHEN 1 THEN '-0' WHEN 2 THEN 0 ELSE n / 10::real - 9 END",
    "float8": "CASE n WHEN 0 THEN 'NaN' WHEN 1 THEN '-inf' ELSE (n - 500) / 7::float8 END",
    "bool": "n % 3 = 0",
    "oid": "n * 4000000::int8",
    "date": "date '2000-01-01' + n - 500",
    "timestamptz": "CASE n WHEN 0 THEN 'infinity' ELSE to_timestamp(946684800 + n * 9999) END",
    "time": "time '00:00' + n * interval '1 min'",
    "tid": "'(' || n / 9 || ',' || n % 9 || ')'",
}
RANKED = {"text": "md5(n::text)", "numeric": "n / 8.0", "uuid": "md5((n % 50)::text)"}
TYPES = FIXED | RANKED

# The order of n along the table.
ORDERS = ["g * 999 / {rows}", "999 - g * 999 / {rows}", "999 * random()", "3 * random()", "g % 999"]

# Conditions that the page scan has a fast form for, and others.
SIMPLE = [
    "id > 100",
    "50 <= id AND id < 9000::int8",
    "a IS NOT NULL",
    "b IS NULL",
    "a <> (SELECT a FROM t WHERE id = 7)",
    "b >= (SELECT b FROM t WHERE id = 8)",
    "a < (SELECT a FROM t WHERE id = 9)",
    "x > 0.5::float8",
    "x <= 0.3::float4",
    "flag",
    "NOT flag",
    "at < date '2000-01-02'",
    "added = 7",
]
OTHER = ["id % 3 > 0", "id < 90 OR flag"]

# Each source, and whether it is a plain scan of the table.
SOURCES = {
    "t": True,
    "viewed": True,
    "(SELECT * FROM t) s": True,
    "(SELECT * FROM t ORDER BY arrival OFFSET 0) s": False,
}


def create(db, other, rng):
    """A table whose column `arrival` is its physical order. It has rows that are dead, not yet
    committed, older than a column, and with NULLs."""
    rows, types = rng.choice([40, 3000, 12000]), [rng.choice([*FIXED, *TYPES]) for _ in "abv"]
    padding = rng.choice(["int2", "text"])
    columns = f"""gone int8, padding {padding}, id int, a {types[0]}, b {types[1]}, v {types[2]},
                  w {types[2]}, x float4, flag bool, at timestamptz, arrival int"""
    if rng.random() < 0.4:
        db.run(f"""CREATE TABLE t ({columns}) PARTITION BY RANGE (id);
                   CREATE TABLE t2 ({", ".join(reversed(columns.split(",")))});
                   ALTER TABLE t ATTACH PARTITION t2 DEFAULT;
                   CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO ({rows // 3})""")
    else:
        db.run(f"CREATE TABLE t ({columns})")

    def value(name):
        n = f"SELECT ({rng.choice(ORDERS).format(rows=rows)})::int n WHERE g > 0 OFFSET 0"
        present = rng.choice([1, 1, 0.9])
        return f"(SELECT ({TYPES[name]})::{name} FROM ({n}) n WHERE random() < {present})"

    values = ", ".join(map(value, [*types, types[2]]))
    insert = f"""INSERT INTO t (gone, padding, id, a, b, v, w, x, flag, at, arrival)
                 SELECT 0, {"repeat('x', g % 150)" if padding == "text" else 1}, g, {values},
                        (g % 11) / 10.0, g % 5 > 0, to_timestamp(946684800 + 60 * g), g
                 FROM generate_series({{}}, {{}}) g"""
    db.run(insert.format(1, rows // 2))
    db.run("ALTER TABLE t ADD added int DEFAULT 7")
    db.run(insert.format(rows // 2 + 1, rows))
    db.run(f"""ALTER TABLE t DROP gone; CREATE VIEW viewed AS TABLE t; ANALYZE t;
               DELETE FROM t WHERE id % 17 = 0 OR id BETWEEN {rows // 2}
               AND {rows // 2 + rows // 9};
               UPDATE t SET arrival = arrival WHERE id % 13 = 0""")
    other.run("BEGIN; INSERT INTO t (id, a, b, v) SELECT id, a, b, v FROM t LIMIT 99")
    other.run("DELETE FROM t WHERE id % 19 = 0")
    # Updates have moved rows, so the brute force asks for their places.
    db.run("""CREATE TABLE places AS SELECT id,
              row_number() OVER (ORDER BY tableoid::regclass::text,
              ctid) place FROM t""")
    return dict(zip("abv", types, strict=True))


def dominance(points):
    reds, count = [], 0
    for red, blue in points:
        count += len(reds) - bisect.bisect_right(reds, blue) if blue is not None else 0
        if red is not None:
            bisect.insort(reds, red)
    return count


def brute_force(db, call, order, where, tie):
    """From ranks that PostgreSQL's own sort gives."""
    ranks = "SELECT id, side, CASE WHEN p IS NOT NULL THEN dense_rank() OVER (ORDER BY p) END r"
    ranks = f"({ranks} FROM t, LATERAL (VALUES (0, v), (1, w)) both_sides (side, p))"
    if call == "keyed":
        order, where = "a, v", f"{where} AND a IS NOT NULL"
    rows = db.rows(f"""WITH ranks AS MATERIALIZED {ranks}
                       SELECT red.r, blue.r FROM t JOIN places USING (id)
                       JOIN ranks red USING (id) JOIN ranks blue USING (id)
                       WHERE red.side = 0 AND blue.side = 1 AND {where} ORDER BY {order}, {tie}""")
    if call == "points":
        return dominance(rows)
    return inversions([value for value, _ in rows if value is not None])


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.heavy) for seed in range(6, 40))]
)
def test_random_queries(cluster, database, db, seed):
    rng = random.Random(seed)
    db.run("SELECT setseed(%s)", [seed / 100])
    with cluster.connect(database) as other:
        types = create(db, other, rng)
        for _ in range(8):
            check_one(db, rng, types)


def check_one(db, rng, types):
    keys = rng.sample(["a", "b", "id", "v", "added", "id / 99"], rng.choice([1, 1, 2, 3]))
    ways = ["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]
    order = ", ".join(key + rng.choice(ways) for key in keys)
    call = rng.choice(["count", "count", "sortedness", "points", "keyed"])
    text = {
        "count": f"inversion_count(v ORDER BY {order})",
        "sortedness": f"(sortedness(v ORDER BY {order})).inversions",
        "points": f"dominance_count(v, w ORDER BY {order})",
        "keyed": "inversion_count(v, a)",
    }[call]
    conditions = rng.sample(SIMPLE + OTHER, rng.choice([0, 0, 1, 2]))
    where, source = " AND ".join(f"({it})" for it in conditions) or "true", rng.choice([*SOURCES])
    sql = f"SELECT {text}, kendall_test(id, x)::text FROM {source} WHERE {where}"
    expected = brute_force(db, call, order, where, "place" if SOURCES[source] else "arrival")

    answers, is_tiny = set(), db.value("SELECT count(*) < 100 FROM t")
    for rewrite, page_scan in [("on", "on"), ("on", "off"), ("off", "off")]:
        db.run("RESET ALL")
        db.set(max_parallel_workers_per_gather=0, jit="off", work_mem=rng.choice(["64kB", "64MB"]))
        if rng.random() < 0.5:
            force_parallel(db)
        db.set(enable_partitionwise_aggregate=rng.random() < 0.3, enable_tidscan="off")
        db.set(**{"inversions.rewrite_order_by": rewrite, "inversions.page_scan": page_scan})
        plan = db.plan(sql)
        assert ("inversions_ordered_" in plan) == (rewrite == "on" and call != "keyed"), plan
        is_paged = page_scan == "on" and SOURCES[source]
        # A tiny table may be cheaper a row at a time.
        assert ("InversionsPageScan" in plan) == is_paged or (is_paged and is_tiny), plan
        answers.add(db.row(sql))
    assert len(answers) == 1 and answers.pop()[0] == expected, (sql, types)
    db.run("RESET ALL")
