"""The planner with the figures of locality_analyze: better plans, same results, and no harm."""

import os

import pytest
from conftest import TROUBLE, create_database
from helpers import column, force_parallel, nodes, raises, require_extension
from jobs import (
    JOBS,
    MEASURE,
    PARTITIONED,
    WALK,
    eventually,
    explain,
    flush,
    is_cured,
    pages,
    staleness,
    stored,
    used,
)

from harness import Cluster

BATCHES = """CREATE TABLE batches AS SELECT g batch, 'b' || g AS name FROM generate_series(0, 30) g;
             ALTER TABLE batches ADD PRIMARY KEY (batch); ANALYZE batches"""

# Each of these wants rows that lie at the far end of by_id.
WALKS = [
    WALK,
    "SELECT * FROM jobs WHERE batch = 1 ORDER BY id DESC LIMIT 20",
    "SELECT * FROM jobs WHERE batch BETWEEN 27 AND 28 ORDER BY id LIMIT 20",
    "SELECT min(id) FROM jobs WHERE batch = 28",
    "SELECT max(id) FROM jobs WHERE batch = 1",
    "SELECT * FROM jobs JOIN batches USING (batch) WHERE batch = 28 ORDER BY id LIMIT 20",
]
QUERIES = [
    *WALKS,
    "SELECT * FROM jobs WHERE id = 777",
    "SELECT * FROM jobs WHERE batch = 0 ORDER BY id LIMIT 20",
    "SELECT * FROM jobs WHERE batch = 99 ORDER BY id LIMIT 20",
    "SELECT * FROM jobs WHERE batch IS NULL ORDER BY id LIMIT 20",
    "SELECT * FROM jobs WHERE batch IN (3, 28) ORDER BY id LIMIT 20 OFFSET 1990",
    "SELECT * FROM jobs WHERE batch = 28::int8 AND id > 56500 ORDER BY id LIMIT 20",
    "SELECT * FROM jobs WHERE batch = (SELECT 28) ORDER BY id LIMIT 20",
    "SELECT * FROM jobs WHERE batch = 28 ORDER BY id LIMIT 0",
    "SELECT count(pad), sum(id) FROM jobs WHERE id BETWEEN 1000 AND 9000",
    "SELECT count(pad), sum(id) FROM jobs WHERE id < 500 OR batch = 7",
    "SELECT count(pad) FROM jobs JOIN batches USING (batch) WHERE name = 'b5'",
    """SELECT b.batch, j.id FROM batches b, LATERAL (SELECT id FROM jobs WHERE batch = b.batch
       ORDER BY id LIMIT 1) j WHERE b.batch < 3 ORDER BY 1""",
]


# Plans


@pytest.mark.parametrize("table", [JOBS, PARTITIONED], ids=["plain", "partitioned"])
def test_walks_are_cured_and_no_result_changes(db, table):
    flush(db, f"{table}; {BATCHES}")
    before = {query: (db.rows(query), pages(db, query)) for query in QUERIES}
    db.run(MEASURE)
    for query, (rows, read) in before.items():
        assert db.rows(query) == rows, query
        limit = read / 8 if query in WALKS else 2 * read + 10
        assert pages(db, query) <= limit, query
    force_parallel(db)
    db.set(min_parallel_index_scan_size=0)
    assert [db.rows(query) for query in QUERIES] == [rows for rows, _ in before.values()]


def scans(db, query):
    return {it["Node Type"] for it in nodes(db.analyze(query))}


def create(db, value, index):
    select = f"SELECT {value} v, repeat('.', 170) pad FROM generate_series(1, 60000) g"
    db.set(default_statistics_target=200)  # A sample of every row.
    flush(db, f"CREATE TABLE t AS {select}; CREATE INDEX i ON t {index}; ANALYZE t")


# Sorted runs in a random order: no correlation, and yet neighbours lie together.
RUNS = "g / 1000 * 37 % 61 * 1000 + g % 1000"
# The same for values that rise and then fall.
PEAK = "least(2 * g, 120001 - 2 * g)"
# The reverse: a high correlation, and yet neighbours lie on different pages.
JITTER = "g + (hashint4(g) & 8191)"
BRIN = "USING brin (v) WITH (pages_per_range = 4)"


