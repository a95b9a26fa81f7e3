"""Sketches: their bounds, their arguments and their plans."""

import random

import pytest
from helpers import force_parallel, raises, self_join

MERGED = "SELECT (inversion_bounds(inversion_sketch_merge(s))).* FROM parts"
TYPES = {
    "int2": "x",
    "int4": "x",
    "int8": "x",
    "float4": "x / 3.0",
    "float8": "CASE x WHEN 7 THEN 'NaN' WHEN 8 THEN '-inf' ELSE x - 99.5 END",
    "numeric": "x * 0.01",
    "numeric(40, 30)": "1 + x * 1e-18",
    "date": "date '2020-01-01' + x",
    "time": "time '00:00' + x * interval '1 s'",
    "timestamp": "to_timestamp(x)",
    "timestamptz": "to_timestamp(x)",
}


def create(db, value="(g + 900 * random())::int", rows=20000, size=1000):
    db.run(f"""CREATE TABLE t AS SELECT g id, {value} v FROM generate_series(0, {rows - 1}) g;
               CREATE TABLE parts AS SELECT id / {size} n, inversion_sketch_agg(v, id) s
               FROM t GROUP BY 1; ANALYZE""")


@pytest.mark.parametrize("kind", TYPES)
def test_bounds_hold_for_any_split_and_nesting(db, kind):
    typed = f"({TYPES[kind]})::{kind}"
    db.run(f"""CREATE TABLE t AS SELECT g, (SELECT {typed} FROM (SELECT g / 2 + 9 x) x) id,
               (SELECT {typed} FROM (SELECT (g / 4 + 200 * random())::int x) x) v
               FROM generate_series(0, 999) g""")
    exact, rng = (
        db.value("SELECT count(*) FROM t a, t b WHERE a.id < b.id AND a.v > b.v"),
        random.Random(2),
    )
    whole = db.row("SELECT (inversion_bounds(inversion_sketch_agg(v, id))).* FROM t")
    assert whole == (1000, exact, exact, exact, exact / 499500)
    for split in ["g / 100", "g / 33", "g % 7", "g"]:
        for nesting in ["n / 4", "n % 3"]:
            rows, low, high, estimate, _ = db.row(f"""
                WITH leaves AS (SELECT {split} n, inversion_sketch_agg(v, id,
                {rng.choice([0.02, 0.5])}) s
                                FROM t GROUP BY 1),
                     parts AS (SELECT inversion_sketch_merge(s ORDER BY random()) s
                               FROM leaves GROUP BY {nesting} ORDER BY random()) {MERGED}""")
            assert rows == 1000 and low <= exact <= high
            if split == "g % 7" or nesting == "n % 3":
                assert estimate is None
            elif "30" not in kind:
                assert estimate == pytest.approx(exact, rel=0.05)


def test_every_plan_gives_the_same_bytes(db):
    create(db, rows=60000, size=100)
    db.run("""CREATE TABLE p (LIKE t) PARTITION BY HASH (id);
              CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
              CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
              INSERT INTO p TABLE t; ANALYZE p""")
    queries = [
        "SELECT inversion_sketch_agg(v, id, 0.1)::text FROM p",
        "SELECT inversion_sketch_agg(v, id)::text FROM p GROUP BY id / 20000 ORDER BY 1",
        "SELECT inversion_sketch_merge(s)::text FROM parts",
    ]
    expected = [db.rows(sql) for sql in queries]
    assert "InversionsPageScan" in db.plan(queries[0])
    db.run("SET work_mem = '64kB'; SET inversions.page_scan = off")
    db.set(enable_partitionwise_aggregate="on")
    assert [db.rows(sql) for sql in queries] == expected
    force_parallel(db)
    assert all("Partial" in db.plan(sql) for sql in queries[::2])
    assert [db.rows(sql) for sql in queries] == expected


def test_a_trailing_window(db):
    create(db, rows=3000, size=100)
    sql = """SELECT n, (inversion_bounds(inversion_sketch_merge(s)
             OVER (ORDER BY n ROWS 23 PRECEDING))).* FROM parts ORDER BY n DESC"""
    _, rows, low, high, estimate, _ = db.rows(sql)[0]
    db.run("DELETE FROM t WHERE id < 600")
    assert rows == 2400 and low <= self_join(db, "t") <= high
    assert estimate == pytest.approx(self_join(db, "t"), rel=0.01)


def test_nulls_and_no_rows(db):
    sql = "SELECT (inversion_bounds(inversion_sketch_agg(NULL::int, 1))).* WHERE %s"
    assert db.row(sql, [True]) == db.row(sql, [False]) == (0, 0, 0, 0, None)
    assert db.value("SELECT inversion_sketch_merge(NULL)") is None


def test_wrong_types_and_epsilons(db):
    for arguments in ["'a'::text, 1", "1, true", "interval '1 s', 1"]:
        with raises("42804", "numbers, dates or times"):
            db.run(f"SELECT inversion_sketch_agg({arguments})")
    for epsilon in ["0", "1", "1e-4", "NULL", "'NaN'", "g / 4.0"]:
        with raises("22023", "epsilon"):
            db.run(f"SELECT inversion_sketch_agg(g, g, {epsilon}) FROM generate_series(1, 2) g")
    with raises("42804", "timestamp with time zone by integer", "timestamp without"):
        db.run(f"""WITH parts (s) AS (SELECT inversion_sketch_agg(now(), 1) UNION ALL
                   SELECT inversion_sketch_agg(localtimestamp, 2)) {MERGED}""")


@pytest.mark.parametrize("key", ["0.05", "0.05::float8", "1 / 20.0", "0.05, 0.001"])
def test_an_epsilon_is_not_taken_for_a_key(db, key):
    for call in ["({})", "({}) OVER ()", "({}), inversion_count(g, 0.05)"]:
        with raises("22023", "is a key, not 0.05", "inversion_sketch_agg(value, key, 0.05"):
            arguments = call.format(f"g, {key}")
            db.run(f"SELECT inversion_sketch_agg{arguments} FROM generate_series(1, 9) g")


def test_other_constant_keys_are_taken(db):
    sql = (
        "SELECT (inversion_bounds(inversion_sketch_agg({}))).row_count FROM generate_series(1, 9) g"
    )
    for arguments in ["g, 7", "g, g / 10.0", "3, 0.5"]:
        assert db.value(sql.format(arguments)) == 9


def test_the_rollup_example(cluster, database, db):
    def add(start, end):
        db.run(f"""INSERT INTO events SELECT to_timestamp(30 * g),
                   to_timestamp(30 * g - 9000 * random())
                   FROM generate_series({start}, {end}) g""")

    def check():
        rows, low, estimate, high = db.row(
            "SELECT row_count, low, estimate, high FROM daily_disorder"
        )
        exact = db.value("""SELECT count(*) FROM events a, events b
                            WHERE a.arrived_at < b.arrived_at AND a.happened_at > b.happened_at""")
        assert rows == db.value("SELECT count(*) FROM events") and low <= exact <= high
        assert estimate == pytest.approx(exact, rel=0.01)

    db.run("CREATE TABLE events (arrived_at timestamptz, happened_at timestamptz)")
    cluster.psql("-d", database, "-f", "examples/rollup.sql")
    for start, end, since in [
        (0, 999, "NULL"),
        (1000, 2879, "NULL"),
        (130, 150, "to_timestamp(3900)"),
    ]:
        add(start, end)
        db.run(f"CALL store_hourly_disorder({since})")
        check()
