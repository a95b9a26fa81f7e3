"""Sketches as stored values: their formats, operators and casts."""

import struct
import time
import zlib

import pytest
from helpers import column, inversions, raises
from test_sketch import MERGED, TYPES, create

from harness import ROOT, Cluster


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def written(
    rows=3,
    low=1,
    high=1,
    buckets=((2**63, 4, 3),),
    keys=(2, 6),
    start=b"\1\2\2\0",
    added=(),
    end=(),
):
    """A sketch made from the format's description alone."""
    body = [it for each in buckets for it in each]
    numbers = [rows, *keys, low, high, len(buckets), *added, *body, *end]
    content = start + struct.pack("<d", 0.05) + b"".join(map(varint, numbers))
    return content + struct.pack("<I", zlib.crc32(content))


def written_2(buckets=((2**63, 4, 2, 1), (6, 0, 1, 2)), added=(1, 1, 0, 1), end=(4, 77, 2)):
    return written(start=b"\2\6\2\0", buckets=buckets, added=added, end=end)


def load(db, content):
    db.run("CREATE TABLE IF NOT EXISTS parts (s inversion_sketch)")
    with db.connection.cursor().copy("COPY parts FROM STDIN (FORMAT binary)") as copy:
        copy.write_row([content])


def test_the_documented_format_is_read_and_bad_ones_refused(db):
    for content in [written(), written_2()]:
        load(db, content)
        assert db.row(MERGED) == (3, 1, 1, 1, 1 / 3)
        assert db.value("DELETE FROM parts RETURNING s::bytea") == content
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
        written_2(buckets=[(2**63, 4, 1, 2), (6, 0, 2, 1)]),
        written_2(buckets=[(2**63, 4, 2, 1), (6, 0, 1, 0)]),
        written_2(buckets=[(2**63, 4, 3, 7)]),
        written_2(added=(4, 1, 0, 1)),
        written_2(added=(1, 1, 1, 1)),
        written_2(added=(1, 1, 0, 0)),
        written_2(end=(4, 77, 4)),
        written_2(end=(4, 2**46, 2)),
        written_2(added=(1, 1, 0, 2), end=(4, 77, 1, 4, 77, 1)),
    ]:
        with raises("22P02", "invalid inversion_sketch"):
            db.run("SELECT %s::inversion_sketch", ["\\x" + content.hex()])
        with raises("22P03", "invalid inversion_sketch"):
            load(db, content)
        with raises("22P03", "invalid inversion_sketch"):
            db.run("SELECT %s::bytea::inversion_sketch", [content])
    with raises("22P02", "hexadecimal"):
        db.run("SELECT 'é'::inversion_sketch")
    with raises("0A000", "version 3"):
        load(db, written(start=b"\3\2\2\0"))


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


def sample_rows(kind):
    """The rows behind sketches-1-totals.txt are those of this query with g under 600."""
    typed = f"({TYPES[kind]})::{kind}"
    return f"""SELECT g, (SELECT {typed} FROM (SELECT g + 9 x) x) k,
               (SELECT {typed} FROM (SELECT g / 4 + g * 7919 % 211 x) x) v
               FROM generate_series(0, 999) g"""


@pytest.mark.parametrize("kind", TYPES)
def test_totals_from_format_1_merge_with_new_sketches(db, kind):
    """A line is a type, and the total that release 0.2.0 made of six parts, one by one."""
    lines = (ROOT / "tests/data/sketches-1-totals.txt").read_text().splitlines()
    old = dict(line.split("\t") for line in lines)[kind]
    assert old.startswith("\\x01") and db.value("SELECT %s::inversion_sketch::text", [old]) == old
    db.run(f"""CREATE TABLE t AS {sample_rows(kind)};
               CREATE TABLE parts AS SELECT inversion_sketch_agg(v, k) s
               FROM t WHERE g >= 600 GROUP BY g / 100""")
    db.run("INSERT INTO parts VALUES (%s)", [old])
    exact = inversions(column(db, "SELECT rank() OVER (ORDER BY v) FROM t ORDER BY k"))
    rows, low, high, estimate, _ = db.row(MERGED)
    assert rows == 1000 and low <= exact <= high
    assert "30" in kind or estimate == pytest.approx(exact, rel=0.1)


