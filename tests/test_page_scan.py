"""The page-at-a-time scan sees what an ordinary scan would, and accounts for it the same."""

import pytest
from helpers import column, force_parallel, page_scans, raises

from harness import Cluster

MAIN = "SELECT inversion_count(v ORDER BY id) FROM t"
TABLE = "CREATE TABLE t AS SELECT id, -id v, id % 4 g FROM generate_series(1, 10000) id; ANALYZE t"


def pairs(rows):
    return rows * (rows - 1) // 2


@pytest.fixture(autouse=True)
def table(db):
    db.run(TABLE)


def paged(db, sql):
    assert "Custom Scan (InversionsPageScan)" in db.plan(sql)
    return db.value(sql)


@pytest.mark.parametrize(
    "call",
    [
        "inversion_count(v)",
        "inversion_ratio(v, ctid)",
        "approx_inversion_count(v, id, 0.3, 0.3)",
        "approx_inversion_count(v, (SELECT 0.3), 0.3 ORDER BY g DESC)",
        "dominance_count(v, g)",
        "approx_dominance_count(v, g ORDER BY id)",
        "(kendall_tau(v, g), sortedness(g), inversion_count(g ORDER BY v))::text",
    ],
)
def test_every_aggregate(db, call):
    found = paged(db, f"SELECT {call} FROM t")
    db.run("SET inversions.page_scan = off")
    assert db.value(f"SELECT {call} FROM t") == found


@pytest.mark.parametrize(
    "sql",
    [
        MAIN + " GROUP BY ROLLUP (g)",
        MAIN + " GROUP BY random() < 0.5",
        MAIN + " WHERE v < random()",
        MAIN + " WHERE v < (SELECT max(n) FROM generate_series(1, g) n)",
        MAIN + " TABLESAMPLE SYSTEM (50)",
        MAIN + " JOIN generate_series(0, 3) g USING (g)",
        MAIN.replace("SELECT", "SELECT array_agg(g),"),
        MAIN.replace("SELECT", "SELECT count(DISTINCT g),"),
        MAIN.replace("SELECT", "SELECT sum(g ORDER BY v),"),
        MAIN.replace("SELECT", "SELECT sum(random()),"),
        MAIN.replace(") FROM", ") FILTER (WHERE g < random()) FROM"),
        "SELECT inversion_count(DISTINCT v) FROM t",
        "SELECT inversion_count(v + random(), id) FROM t",
        "SELECT approx_inversion_count(v, id, 0.3 + 0 * g, 0.3) FROM t",
        "SELECT dominance_count(v, id::int8) FROM t",
        "SELECT inversion_count(v) OVER () FROM t",
        "SELECT inversions_ordered_count('{}', 'value, place', v, id) FROM t",
    ],
)
def test_everything_else_takes_the_ordinary_path(db, sql):
    assert "InversionsPageScan" not in db.plan(sql)


def test_an_aggregate_that_only_has_a_built_in_name_takes_the_ordinary_path(db):
    db.run("CREATE AGGREGATE public.sum(int) (SFUNC = int4mi, STYPE = int, COMBINEFUNC = int4pl)")
    assert "InversionsPageScan" not in db.plan(MAIN.replace("SELECT", "SELECT public.sum(g),"))


def test_the_planner_chooses_by_cost(db):
    db.run("ALTER TABLE t ADD PRIMARY KEY (id); CREATE TABLE tiny AS TABLE t LIMIT 5")
    db.run("ANALYZE t, tiny")
    assert paged(db, f"{MAIN} WHERE id > 5500") == pairs(4500)
    for sql in [f"{MAIN} WHERE id > 9990", f"{MAIN} GROUP BY v", f"{MAIN}iny"]:
        assert "InversionsPageScan" not in db.plan(sql), sql
    db.set(enable_seqscan="off")
    assert "InversionsPageScan" not in db.plan(MAIN)


@pytest.mark.parametrize("constant", ["1 / (SELECT 0)", "(SELECT id FROM t)"])
def test_a_condition_that_no_row_reaches_is_not_evaluated(db, constant):
    assert paged(db, f"{MAIN} WHERE g < 0 AND id = {constant}") == 0


def test_parameters_and_rescans(db):
    db.set(plan_cache_mode="force_generic_plan")
    db.run(f"PREPARE p (int8) AS {MAIN} WHERE id <= $1")
    for bound, rows in [(7, 7), (5000, 5000), ("NULL", 0), (1 << 40, 10000)]:
        assert paged(db, f"EXECUTE p({bound})") == pairs(rows)
    sql = f"SELECT array_agg(({MAIN} WHERE id <= n)) FROM unnest('{{3000,0,1,2000}}'::int[]) n"
    assert paged(db, sql) == [pairs(3000), 0, 0, pairs(2000)]


