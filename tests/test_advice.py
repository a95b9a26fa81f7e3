"""Advice on generated tables is followed, and checked with EXPLAIN ANALYZE."""

import pytest

from harness import corpus
from harness.corpus import conditions, real_reads

CASES = [corpus.case(seed, 400) for seed in range(2 * len(corpus.LAYOUTS))]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_an_advised_index_reads_what_was_predicted(db, case):
    case.create(db)
    wheres = conditions(db, case.fraction)
    sql = "SELECT * FROM brin_advice('t', '{v}', %s)"
    (advice,) = db.records(sql, [case.fraction])
    before = real_reads(db, wheres[:8], forced=False)
    db.run(advice["ddl"] or corpus.brin(advice["opclass"], advice["pages_per_range"]))
    real = real_reads(db, wheres)
    assert real.miss(advice["read_fraction"]) <= 0.25
    if case.layout in ["sorted", "descending"] and case.type not in ["int8range", "inet"]:
        assert advice["ddl"]
    if advice["ddl"]:
        assert real.total < 0.5
        assert real_reads(db, wheres[:8], forced=False).total < 0.6 * before.total
        assert db.records(sql, [case.fraction])[0]["ddl"] is None


@pytest.mark.parametrize("case", CASES, ids=str)
def test_fixes_never_read_more_and_come_to_an_end(db, case):
    case.create(db, corpus.brin("", [4, 16, 32][case.seed % 3]))
    wheres = conditions(db, case.fraction)
    sql = "SELECT * FROM brin_health(to_regclass('i'), %s)"
    real = real_reads(db, wheres)
    health = db.records(sql, [case.fraction])
    assert real.miss(health[0]["read_fraction"]) <= 0.25
    reads = [real_reads(db, wheres[:16]).total]
    while health and health[0]["ddl"]:
        db.run(health[0]["ddl"])
        reads.append(real_reads(db, wheres[:16]).total)
        assert reads[-1] <= reads[-2] + 0.02 and len(reads) <= 4, health
        health = db.records(sql, [case.fraction])


@pytest.mark.parametrize("case", CASES[: len(corpus.LAYOUTS)], ids=str)
def test_heap_pages_match_brute_force(db, case):
    case.create(db)
    db.run("VACUUM t")
    db.run("CREATE INDEX i ON t (v)")
    scans = db.records("SELECT * FROM index_locality('i')")
    entries = db.value("SELECT count(*) FROM t")
    assert [it["scan_rows"] for it in scans] == [10**n for n in range(1, len(str(entries)))]
    real = corpus.distinct_pages(db, [it["scan_rows"] for it in scans])
    assert [it["heap_pages"] for it in scans] == pytest.approx(real, rel=0.15)
    assert all(1 <= it["ideal_pages"] <= it["heap_pages"] + 1e-9 for it in scans)


@pytest.mark.parametrize("case", CASES[: len(corpus.LAYOUTS)], ids=str)
def test_following_the_report_leaves_no_statement_to_run(db, case):
    case.create(db, corpus.brin("", 8))
    wheres = conditions(db)[:16]
    sql = "SELECT ddl FROM sortedness_report(0) WHERE ddl IS NOT NULL"
    before, statements = real_reads(db, wheres, forced=False), db.rows(sql)
    # The last third of the rows came after the index, so it needs upkeep unless it is useless.
    assert statements or case.layout == "random" or case.type in ["int8range", "inet"]
    for (ddl,) in statements:
        db.run(ddl)
    # A range has no correlation, so the planner ignores even the cured index until it is measured.
    if case.type == "int8range":
        for (ddl,) in db.rows(sql):
            assert "locality_analyze" in ddl
            db.run(ddl)
    assert db.rows(sql) == []
    assert real_reads(db, wheres, forced=False).total <= before.total


def test_a_healthy_database_has_no_findings(db):
    db.run("""CREATE TABLE orders (id int8 PRIMARY KEY, at timestamptz, token uuid UNIQUE,
                                   customer int, paid bool, note text);
              INSERT INTO orders SELECT g, to_timestamp(g + 50 * random()), gen_random_uuid(),
                     10000 * random(), random() < 0.9, md5(g::text)
              FROM generate_series(1, 150000) g;
              CREATE INDEX ON orders USING brin (at); CREATE INDEX ON orders (customer, at);
              CREATE TABLE log (day int, at int) PARTITION BY LIST (day);
              CREATE TABLE log0 PARTITION OF log FOR VALUES IN (0);
              CREATE TABLE log1 PARTITION OF log FOR VALUES IN (1);
              CREATE TABLE log2 PARTITION OF log FOR VALUES IN (2);
              INSERT INTO log SELECT g / 150000, g FROM generate_series(0, 299999) g;
              CREATE INDEX ON log USING brin (at); ANALYZE""")
    db.run("""SELECT FROM orders WHERE id BETWEEN 1 AND 5000;
              SELECT FROM orders WHERE customer = 7; SELECT pg_stat_force_next_flush()""")
    assert db.rows("SELECT * FROM sortedness_report()") == []