def test_infinite_dates_and_times_are_the_extreme_integers(db):
    for kind, code, bits in [("date", 7, 32), ("timestamp", 9, 64), ("timestamptz", 10, 64)]:
        sql = f"""SELECT inversion_sketch_agg(v::{kind}, 1)::bytea
                  FROM unnest(ARRAY['infinity', '-infinity']) v"""
        buckets = [(2**63 - 2 ** (bits - 1), 0, 1), (2**bits - 1, 0, 1)]
        assert db.value(sql) == written(2, 0, 0, buckets, (2, 2), bytes([1, code, 2, 0]))


@pytest.mark.parametrize("hashed", [False, True])
def test_equal_sketches_are_equal(db, hashed):
    create(db, rows=6000)
    db.run("""CREATE TABLE copies AS SELECT n, s::text::inversion_sketch s FROM parts
              UNION ALL SELECT n, s::bytea::inversion_sketch FROM parts""")
    db.set(enable_hashagg=hashed, enable_hashjoin=hashed, enable_nestloop=False)
    db.set(enable_sort=not hashed, enable_mergejoin=not hashed)
    for sql, expected in [
        ("SELECT DISTINCT s FROM copies", 6),
        ("SELECT s FROM parts UNION SELECT s FROM copies", 6),
        ("SELECT parts.n = copies.n FROM parts JOIN copies USING (s)", 12),
    ]:
        assert len(db.rows(sql)) == expected and ("Hash" in db.plan(sql)) == hashed


def test_the_operators_agree_with_those_of_the_bytes(db):
    create(db, rows=600, size=50)
    for operator in ["=", "<>", "<", "<=", ">", ">="]:
        agree = f"(a.s {operator} b.s) = (a.s::bytea {operator} b.s::bytea)"
        assert db.value(f"SELECT bool_and({agree}) FROM parts a, parts b")
    classes = "SELECT amvalidate(oid) FROM pg_opclass WHERE opcname = 'inversion_sketch_ops'"
    assert column(db, classes) == [True, True]
    db.run("""CREATE TABLE p (s inversion_sketch) PARTITION BY HASH (s);
              CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
              CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
              INSERT INTO p SELECT s::bytea FROM parts; SET enable_seqscan = off""")
    for method in ["btree", "hash"]:
        db.run(f"CREATE INDEX by_s ON parts USING {method} (s)")
        sql = "SELECT (SELECT n FROM parts WHERE parts.s = p.s) FROM p ORDER BY 1"
        assert column(db, sql) == list(range(12)) and "by_s" in db.plan(sql)
        db.run("DROP INDEX by_s")


@pytest.mark.heavy
def test_logical_replication_finds_rows_by_their_sketches():
    with Cluster() as cluster:
        cluster.start("-o", "-c wal_level=logical")
        cluster.psql("-c", "CREATE EXTENSION inversions; CREATE TABLE parts (s inversion_sketch)")
        cluster.psql("-c", "CREATE DATABASE replica TEMPLATE postgres")
        with cluster.connect() as source, cluster.connect("replica") as replica:
            source.run("""ALTER TABLE parts REPLICA IDENTITY FULL;
                          CREATE PUBLICATION everything FOR ALL TABLES""")
            source.run("SELECT FROM pg_create_logical_replication_slot('copy', 'pgoutput')")
            replica.run(f"""CREATE SUBSCRIPTION copy
                CONNECTION 'host={cluster.socket} port=5432 dbname=postgres user=postgres'
                PUBLICATION everything WITH (create_slot = false, copy_data = false)""")
            source.run("""INSERT INTO parts SELECT inversion_sketch_agg(random(), g)
                          FROM generate_series(0, 2999) g GROUP BY g / 1000;
                          DELETE FROM parts WHERE s = (SELECT s FROM parts LIMIT 1);
                          UPDATE parts SET s = (SELECT inversion_sketch_merge(s) FROM parts)""")
            sql, deadline = "SELECT s::text FROM parts", time.monotonic() + 30
            while replica.rows(sql) != source.rows(sql) and time.monotonic() < deadline:
                time.sleep(0.05)
            assert replica.rows(sql) == source.rows(sql) and len(source.rows(sql)) == 2
