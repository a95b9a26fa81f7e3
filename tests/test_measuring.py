"""Measuring, and planning with the figures, are no more trouble to other work than ANALYZE is."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import TROUBLE
from helpers import column, raises
from jobs import JOBS, MEASURE, WALK, eventually, flush, is_cured, staleness, stored, used

from harness import Cluster

REFRESH = "SELECT locality_analyze()"


def locked_by(db, session):
    """The relations that a session has locked, apart from PostgreSQL's own."""
    locks = "SELECT relation::regclass::text FROM pg_locks WHERE relation >= 16384 AND pid = "
    return set(column(db, locks + str(session.pid)))


def create_measured(db, *tables):
    for table in tables:
        flush(
            db,
            f"""CREATE TABLE {table} (id int PRIMARY KEY, v int);
                   INSERT INTO {table} SELECT g, g FROM generate_series(1, 999) g;
                   SELECT locality_analyze('{table}')""",
        )


def outdate(db, *tables):
    for table in tables:
        db.run(f"VACUUM FULL {table}")


def stale_tables(db):
    return set(column(db, "SELECT relation::text FROM locality_stats WHERE is_stale"))


@pytest.fixture
def impatient(connect):
    """A new session that fails rather than wait."""

    def open_session():
        session = connect()
        session.set(lock_timeout="2s")
        return session

    return open_session


# Replication


@pytest.fixture(scope="module")
def publisher():
    with Cluster() as publisher:
        yield publisher.start("-o", "-c wal_level=logical -c shared_preload_libraries=inversions")
        assert not TROUBLE.search(publisher.log())


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize("tables", ["ALL TABLES", "TABLES IN SCHEMA public"])
def test_a_subscriber_without_the_extension_goes_on(publisher, db, user, version, tables):
    publisher.psql("-c", f"CREATE DATABASE {user}")
    address = f"host={publisher.socket} port=5432 dbname={user} user=postgres"
    marks = "CREATE TABLE marks (n int PRIMARY KEY)"
    db.run(f"DROP EXTENSION inversions; {JOBS}; {marks}")
    with publisher.connect(user) as source:
        source.run(f"{JOBS}; {marks}; CREATE PUBLICATION everything FOR {tables}")
        db.run(f"""CREATE SUBSCRIPTION {user} CONNECTION '{address}' PUBLICATION everything
                   WITH (copy_data = false)""")
        try:
            source.run(f"CREATE EXTENSION inversions VERSION '{version}'")
            if version == "0.3.0":
                source.run(MEASURE)
                assert "ALTER EXTENSION inversions UPDATE" in source.notices[-1]
                source.run("ALTER EXTENSION inversions UPDATE")
            for sql in [MEASURE, "VACUUM FULL jobs", REFRESH, "SELECT locality_forget('jobs')"]:
                source.run(sql)
            source.run(f"{MEASURE}; REFRESH MATERIALIZED VIEW inversions_locality")
            assert is_cured(source)
            source.run("INSERT INTO marks VALUES (1)")
            eventually(lambda: db.rows("TABLE marks") == [(1,)])
            db.run(f"ALTER SUBSCRIPTION {user} REFRESH PUBLICATION")
        finally:
            db.run(f"DROP SUBSCRIPTION {user}")


# Serializable transactions


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
def test_planning_makes_no_serializable_transaction_fail(db, jobs, connect, version):
    db.run(f"DROP EXTENSION inversions; CREATE EXTENSION inversions VERSION '{version}'; {MEASURE}")
    with connect() as writer, connect() as measurer:
        writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT * FROM jobs WHERE id = 1")
        measurer.run(f"BEGIN ISOLATION LEVEL SERIALIZABLE; {MEASURE}")
        read = """SELECT pid, relation::regclass::text FROM pg_locks
                  WHERE mode = 'SIReadLock' AND pid IN (%s, %s)"""
        locks = set(db.rows(read, [writer.pid, measurer.pid]))
        assert locks == {(writer.pid, "jobs"), (writer.pid, "by_id")}
        measurer.run("COMMIT")
        writer.run("UPDATE jobs SET pad = '' WHERE id = 1; COMMIT")
        assert is_cured(writer)


# Planning


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
def test_planning_reads_the_figures_while_their_index_is_rebuilt(db, jobs, impatient, version):
    db.run(f"DROP EXTENSION inversions; CREATE EXTENSION inversions VERSION '{version}'; {MEASURE}")
    with impatient() as other:
        db.run("BEGIN; REINDEX TABLE inversions_locality")
        other.run("BEGIN")
        assert is_cured(other)
        assert locked_by(db, other) == {"jobs", "by_id", "by_batch"}


