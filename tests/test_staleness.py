"""The planner's figures last as pg_statistic does, and a refresh finds those that are due."""

import pytest
from helpers import column
from jobs import (
    JOBS,
    MEASURE,
    PARTITIONED,
    ROWS,
    WALK,
    flush,
    is_cured,
    is_left_alone,
    pages,
    staleness,
    stored,
    used,
)

REFRESH = "SELECT locality_analyze()"
FRESH = {"by_id": False, "by_batch": False}
STALE = {"by_id": True, "by_batch": True}


def test_measuring_and_forgetting_are_transactional(db, jobs, connect):
    with connect() as other:
        db.run(f"BEGIN; {MEASURE}")
        assert is_cured(db) and not is_cured(other)
        locks = "SELECT mode FROM pg_locks WHERE relation = 'jobs'::regclass"
        assert set(column(other, locks)) - {"AccessShareLock"} == {"ShareUpdateExclusiveLock"}
        db.run("ROLLBACK")
        assert not is_cured(db) and not is_cured(other) and staleness(db) == {}
        db.run(f"BEGIN; {MEASURE}; SAVEPOINT s; SELECT locality_forget('jobs')")
        assert not is_cured(db)
        db.run("ROLLBACK TO s; COMMIT")
        assert is_cured(db) and is_cured(other)
    rows = stored(db)
    db.run(f"BEGIN; {MEASURE}; {MEASURE}; COMMIT")
    assert stored(db) == rows and staleness(db) == {"by_id": False, "by_batch": False}


REWRITES = {
    "VACUUM FULL": "VACUUM FULL jobs",
    "truncation": f"TRUNCATE jobs; INSERT INTO jobs {ROWS.format(1, 60_000)}",
    "changed column": "ALTER TABLE jobs ALTER batch TYPE bigint",
}


@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_rewritten_table_has_no_figures_until_it_is_measured_again(db, measured, rewrite):
    assert is_cured(db)
    db.run(REWRITES[rewrite])
    db.run("ANALYZE jobs")
    assert not used(db) and is_left_alone(db) and staleness(db) == STALE
    db.run(REFRESH)
    assert is_cured(db) and staleness(db) == FRESH


CHANGES = {
    "growth": [f"INSERT INTO jobs {ROWS.format(60_001, 240_000)}"],
    "shrinking": ["DELETE FROM jobs WHERE id > 58000 OR id < 20000"],
    "a few rows, often": ["UPDATE jobs SET pad = 'y' WHERE id <= 240"] * 65,
    "a reset of the counters": ["SELECT pg_stat_reset()"],
    "a reset after changes": ["DELETE FROM jobs WHERE id % 3 = 0", "SELECT pg_stat_reset()"],
    "a reset of the table's": ["SELECT pg_stat_reset_single_table_counters('jobs'::regclass)"],
}


@pytest.mark.parametrize("change", CHANGES)
def test_stale_figures_stay_in_use_until_they_are_replaced(db, measured, connect, change):
    for sql in CHANGES[change]:
        flush(db, sql)
    db.run("ANALYZE jobs")
    with connect() as other:
        assert staleness(other) == STALE
        assert "by_id" in used(other) and is_cured(other)
    db.run(REFRESH)
    assert is_cured(db) and staleness(db) == FRESH


def test_a_table_that_was_loaded_in_the_same_transaction_is_fresh(db, connect):
    db.run(f"BEGIN; {JOBS}; {MEASURE}")
    assert staleness(db) == FRESH
    db.run("COMMIT")
    with connect() as other:
        assert staleness(other) == FRESH


def test_small_changes_leave_the_figures_in_use(db, measured, connect):
    times = db.rows("SELECT measured_at FROM locality_stats")
    flush(db, f"INSERT INTO jobs {ROWS.format(60_001, 66_000)}")
    flush(db, "UPDATE jobs SET pad = 'y' WHERE id % 20 = 0")
    db.run("ALTER TABLE jobs RENAME pad TO note; ALTER TABLE jobs ADD extra int")
    db.run("VACUUM ANALYZE jobs")
    db.run("SELECT locality_analyze()")
    assert db.rows("SELECT measured_at FROM locality_stats") == times
    with connect() as other:
        assert "by_id" in used(other) and pages(other, WALK) < 300


@pytest.mark.parametrize("how", ["", "CONCURRENTLY"])
def test_figures_survive_a_reindex(db, jobs, connect, how):
    db.run("""CREATE INDEX by_sum ON jobs ((id + batch) DESC) WHERE batch > 1 AND id > 5;
              CREATE INDEX by_range ON jobs
                  USING brin (id int4_minmax_multi_ops(values_per_range = 8))
                  WITH (pages_per_range = 4)""")
    db.run(MEASURE)
    figures = "SELECT index::text, measured_at, summary FROM locality_stats ORDER BY 1"
    before = db.rows(figures)
    db.run("ALTER INDEX by_id SET (fillfactor = 70); ALTER INDEX by_range SET (autosummarize = on)")
    with connect() as other:
        other.run(f"PREPARE walk AS {WALK}")
        for _ in range(2):
            db.run(f"REINDEX TABLE {how} jobs")
            assert is_cured(other, "EXECUTE walk") and db.rows(figures) == before
        assert "by_range" in used(other, "SELECT * FROM jobs WHERE id BETWEEN 100 AND 9000")
    # Only a BRIN index reads other pages once it is rebuilt.
    assert staleness(db) == FRESH | {"by_sum": False, "by_range": True}