@pytest.mark.parametrize(
    "value, index, where",
    [
        (RUNS, "(v)", "v BETWEEN 10000 AND 39999"),
        (RUNS, "(v, v) WHERE v > 0", "v BETWEEN 10000 AND 39999"),
        (PEAK, BRIN, "v BETWEEN 10000 AND 10999"),
        (JITTER, "(v)", "v BETWEEN 20000 AND 25999"),
    ],
    ids=["overpriced", "partial, of two columns", "BRIN", "underpriced"],
)
def test_an_index_that_the_correlation_misjudges(db, value, index, where):
    create(db, value, index)
    query = f"SELECT count(pad), sum(v) FROM t WHERE {where}"
    rows, before = db.rows(query), pages(db, query)
    db.run("SELECT locality_analyze('t')")
    assert db.rows(query) == rows and used(db, query) == {"i"}
    assert pages(db, query) < 0.75 * before


def test_a_brin_index_that_strays_have_spoilt_is_passed_over(db):
    create(db, "CASE g % 50 WHEN 0 THEN 0 WHEN 1 THEN 60000 ELSE g END", BRIN)
    query = "SELECT * FROM t WHERE v = 30005"
    assert "Bitmap Heap Scan" in scans(db, query)
    db.run("SELECT locality_analyze('t')")
    assert scans(db, query) == {"Seq Scan"}


def test_unmeasured_off_or_forgotten_is_postgres_to_the_last_digit(cluster, database, db, jobs):
    db.run(f"{BATCHES}; CREATE INDEX ON jobs USING brin (id)")

    def plans(session):
        session.set(max_parallel_workers_per_gather=2, jit="off")
        return [explain(session, query) for query in QUERIES]

    with cluster.connect(database) as plain:
        expected = plans(plain)
        assert plain.value("SELECT current_setting('inversions.use_locality', true)") is None
    db.run("SELECT locality_analyze('batches'); SELECT locality_forget('batches')")
    assert plans(db) == expected
    db.run(MEASURE)
    assert plans(db) != expected and "by_id" in used(db)
    db.run("SET inversions.use_locality = off")
    assert plans(db) == expected and not used(db)
    db.run("RESET inversions.use_locality; SELECT locality_forget('jobs')")
    assert plans(db) == expected and not used(db) and stored(db) == 0


def test_prepared_statements_follow_the_figures_and_the_setting(db, jobs, connect):
    with connect() as other:
        other.run(f"PREPARE walk AS {WALK}")
        assert not is_cured(other, "EXECUTE walk")
        for session, sql, cures in [
            (db, MEASURE, True),
            (other, "SET inversions.use_locality = off", False),
            (other, "RESET inversions.use_locality", True),
            (db, "SELECT locality_forget('jobs')", False),
        ]:
            session.run(sql)
            assert is_cured(other, "EXECUTE walk") == cures, sql


@pytest.mark.parametrize("mode", ["auto", "force_generic_plan"])
def test_a_generic_plan_does_not_bring_the_walk_back(db, jobs, mode):
    db.run(f"PREPARE walk (int) AS {WALK.replace('28', '$1')}")
    db.set(plan_cache_mode=mode)
    assert not is_cured(db, "EXECUTE walk (28)")
    db.run(MEASURE)
    # The sixth run is the first that weighs a generic plan.
    for _ in range(7):
        assert db.rows("EXECUTE walk (28)") == db.rows(WALK)
    assert is_cured(db, "EXECUTE walk (28)")


# What is measured