def test_a_plan_that_was_made_while_the_store_was_locked_is_made_again(db, measured, impatient):
    with impatient() as other:
        db.run("BEGIN; ALTER MATERIALIZED VIEW inversions_locality SET TABLESPACE pg_default")
        db.run("SELECT pg_current_xact_id()")
        other.run(f"PREPARE walk AS {WALK}")
        assert not is_cured(other, "EXECUTE walk")
        db.run("ROLLBACK")
        eventually(lambda: is_cured(other, "EXECUTE walk"))


def test_an_owner_cannot_put_a_table_of_its_own_in_the_stores_place(db, measured, connect, user):
    db.run("CREATE TABLE copied AS SELECT heap::oid, figures FROM inversions_locality_rows()")
    db.run(f"""DROP EXTENSION inversions; GRANT SELECT ON copied TO {user};
               ALTER DATABASE {db.connection.info.dbname} OWNER TO {user}""")
    with connect(user) as owner:
        owner.run("""CREATE EXTENSION inversions VERSION '0.2.0';
                     CREATE TABLE inversions_locality AS TABLE copied;
                     ALTER EXTENSION inversions ADD TABLE inversions_locality;
                     CREATE FUNCTION inversions_locality_stats() RETURNS int RETURN 1;
                     ALTER EXTENSION inversions ADD FUNCTION inversions_locality_stats()""")
    with connect() as other:
        assert not used(other)


def test_planning_leaves_the_cumulative_statistics_alone(db, measured, connect):
    inserted = "SELECT n_tup_ins FROM pg_stat_user_tables WHERE relname = 'jobs'"
    with connect() as other:
        other.run("BEGIN")
        assert is_cured(other)
        flush(db, "INSERT INTO jobs VALUES (0)")
        assert other.value(inserted) == 60_001


# The refresh


def test_a_refresh_keeps_no_lock_on_a_table_and_takes_none_on_a_fresh_one(db, impatient):
    create_measured(db, "stale", "fresh")
    outdate(db, "stale")
    with impatient() as migration, impatient() as refresher:
        migration.run("BEGIN; LOCK fresh")
        refresher.run(f"BEGIN; {REFRESH}")
        assert refresher.notices == []
        assert locked_by(db, refresher) == {"inversions_locality"}
        migration.run("ALTER TABLE stale ADD extra int; COMMIT")
        refresher.run("COMMIT")
    assert stale_tables(db) == set()


def test_a_refresh_gets_by_a_migration_that_alters_two_tables(db, impatient):
    create_measured(db, "a", "b", "c")
    outdate(db, "a", "b", "c")
    with impatient() as migration, impatient() as refresher:
        migration.run("BEGIN; ALTER TABLE b ADD extra int")
        refresher.run(f"BEGIN; {REFRESH}")
        migration.run("ALTER TABLE a ADD extra int; COMMIT")
        refresher.run("COMMIT")
        assert refresher.notices == ["skipping public.b: a relation is locked"]
    assert stale_tables(db) == {"b"}


def test_a_refresh_does_not_queue_behind_a_migration_that_waits(db, impatient):
    create_measured(db, "t")
    outdate(db, "t")
    with impatient() as reader, impatient() as migration, ThreadPoolExecutor() as pool:
        reader.run("BEGIN; TABLE t")
        migration.set(lock_timeout=0)
        altering = pool.submit(migration.run, "ALTER TABLE t ADD extra int")
        eventually(lambda: db.value("SELECT pg_blocking_pids(%s)", [migration.pid]))
        db.run(f"SET lock_timeout = '2s'; {REFRESH}")
        assert "skipping public.t: a relation is locked" in db.notices
        reader.run("COMMIT")
        altering.result()


def test_a_refresh_skips_what_it_cannot_measure(db, connect, user):
    create_measured(db, "guarded", "unreadable", "plain")
    db.run("""CREATE MATERIALIZED VIEW emptied AS TABLE plain; CREATE INDEX ON emptied (id);
              SELECT locality_analyze('emptied'); REFRESH MATERIALIZED VIEW emptied WITH NO DATA;
              ALTER TABLE guarded ENABLE ROW LEVEL SECURITY""")
    outdate(db, "guarded", "unreadable", "plain")
    db.run(f"""ALTER DATABASE {db.connection.info.dbname} OWNER TO {user};
               GRANT SELECT ON guarded, emptied, plain TO {user}""")
    with connect(user) as owner:
        owner.run(REFRESH)
        assert owner.notices == [
            "skipping public.guarded: row-level security on public.guarded applies to you",
            "skipping public.unreadable: permission denied for table unreadable",
            "skipping public.emptied: materialized view public.emptied has not been populated",
        ]
    assert stale_tables(db) == {"guarded", "unreadable"}