@pytest.mark.parametrize(
    "old, new",
    [
        ("(id)", "(batch)"),
        ("(id)", "(id) WHERE batch > 3"),
        ("((id + 1))", "((id % 7))"),
        ("(id)", "USING brin (id)"),
        ("USING brin (id)", "USING brin (id) WITH (pages_per_range = 4)"),
        ("USING brin (id)", "USING brin (id int4_minmax_multi_ops)"),
    ],
)
def test_another_index_does_not_inherit_figures(db, old, new):
    db.run(f"CREATE TABLE jobs AS {ROWS.format(1, 6000)}; CREATE INDEX i ON jobs {old}; {MEASURE}")
    db.run(f"DROP INDEX i; CREATE INDEX i ON jobs {new}")
    assert db.rows("SELECT measured_at, is_stale FROM locality_stats") == [(None, True)]
    db.run(REFRESH)
    assert staleness(db) == {"i": False}


def test_a_dropped_table_leaves_nothing_for_its_successor(db, measured):
    rows = stored(db)
    db.run(f"DROP TABLE jobs; {JOBS}")
    assert not used(db) and staleness(db) == {}
    db.run(MEASURE)
    assert is_cured(db) and stored(db) == rows


def test_a_refresh_takes_in_the_first_index_of_a_table(db):
    db.run(f"CREATE TABLE jobs AS {ROWS.format(1, 60_000)}; {MEASURE}")
    db.run("CREATE INDEX by_id ON jobs (id); CREATE INDEX by_batch ON jobs (batch); ANALYZE jobs")
    assert staleness(db) == STALE
    db.run(REFRESH)
    assert is_cured(db) and staleness(db) == FRESH


def measured_tables(db):
    return set(column(db, "SELECT relation::text FROM locality_stats WHERE NOT is_stale"))


def test_a_refresh_takes_in_new_partitions_and_children(db):
    db.run("""CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id);
              CREATE TABLE mother (id int PRIMARY KEY);
              SELECT locality_analyze('p'), locality_analyze('mother');
              CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (9);
              CREATE TABLE p2 PARTITION OF p DEFAULT PARTITION BY LIST (id);
              CREATE TABLE p21 PARTITION OF p2 DEFAULT;
              CREATE TABLE child (PRIMARY KEY (id)) INHERITS (mother)""")
    assert staleness(db) == dict.fromkeys(["p1_pkey", "p21_pkey", "child_pkey"], True) | {
        "mother_pkey": False
    }
    db.run(REFRESH)
    assert measured_tables(db) == {"p1", "p21", "mother", "child"}

    db.run("SELECT locality_forget('p2'); CREATE TABLE p22 PARTITION OF p2 FOR VALUES IN (77)")
    db.run(f"SELECT locality_forget('child'); {REFRESH}")
    assert measured_tables(db) == {"p1", "mother"}
    db.run("SELECT locality_analyze('p')")
    assert measured_tables(db) == {"p1", "p21", "p22", "mother"}
    db.run(f"SELECT locality_forget('p'), locality_forget('mother'); {REFRESH}")
    assert staleness(db) == {} and stored(db) == 0


def test_measuring_one_partition_leaves_the_others_alone(db):
    db.run(f"{PARTITIONED}; SELECT locality_analyze('jobs_0'); {REFRESH}")
    assert set(column(db, "SELECT relation::text FROM locality_stats")) == {"jobs_0"}


def test_figures_of_a_table_that_was_all_but_empty_do_not_mislead(db):
    db.run(f"CREATE TABLE jobs AS {ROWS.format(1, 40)}; CREATE INDEX ON jobs (id); {MEASURE}")
    db.run(f"INSERT INTO jobs {ROWS.format(41, 60_000)} ORDER BY random(); ANALYZE jobs")
    assert is_left_alone(db, "SELECT max(pad) FROM jobs WHERE id < 900")


@pytest.mark.parametrize("key", ["g", "hashint4(g) & 262143"], ids=["sorted", "random"])
@pytest.mark.parametrize("rows", [20, 500, 5000])
def test_old_figures_price_a_table_that_has_grown_tenfold_as_new_ones_do(db, key, rows):
    insert = f"INSERT INTO jobs SELECT {key}, repeat('x', 120) FROM generate_series({{}}, {{}}) g"
    db.run("CREATE TABLE jobs (id int, pad text); CREATE INDEX ON jobs (id)")
    db.run(f"{insert.format(1, 20_000)}; {MEASURE}; {insert.format(20_001, 200_000)}")
    db.run("ANALYZE jobs; SET enable_seqscan = off; SET enable_bitmapscan = off")

    def cost():
        query = f"SELECT pad FROM jobs WHERE id BETWEEN 1000 AND {1000 + rows}"
        return db.analyze(query)["Total Cost"]

    old = cost()
    db.run(REFRESH)
    assert cost() / 2 < old < 2 * cost()