def test_odd_tables_and_wrong_arguments(db):
    db.run("""CREATE TABLE empty (v int PRIMARY KEY); CREATE TABLE bare AS SELECT 1 v;
              CREATE TABLE childless (v int PRIMARY KEY) PARTITION BY LIST (v);
              CREATE TEMP TABLE temporary AS SELECT NULL::text v FROM generate_series(1, 999);
              CREATE MATERIALIZED VIEW kept AS SELECT g::text v FROM generate_series(1, 999) g;
              CREATE INDEX ON temporary (v); CREATE INDEX ON temporary USING brin (v);
              CREATE INDEX ON kept (lower(v)); CREATE INDEX ON kept USING hash (v);
              CREATE INDEX ON kept (v DESC); CREATE VIEW seen AS TABLE kept""")
    for table in ["empty", "bare", "childless", "temporary", "kept"]:
        query = f"SELECT min(v), max(v) FROM {table} WHERE v > '5'"
        expected = db.rows(query)
        db.run("SELECT locality_analyze(%s)", [table])
        assert db.rows(query) == expected
    assert not any(staleness(db).values())
    with raises("42809"):
        db.run("SELECT locality_analyze('seen')")
    with raises("25006"):
        db.run("BEGIN READ ONLY; SELECT locality_analyze('kept')")
    db.run("ROLLBACK")


def test_the_figures_are_bounded_and_hold_no_values(db):
    columns = ", ".join(f"'secret' || g % {at + 2} c{at}" for at in range(18))
    db.run(f"CREATE TABLE t AS SELECT {columns} FROM generate_series(1, 500) g")
    db.run("; ".join(f"CREATE INDEX ON t (c{at % 18})" for at in range(34)))
    db.run("ANALYZE t; SELECT locality_analyze('t')")
    assert db.value("SELECT count(*) FROM locality_stats") == 32
    figures = column(db, "SELECT figures FROM inversions_locality_rows()")
    assert len(figures) <= 1 + 32 * 17
    assert all(len(it) < 8192 and b"secret" not in it for it in figures)


# Roles


def test_only_who_may_analyze_measures_or_forgets(db, measured, connect, user):
    db.run(f"GRANT SELECT, INSERT, UPDATE, DELETE ON jobs TO {user}")
    with connect(user) as other:
        assert is_cured(other) and set(staleness(other)) == {"by_id", "by_batch"}
        for function in ["locality_analyze", "locality_forget"]:
            with raises("42501"):
                other.run(f"SELECT {function}('jobs')")
        db.run("VACUUM FULL jobs")
        other.run("SELECT locality_analyze()")
        assert other.notices == ["skipping public.jobs, which you may not analyze"]
        assert all(staleness(db).values())
        db.run(f"ALTER TABLE jobs OWNER TO {user}")
        other.run("SELECT locality_analyze()")
        assert is_cured(other)
        other.run("SELECT locality_forget('jobs')")
    assert stored(db) == 0


def test_no_role_reads_or_plants_figures(db, measured, connect, user):
    rows = db.rows("SELECT * FROM inversions_locality_rows()")
    db.run("ANALYZE; REFRESH MATERIALIZED VIEW inversions_locality")
    db.run(f"GRANT pg_read_all_data, pg_write_all_data TO {user}")
    with connect(user) as other:
        for sqlstate, sql in [
            ("55000", "TABLE inversions_locality"),
            ("42501", "SELECT inversions_locality_rows()"),
            ("42501", "REFRESH MATERIALIZED VIEW inversions_locality WITH NO DATA"),
            ("42809", "INSERT INTO inversions_locality VALUES ('jobs'::regclass, '')"),
            ("42809", "DELETE FROM inversions_locality"),
            ("42809", "TRUNCATE inversions_locality"),
        ]:
            with raises(sqlstate):
                other.run(sql)
        sampled = "SELECT attname FROM pg_stats WHERE tablename = 'inversions_locality'"
        assert "figures" not in column(other, sampled)
        # Nor does a table of that name, first on the path, stand in for it.
        other.run("CREATE TEMP TABLE inversions_locality (heap oid, figures bytea)")
        assert is_cured(other)
    assert db.rows("SELECT * FROM inversions_locality_rows()") == rows


def test_a_role_without_grants_learns_no_tables_name(db, measured, connect, user):
    db.run("VACUUM FULL jobs")
    with connect(user) as other:
        other.run("SELECT locality_analyze()")
        assert other.notices == ["skipping the tables that you may neither analyze nor read"]
        assert staleness(other) == {}