@pytest.mark.parametrize("second", [REFRESH, MEASURE, "SELECT locality_forget('jobs')"])
@pytest.mark.parametrize("ending", ["COMMIT", "ROLLBACK"])
def test_nobody_waits_for_a_refresh_that_has_not_committed(db, measured, impatient, second, ending):
    rows = stored(db)
    outdate(db, "jobs")
    with impatient() as first, impatient() as other:
        first.run(f"BEGIN; {REFRESH}")
        other.run(second)
        first.run(ending)
    db.run(REFRESH)
    if "forget" in second:
        assert staleness(db) == {} and not used(db)
    else:
        assert is_cured(db) and stale_tables(db) == set()
        db.run(MEASURE)
        assert stored(db) == rows


@pytest.mark.heavy
def test_refreshes_at_the_same_time_lose_no_table(db, connect):
    indexes = "CREATE INDEX ON {0} (id);" * 8
    for number in range(40):
        create_measured(db, f"t{number}")
        db.run(indexes.format(f"t{number}"))
    with connect() as first, connect() as second, connect() as third, ThreadPoolExecutor() as pool:
        for _ in range(10):
            db.run("SELECT pg_stat_reset()")
            list(pool.map(lambda session: session.run(REFRESH), [first, second, third]))
            assert db.value("SELECT count(*) FROM locality_stats WHERE NOT is_stale") == 40 * 9


def test_a_cancel_ends_a_refresh(db, measured):
    outdate(db, "jobs")
    db.set(statement_timeout=2)
    with raises("57014"):
        db.run(REFRESH)
    db.run("RESET statement_timeout")
    assert stale_tables(db) == {"jobs"}


@pytest.mark.parametrize("function", ["locality_forget", "locality_analyze"])
def test_a_databases_owner_locks_no_catalog(db, connect, user, function):
    db.run(f"ALTER DATABASE {db.connection.info.dbname} OWNER TO {user}")
    with connect(user) as owner, connect() as other:
        with raises("42501"):
            owner.run(f"SELECT {function}('pg_authid')")
        other.run("BEGIN; LOCK pg_description IN SHARE UPDATE EXCLUSIVE MODE")
        owner.set(lock_timeout="2s")
        if function == "locality_analyze":
            with raises("42809"):
                owner.run("SELECT locality_analyze('pg_description')")
        else:
            owner.run("SELECT locality_forget('pg_description')")


@pytest.mark.heavy
def test_thousands_of_tables_at_default_settings(db):
    tables = [f"t{number}" for number in range(5000)]

    def for_each(template):
        for start in range(0, len(tables), 250):
            db.run("; ".join(template.format(table) for table in tables[start : start + 250]))

    for_each("CREATE TABLE {0} (id int PRIMARY KEY, v int UNIQUE); SELECT locality_analyze('{0}')")
    for_each("TRUNCATE {0}; INSERT INTO {0} SELECT g, g FROM generate_series(1, 20) g")
    counts = "SELECT count(*), count(*) FILTER (WHERE is_stale) FROM locality_stats"
    assert db.row(counts) == (10_000, 10_000)
    db.run(REFRESH)
    assert db.row(counts) == (10_000, 0)
    for_each("DROP TABLE {0}")
    db.run(f"BEGIN; {REFRESH}")
    assert locked_by(db, db) == {"inversions_locality"}
    db.run("COMMIT")
    assert stored(db) == 0


@pytest.mark.heavy
def test_thousands_of_partitions_at_default_settings(db):
    db.run("CREATE TABLE p (id int PRIMARY KEY, v int, UNIQUE (v, id)) PARTITION BY LIST (id)")
    for number in range(3500):
        db.run(f"CREATE TABLE p{number} PARTITION OF p FOR VALUES IN ({number})")
    db.run("SELECT locality_analyze('p')")
    assert db.value("SELECT count(*) FROM locality_stats WHERE NOT is_stale") == 7000
    db.run("SELECT locality_forget('p')")
    assert stored(db) == 0
