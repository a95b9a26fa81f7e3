"""Figures that the library of 0.3.0 stored are used before the update and after it.

data/figures-1.txt has what that library wrote for `jobs`: each row's index, and its bytes from the
kind on. The fields before those name a cluster and its files, so they are written here.
"""

import struct

import pytest
from helpers import column
from jobs import JOBS, MEASURE, WALK, flush, is_cured, staleness, used

from harness import ROOT

ROWS = [line.split() for line in (ROOT / "tests/data/figures-1.txt").read_text().splitlines()]
SUMMARIES = {
    "by_id": "A scan of 1000 rows reads 21 pages.",
    "by_batch": "A scan of 1000 rows reads 21 pages.",
    "by_range": "A query for one value reads 10.2% of the table.",
}
FRESH, STALE = dict.fromkeys(SUMMARIES, False), dict.fromkeys(SUMMARIES, True)
UPDATE = "ALTER EXTENSION inversions UPDATE"
FILE = "SELECT oid, relfilenode FROM pg_class WHERE oid = %s::regclass"


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def fnv(data):
    digest = 0x811C9DC5
    for byte in data:
        digest = (digest ^ byte) * 0x01000193 % 2**32
    return digest


def store(db, table, rows):
    """Stores rows of an index's name and the bytes that follow it, in format 1."""
    cluster = db.value("SELECT system_identifier FROM pg_control_system()") % 2**64
    now = db.value("SELECT (1e6 * extract(epoch FROM now() - '2000-01-01 00:00+00'))::bigint")
    heap, file = db.row(FILE, [table])
    changes = db.value("SELECT pg_stat_get_tuples_inserted(%s)", [heap])
    stamp = varint(cluster) + varint(file) + struct.pack("<dd", 1225, 60_000)
    stamp += varint(changes) + varint(2 * now)
    for index, rest in rows:
        fields = stamp + b"".join(map(varint, db.row(FILE, [index]))) + bytes.fromhex(rest)
        row = struct.pack("<BI", 1, fnv(fields)) + fields
        db.run("INSERT INTO inversions_locality VALUES (%s, %s)", [heap, row])


@pytest.fixture(autouse=True)
def old(db):
    db.run("DROP EXTENSION inversions; CREATE EXTENSION inversions VERSION '0.3.0'")
    flush(db, f"{JOBS}; CREATE INDEX by_range ON jobs USING brin (id)")
    store(db, "jobs", ROWS)


def test_they_serve_before_and_after_the_update(db, connect):
    figures = "SELECT index::text, measured_at, summary FROM locality_stats ORDER BY 1"
    before = db.rows(figures)
    assert {index: summary for index, _, summary in before} == SUMMARIES
    with connect() as other:
        other.run(f"PREPARE walk AS {WALK}")
        assert is_cured(other, "EXECUTE walk") and staleness(other) == FRESH
        db.run(UPDATE)
        assert is_cured(other) and staleness(other) == FRESH and db.rows(figures) == before
        db.run("REINDEX TABLE CONCURRENTLY jobs")
        assert is_cured(other, "EXECUTE walk") and db.rows(figures) == before


def test_a_database_that_is_not_updated_measures_refreshes_and_forgets(db):
    db.run("VACUUM FULL jobs")
    assert not used(db) and staleness(db) == STALE
    db.run("SELECT locality_analyze()")
    assert is_cured(db) and staleness(db) == FRESH
    db.run("SELECT locality_forget('jobs')")
    assert not used(db) and db.rows("TABLE inversions_locality") == []
    db.run(f"{MEASURE}; {UPDATE}")
    assert is_cured(db) and staleness(db) == FRESH


@pytest.mark.parametrize("measured, taken_in", [([0, 1], {2}), ([1], set())])
def test_a_table_that_was_measured_whole_has_its_new_partitions_taken_in(db, measured, taken_in):
    db.run("CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id)")
    for number in range(3):
        db.run(f"CREATE TABLE p{number} PARTITION OF p FOR VALUES IN ({number})")
    for number in measured:
        store(db, f"p{number}", [(f"p{number}_pkey", ROWS[0][1])])
    db.run(f"{UPDATE}; SELECT locality_analyze()")
    found = column(db, "SELECT relation::text FROM locality_stats WHERE NOT is_stale")
    assert set(found) == {"jobs", *(f"p{number}" for number in {*measured, *taken_in})}


def test_damaged_figures_fail_no_query_and_no_update(db, connect):
    expected = db.rows(WALK)
    db.run("CREATE TABLE good AS TABLE inversions_locality")
    flip = "set_byte(figures, {0}, get_byte(figures, {0}) # 255)"
    damages = ["''", "substr(figures, 1, 9)", "substr(figures, 1, length(figures) - 1)"]
    damages += ["figures || '\\x00'", "decode(repeat('ff', 4000), 'hex')"]
    damages += [flip.format(at) for at in [0, 5, "length(figures) / 2", "length(figures) - 1"]]
    for damage in damages:
        db.run(f"""DELETE FROM inversions_locality;
                   INSERT INTO inversions_locality SELECT heap, {damage} FROM good""")
        with connect() as other:
            assert other.rows(WALK) == expected and not used(other), damage
            assert staleness(other) == STALE
    db.run(UPDATE)
    assert staleness(db) == STALE
    db.run("SELECT locality_analyze()")
    assert is_cured(db)
    db.run("REFRESH MATERIALIZED VIEW inversions_locality WITH NO DATA")
    with connect() as other:
        assert other.rows(WALK) == expected and not used(other)


def test_another_tables_figures_are_not_taken(db, connect):
    db.run("CREATE TABLE twin (LIKE jobs INCLUDING ALL); INSERT INTO twin TABLE jobs; ANALYZE twin")
    db.run(f"UPDATE inversions_locality SET heap = 'twin'::regclass; {UPDATE}")
    with connect() as other:
        assert not used(other, WALK.replace("jobs", "twin"))
