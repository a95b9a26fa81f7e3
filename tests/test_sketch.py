"""Sketches: their bounds, their plans and their stored form."""

import random
import struct
import zlib

import pytest
from helpers import force_parallel, raises, self_join

from harness import ROOT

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
            follows = (split, nesting) == ("g / 100", "n / 4") and "30" not in kind
            assert (estimate is not None) == follows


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


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def written(rows=3, low=1, high=1, buckets=((2**63, 4, 3),), keys=(2, 6), start=b"\1\2\2\0"):
    """A sketch made from the format's description alone."""
    numbers = [rows, *keys, low, high, len(buckets), *(it for each in buckets for it in each)]
    content = start + struct.pack("<d", 0.05) + b"".join(map(varint, numbers))
    return content + struct.pack("<I", zlib.crc32(content))


def load(db, content):
    db.run("CREATE TABLE IF NOT EXISTS parts (s inversion_sketch)")
    with db.connection.cursor().copy("COPY parts FROM STDIN (FORMAT binary)") as copy:
        copy.write_row([content])


def test_the_documented_format_is_read_and_bad_ones_refused(db):
    load(db, written())
    assert db.row(MERGED) == (3, 1, 1, 1, 1 / 3)
    for content in [
        b"",
        written()[:-1],
        written()[:-1] + b"?",
        written(low=2),
        written(high=4),
        written(rows=4),
        written(keys=(6, 2)),
        written(start=b"\1\2\77\0"),
        written(buckets=[(2**63, 2**63, 3)]),
        written(buckets=[(0, 0, 2**64 - 1), (0, 0, 4)]),
        written(rows=2**60, buckets=[(0, 0, 2**60)]),
        written(rows=700, buckets=[(1, 0, 1)] * 700),
        written() + bytes(2_000_000),
    ]:
        with raises("22P02", "invalid inversion_sketch"):
            db.run("SELECT %s::inversion_sketch", ["\\x" + content.hex()])
        with raises("22P03", "invalid inversion_sketch"):
            load(db, content)
    with raises("22P02", "hexadecimal"):
        db.run("SELECT 'é'::inversion_sketch")
    with raises("0A000", "version 2"):
        load(db, written(start=b"\2\2\2\0"))


def test_bounds_do_not_wrap(db):
    for _ in range(2):
        load(db, written(rows=2**43, buckets=[(0, 9, 2**43)]))
    with raises("22003"):
        db.run(MERGED)
    load(db, written())
    with raises("54000", "too many rows"):
        db.run(MERGED)


def test_copy_dump_and_restore(cluster, database, db):
    create(db)
    expected = db.row(MERGED)
    with db.connection.cursor().copy("COPY parts TO STDOUT (FORMAT binary)") as copy:
        content = b"".join(map(bytes, copy))
    db.run("TRUNCATE parts")
    with db.connection.cursor().copy("COPY parts FROM STDIN (FORMAT binary)") as copy:
        copy.write(content)
    dump = cluster.output("pg_dump", "-t", "parts", database)
    db.run("DROP TABLE parts")
    cluster.psql("-d", database, stdin=dump)
    assert db.row(MERGED) == expected


def test_stored_samples_are_still_read(db):
    """The file may only grow. A line is a sketch, its bounds, and those of a merge with itself."""
    lines = (ROOT / "tests/data/sketches-1.txt").read_text().splitlines()
    for sketch, own, twice in map(str.split, lines):
        sql = """SELECT s::text, inversion_bounds(s)::text,
                 (SELECT inversion_bounds(inversion_sketch_merge(copy))::text
                  FROM unnest(ARRAY[s, s]) copy) FROM (SELECT %s::inversion_sketch s) s"""
        assert db.row(sql, [sketch]) == (sketch, own, twice)
    assert len(lines) >= len(TYPES)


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