HIDING = {
    "policy": """GRANT SELECT ON jobs TO {user}; ALTER TABLE jobs ENABLE ROW LEVEL SECURITY;
                 CREATE POLICY few ON jobs USING (pad <> '')""",
    "view": """CREATE VIEW shown WITH (security_barrier) AS SELECT * FROM jobs WHERE pad <> ''
               ORDER BY id; GRANT SELECT ON shown TO {user}""",
}


@pytest.mark.parametrize("hiding", HIDING)
def test_plans_do_not_tell_where_hidden_values_lie(db, measured, connect, user, hiding):
    db.run(HIDING[hiding].format(user=user))
    query = WALK.replace("jobs", "shown") if hiding == "view" else WALK

    def startup(session, batch):
        session.set(enable_sort="off")
        plan = session.analyze(query.replace("28", str(batch)))
        return plan["Startup Cost"]

    assert "by_id" in used(db)
    with connect(user) as other:
        assert startup(other, 28) == startup(other, 2)
        assert staleness(other) == {}


def test_an_owner_under_its_own_policy_cannot_measure(db, jobs, connect, user):
    db.run(f"""ALTER TABLE jobs OWNER TO {user}, ENABLE ROW LEVEL SECURITY,
               FORCE ROW LEVEL SECURITY; CREATE POLICY few ON jobs USING (batch = 1)""")
    with connect(user) as owner, raises("42501"):
        owner.run(MEASURE)
    assert stored(db) == 0


# Advice


@pytest.mark.parametrize("table", [JOBS, PARTITIONED], ids=["plain", "partitioned"])
def test_query_advice_measures_before_it_builds(db, table):
    flush(db, table)
    steps = "SELECT finding, ddl, pages_after FROM query_advice(ARRAY[%s])"
    finding, ddl, after = db.rows(steps, [WALK])[0]
    assert finding == "limit_walk" and ddl.startswith("SELECT public.locality_analyze(")
    assert stored(db) == 0 and not is_cured(db)
    db.run(ddl)
    assert pages(db, WALK) == pytest.approx(after, rel=0.3)
    assert not [it for it in db.rows(steps, [WALK]) if "locality_analyze" in it[1]]
    assert db.value("SELECT finding FROM query_locality(%s)", [WALK]) != "limit_walk"


@pytest.mark.parametrize(
    "finding, value, index, where",
    [
        ("planner_overprices", PEAK, BRIN, "v + 0 = 5"),
        ("planner_overprices", RUNS, "(v)", "v BETWEEN 10000 AND 12999"),
        ("planner_underprices", JITTER, "(v)", "v BETWEEN 20000 AND 21999"),
    ],
)
def test_the_reports_cure_clears_once_followed(db, finding, value, index, where):
    create(db, value, index)
    flush(db, f"SELECT max(pad) FROM t WHERE {where};" * 12)
    if finding == "planner_overprices":
        flush(db, "SELECT max(pad) FROM t WHERE v + 0 = 5;" * 12)
    report = "SELECT ddl FROM sortedness_report(0) WHERE finding = %s"
    ddl = db.value(report, [finding])
    assert ddl.startswith("SELECT public.locality_analyze(")
    db.run(ddl)
    assert db.rows(report, [finding]) == []


# Installation


def test_a_warning_says_how_to_preload(db, jobs, connect):
    db.run(MEASURE)
    assert [it for it in db.notices if "preload" in it]
    with connect() as other:
        other.run(MEASURE)
        assert other.notices == []