def test_partitions_are_pruned_as_the_query_runs(db):
    db.run("CREATE TABLE p (LIKE t) PARTITION BY LIST (g)")
    for g in range(4):
        db.run(f"CREATE TABLE p{g} PARTITION OF p FOR VALUES IN ({g})")
    db.run("INSERT INTO p TABLE t")
    inner = "SELECT inversion_count(v ORDER BY id) FROM p WHERE g <= n"
    sql = f"SELECT array_agg(({inner})) FROM unnest('{{3,0,1}}'::int[]) n"
    assert paged(db, sql) == [pairs(10000), pairs(2500), pairs(5000)]
    scans = page_scans(db.analyze(inner.replace("<= n", "<= 1")))
    assert [scan["Rows Aggregated"] for scan in scans] == [2500, 2500]


def test_counters(db):
    db.run("SELECT pg_stat_force_next_flush()")
    (scan,) = db.analyze(MAIN + " WHERE g > 0")["Plans"]
    assert (scan["Rows Aggregated"], scan["Rows Removed by Filter"]) == (7500, 2500)
    assert 1 <= scan["Actual Rows"] <= 3
    db.run("SELECT pg_stat_force_next_flush()")
    reads = "SELECT seq_scan, seq_tup_read FROM pg_stat_user_tables WHERE relname = 't'"
    assert db.row(reads) == (1, 10000)


def test_in_parallel(db):
    force_parallel(db)
    db.set(parallel_leader_participation="off")
    assert "Parallel Custom Scan" in db.plan(MAIN) and paged(db, MAIN) == pairs(10000)
    db.set(enable_material="off", enable_memoize="off")
    sql = f"SELECT c FROM generate_series(1, 3) n LEFT JOIN ({MAIN} OFFSET 0) x (c) ON c > n"
    assert column(db, sql) == [pairs(10000)] * 3


def test_grants_and_row_security(db, user):
    db.run(f"SET ROLE {user}")
    with raises("42501"):
        db.run(MAIN)
    db.run(f"""RESET ROLE; GRANT SELECT (id, v) ON t TO {user};
               ALTER TABLE t ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON t USING (g = current_setting('a.tenant')::int);
               SET a.tenant = 1; SET ROLE {user}""")
    assert paged(db, MAIN) == pairs(2500)
    with raises("42501"):
        db.run(MAIN + " WHERE g = 1")


def test_snapshots(cluster, database, db):
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    with cluster.connect(database) as other:
        other.run("DELETE FROM t WHERE id > 9000; INSERT INTO t VALUES (0, 0)")
        other.run("VACUUM t")
        assert paged(other, MAIN) == pairs(9001)
    db.run(f"DECLARE c CURSOR FOR {MAIN}; DELETE FROM t WHERE id <= 10")
    assert (db.value("FETCH c"), paged(db, MAIN)) == (pairs(10000), pairs(9990))


def test_serializable_conflicts(cluster, database, db):
    with cluster.connect(database) as other:
        for at, session in enumerate([db, other]):
            session.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
            assert paged(session, MAIN) == pairs(10000)
            session.run("INSERT INTO t VALUES (%s, 0)", [at])
        db.run("COMMIT")
        with raises("40001"):
            other.run("COMMIT")


def test_a_temporary_table(db):
    db.run("CREATE TEMP TABLE t AS TABLE public.t")
    assert paged(db, MAIN) == pairs(10000)


@pytest.mark.heavy
def test_on_a_standby():
    with Cluster() as cluster:
        with cluster.start().connect() as primary:
            primary.run(f"CREATE EXTENSION inversions; {TABLE}; DELETE FROM t WHERE g = 0")
            primary.run("CHECKPOINT")
        cluster.script("stop")
        cluster.script("run", "touch", str(cluster.data / "standby.signal"))
        cluster.script("start")
        with cluster.connect() as standby:
            assert paged(standby, MAIN) == pairs(7500)


@pytest.mark.parametrize("parallel", [False, True])
def test_keys_in_order_take_almost_no_room(db, parallel):
    db.run("""CREATE TABLE n AS SELECT id, to_timestamp(id) at, id + (9 * random())::int8 v
              FROM generate_series(1, 200000) id""")
    if parallel:
        force_parallel(db)
    db.set(work_mem="64kB")
    written = db.analyze("SELECT inversion_count(v ORDER BY at, id) FROM n")["Temp Written Blocks"]
    assert 0 < written < 200000 * 8 / 8192 / 3


def test_timestamps_are_subtracted_as_postgres_does(db):
    db.run("""CREATE TABLE late AS
              SELECT id, a, nullif(a + (id % 97 - 48) * interval '7:0:0.5', a) b
              FROM generate_series(1, 5000) id, to_timestamp(id) a; ANALYZE late""")
    sql = """SELECT (inversion_count(b - a ORDER BY id), sum(b - a), min(a - b), max(a - b))::text
             FROM late WHERE id > 100 OR b IS NULL"""
    for source in [sql, sql.replace("OR b IS NULL", "AND b IS NOT NULL")]:
        db.run("RESET inversions.page_scan")
        found = paged(db, source)
        db.run("SET inversions.page_scan = off")
        assert db.value(source) == found