def test_dump_restore_and_drop(cluster, database, db, measured, connect):
    copy = create_database(cluster, "TEMPLATE template0")
    db.run(f"ALTER DATABASE {copy} SET session_preload_libraries = inversions")
    dump = cluster.output("pg_dump", database)
    assert "COPY public.inversions_locality" not in dump
    cluster.psql("-d", copy, stdin=dump)
    with cluster.connect(copy) as restored:
        assert restored.rows(WALK) == db.rows(WALK) and stored(restored) == 0
        restored.run(MEASURE)
        assert is_cured(restored)
    db.run(f"DROP DATABASE {copy} WITH (FORCE)")

    with connect() as other:
        other.run(f"PREPARE walk AS {WALK}")
        db.run("CREATE SCHEMA tools; ALTER EXTENSION inversions SET SCHEMA tools")
        assert is_cured(other) and is_cured(other, "EXECUTE walk")
        db.run("DROP EXTENSION inversions")
        assert not used(other) and not used(db)
        assert other.rows("EXECUTE walk") == other.rows(WALK)
        db.run("CREATE EXTENSION inversions VERSION '0.2.0'")
        assert not used(other)
        db.run(f"ALTER EXTENSION inversions UPDATE; {MEASURE}")
        assert is_cured(other)


@pytest.mark.parametrize("libraries", ["hypopg, inversions", "inversions, hypopg"])
def test_beside_hypopg(cluster, database, db, measured, libraries):
    require_extension(db, "hypopg")
    db.run(f"ALTER DATABASE {database} SET session_preload_libraries = {libraries}")
    with cluster.connect(database) as other:
        perfect = "CREATE INDEX ON jobs (batch, id)"
        imagined = other.value("SELECT indexname FROM hypopg_create_index(%s)", [perfect])
        other.run("SELECT hypopg_create_index('CREATE INDEX ON jobs USING brin (id)')")
        assert imagined in other.plan(WALK) and "by_id" in used(other)
        assert is_cured(other)
        other.run(f"{MEASURE}; SELECT query_advice(ARRAY['{WALK}'])")
        assert imagined in other.plan(WALK) and len(staleness(other)) == 2


@pytest.fixture(scope="module")
def primary():
    """A server that preloads the library, with jobs in its first database."""
    with Cluster() as primary:
        libraries = "-c shared_preload_libraries=pg_stat_statements,inversions"
        primary.start("-o", f"{libraries} -c pg_stat_statements.track_planning=on")
        primary.psql("-c", f"CREATE EXTENSION inversions; {JOBS}")
        yield primary
        assert not TROUBLE.search(primary.log())


def test_beside_pg_stat_statements(primary):
    with primary.connect() as db:
        db.run(f"CREATE EXTENSION pg_stat_statements; {MEASURE}")
        assert db.notices == []
        db.run(WALK)
        counts = """SELECT plans, calls, shared_blks_hit + shared_blks_read < 150
                    FROM pg_stat_statements WHERE query LIKE 'SELECT * FROM jobs%'"""
        assert db.row(counts) == (1, 1, True)
    with primary.connect("template1") as without_the_extension:
        without_the_extension.run(JOBS.replace("CREATE TABLE", "CREATE TEMP TABLE"))
        assert not used(without_the_extension)


def test_a_standby_follows_its_primary(primary):
    with Cluster() as standby, primary.connect() as db:
        db.run("SELECT locality_forget('jobs')")
        standby.directory.chmod(0o755)
        (standby.directory / "bin").symlink_to(primary.directory / "bin")
        standby.socket.mkdir()
        os.chown(standby.socket, primary.socket.stat().st_uid, -1)
        options = ["-D", str(standby.data), "-R", "--no-sync", "--checkpoint=fast"]
        standby.script("run", *primary.client("pg_basebackup", *options))
        standby.script("start", "-o", f"-k {standby.socket} -c shared_preload_libraries=inversions")
        with standby.connect() as reader:
            reader.run(f"PREPARE walk AS {WALK}")
            assert not is_cured(reader, "EXECUTE walk")
            db.run(MEASURE)
            eventually(lambda: is_cured(reader, "EXECUTE walk"))
            assert staleness(reader) == {"by_id": False, "by_batch": False}
            with raises("25006"):
                reader.run(MEASURE)
            db.run("REINDEX TABLE CONCURRENTLY jobs")
            rebuilt = db.value("SELECT 'by_id'::regclass::oid")
            eventually(lambda: reader.value("SELECT 'by_id'::regclass::oid") == rebuilt)
            assert is_cured(reader, "EXECUTE walk")
            db.run("VACUUM FULL jobs")
            eventually(lambda: not used(reader))
        assert not TROUBLE.search(standby.log())
