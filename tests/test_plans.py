"""The keyed forms give one answer under every plan."""

import os
import socket
import struct

import pytest
from helpers import column, force_parallel, inversions, raises, self_join

CALLS = (
    "inversion_count(v, k), inversion_ratio(v, k), approx_inversion_count(v, k), "
    "kendall_test(v, k), sortedness(v, k)"
)
GROUPED = f"SELECT g, {CALLS} FROM t GROUP BY g"

HASHED = {"enable_sort": "off"}
SORTED = {"enable_hashagg": "off"}
PLANS = {
    "hashed": (HASHED, False, ["HashAggregate"]),
    "sorted": (SORTED, False, ["GroupAggregate"]),
    "parallel hashed": (HASHED, True, ["Partial HashAggregate", "Gather"]),
    "parallel sorted": (SORTED, True, ["Partial GroupAggregate", "Gather"]),
    "workers only": ({"parallel_leader_participation": "off"}, True, ["Partial", "Gather"]),
    "no workers to be had": ({"max_parallel_workers": 0}, True, ["Partial", "Gather"]),
    "partition-wise": ({"enable_partitionwise_aggregate": "on"}, False, ["Partial", "Append"]),
    "parallel partition-wise": (
        {"enable_partitionwise_aggregate": "on"},
        True,
        ["Partial", "Gather"],
    ),
}
BY_ROWS = {"inversions.page_scan": "off"}
PLANS = {name: (settings | BY_ROWS, *rest) for name, (settings, *rest) in PLANS.items()} | {
    "paged, hashed": (HASHED, False, ["Finalize HashAggregate", "InversionsPageScan"]),
    "paged, sorted": (
        SORTED | {"work_mem": "16MB"},
        False,
        ["Finalize Group", "InversionsPageScan"],
    ),
    "paged in parallel": (HASHED, True, ["Gather", "Parallel Custom Scan"]),
    "paged, no workers to be had": (
        {"max_parallel_workers": 0, **HASHED},
        True,
        ["Parallel Custom"],
    ),
}


def create(db, rows, group, cast="float8"):
    db.run(f"""CREATE TABLE t (id int, g int, v {cast}, k int) PARTITION BY RANGE (id);
               CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO ({rows // 3});
               CREATE TABLE t2 PARTITION OF t DEFAULT;
               INSERT INTO t SELECT id, {group}, nullif(floor(999 * random()), 7),
               floor({rows} / 2 * random())
               FROM generate_series(1, {rows}) id; ANALYZE t""")


def answers(db, plan):
    settings, parallel, nodes = PLANS[plan]
    db.run("RESET ALL")
    db.set(max_parallel_workers_per_gather=0, jit="off", work_mem="64kB")
    db.set(**settings)
    if parallel:
        force_parallel(db)
    assert all(node in db.plan(GROUPED) for node in nodes), db.plan(GROUPED)
    return sorted(db.rows(GROUPED))


@pytest.mark.parametrize("cast", ["float8", "text", "numeric"])
def test_small_groups_agree_with_the_self_join(db, cast):
    create(db, 3000, "id % 10", cast)
    first = answers(db, "sorted")
    assert [row[1] for row in first] == [
        self_join(db, f"t WHERE g = {g}", key="k") for g in range(10)
    ]
    for plan in PLANS:
        assert answers(db, plan) == first, plan


@pytest.mark.heavy
@pytest.mark.parametrize("cast", ["float8", "text"])
def test_states_that_are_handed_over_in_files(cluster, db, cast):
    create(db, 80000, "least(id % 20, 3)", cast)
    first = answers(db, "sorted")
    values = column(db, "SELECT v FROM t WHERE g = 3 AND v IS NOT NULL ORDER BY k, v")
    assert first[3][1] == inversions(values)
    for plan in PLANS:
        assert answers(db, plan) == first, plan
        assert not cluster.temp_files()


def test_a_parallel_plan_needs_no_file_if_the_serial_one_does_not(db):
    create(db, 100000, "0")
    db.set(work_mem="64MB", temp_file_limit=0)
    sql = "SELECT inversion_count(v, k) FROM t"
    expected = db.value(sql)
    force_parallel(db)
    for page_scan, node in [("on", "Parallel Custom Scan"), ("off", "Partial Aggregate")]:
        db.set(**{"inversions.page_scan": page_scan})
        assert node in db.plan(sql)
        assert db.value(sql) == expected


def test_states_that_the_leader_never_reads_leave_no_files(cluster, db):
    create(db, 200000, "id % 3")
    force_parallel(db)
    db.set(work_mem="64kB", enable_hashagg="off", **BY_ROWS)
    sql = "SELECT inversion_count(v, k) FROM t GROUP BY g ORDER BY g LIMIT 1"
    assert "Partial GroupAggregate" in db.plan(sql)
    assert db.value(sql) == db.value("SELECT inversion_count(v, k) FROM t WHERE g = 0")
    assert not cluster.temp_files()


def test_a_parallel_query_that_is_first_to_load_the_library(cluster, database, db):
    create(db, 200000, "0")
    with cluster.connect(database) as fresh:
        force_parallel(fresh)
        fresh.set(**BY_ROWS)
        plan = fresh.analyze("SELECT inversion_count(v, k) FROM t")
        assert plan["Plans"][0]["Workers Launched"] > 0 and plan["Temp Written Blocks"] > 0
        assert not cluster.temp_files()


@pytest.mark.parametrize(("settings", "node"), [(HASHED, "Hash Key"), (SORTED, "GroupAggregate")])
def test_grouping_sets(db, settings, node):
    create(db, 1500, "id % 3")
    db.set(work_mem="1MB", **settings)
    sql = "SELECT g, id % 2, inversion_count(v, k) FROM t GROUP BY CUBE (g, id % 2)"
    assert node in db.plan(sql)
    found = db.rows(sql)
    assert len(found) == 12
    for g, odd, count in found:
        where = " AND ".join(
            f"{e} = {x}" for e, x in [("g", g), ("id % 2", odd), (1, 1)] if x is not None
        )
        assert count == self_join(db, f"t WHERE {where}", key="k")


def test_many_hashed_groups_share_one_file_and_one_budget(cluster, db):
    create(db, 200000, "id % 200")
    db.set(work_mem="512kB", hash_mem_multiplier=2, **SORTED)
    sql = "SELECT g, inversion_count(v, k) FROM t GROUP BY g"
    expected = sorted(db.rows(sql))
    db.set(enable_hashagg="on", **HASHED)
    plan = db.analyze(sql)
    assert plan["Strategy"] == "Hashed" and plan["Peak Memory Usage"] <= 2 * 1024
    db.run(f"BEGIN; DECLARE c CURSOR FOR {sql}")
    first = db.rows("FETCH c")
    assert 1 <= len(cluster.temp_files()) <= 2
    assert sorted(first + db.rows("FETCH ALL c")) == expected
    db.run("COMMIT")


def test_more_groups_than_the_hash_table_holds(db):
    create(db, 30000, "id % 3000")
    sql = "SELECT g, inversion_count(v, k) FROM t GROUP BY g"
    db.set(work_mem="64kB", **HASHED)
    assert db.analyze(sql)["HashAgg Batches"] > 1
    pairs = (
        "SELECT a.g, count(b.*) FROM t a LEFT JOIN t b ON a.g = b.g AND a.k < b.k "
        "AND a.v > b.v GROUP BY 1"
    )
    assert sorted(db.rows(sql)) == sorted(db.rows(pairs))


def test_aggregates_over_the_same_arguments_share_a_state(db):
    create(db, 30000, "0")
    db.set(work_mem="64kB")
    one = db.analyze("SELECT inversion_count(ln(id)) FROM t")["Temp Written Blocks"]
    three = db.analyze(
        """SELECT inversion_count(ln(id)), inversion_ratio(ln(id)), approx_inversion_count(ln(id))
           FROM t"""
    )
    assert three["Temp Written Blocks"] == one > 0


@pytest.mark.heavy
def test_with_jit(db):
    create(db, 3000, "id % 10", "text")
    expected = sorted(db.rows(GROUPED))
    db.set(jit="on", jit_above_cost=0, jit_inline_above_cost=0, jit_optimize_above_cost=0)
    assert sorted(db.rows(GROUPED)) == expected


def test_a_query_within_a_worker_cleans_up_by_itself(cluster, database, db):
    create(db, 100000, "0")
    # The volatile condition rules out the page scan, which makes no files.
    db.run("""CREATE FUNCTION counted() RETURNS bigint PARALLEL SAFE LANGUAGE plpgsql
              AS 'BEGIN RETURN (SELECT inversion_count(v, k) FROM t
                                WHERE clock_timestamp() IS NOT NULL); END'""")
    with cluster.connect(database) as fresh:
        fresh.set(
            enable_partitionwise_aggregate="on",
            **{"force_parallel_mode" if db.major < 16 else "debug_parallel_query": "on"},
        )
        plan = fresh.analyze("SELECT counted()")
        assert plan["Workers Launched"] == 1 and plan["Temp Written Blocks"] > 0
        assert not cluster.temp_files()


def test_handed_over_files_stay_within_temp_file_limit_across_rescans(db):
    create(db, 60000, "0")
    db.set(enable_partitionwise_aggregate="on", work_mem="256kB", temp_file_limit="4MB", **BY_ROWS)
    sql = (
        "SELECT (SELECT inversion_count(pi() * (v + n), k) FROM t {}) FROM generate_series(1, 12) n"
    )
    assert all("Partial" in db.plan(sql.format(rest)) for rest in ["", "GROUP BY g"])
    assert column(db, sql.format("")) == [db.value("SELECT inversion_count(v, k) FROM t")] * 12
    with raises("53400"):
        db.run(sql.format("GROUP BY g"))


@pytest.fixture
def handed_over(db):
    """A query whose workers hand over about 0.8 MB in files."""
    db.run("""CREATE TABLE r AS SELECT id, random() score FROM generate_series(1, 100000) id;
              ANALYZE r; SET parallel_leader_participation = off""")
    force_parallel(db)
    db.set(**BY_ROWS)
    return "SELECT inversion_count(score, id) FROM r"


@pytest.mark.heavy
def test_workers_files_go_with_their_query_while_another_is_suspended(cluster, db, handed_over):
    db.run("""CREATE FUNCTION ids() RETURNS SETOF int LANGUAGE sql STABLE
              AS 'SELECT id FROM r WHERE score < 0.001';
              BEGIN; DECLARE c CURSOR FOR SELECT ids(); FETCH c""")
    for _ in range(3):
        assert db.analyze(handed_over)["Temp Written Blocks"] > 0
        assert not cluster.temp_files()


@pytest.mark.heavy
def test_workers_files_go_with_their_query_while_a_portal_is_partly_fetched(
    cluster, db, handed_over
):
    def message(kind, body):
        return kind + struct.pack("!i", len(body) + 4) + body

    db.run("BEGIN")
    # libpq cannot fetch part of a portal, so these are the protocol's own messages.
    with socket.socket(fileno=os.dup(db.connection.pgconn.socket)) as wire:
        wire.settimeout(60)
        wire.sendall(
            message(b"P", b"\0SELECT id FROM r WHERE score < 0.001\0\0\0")
            + message(b"B", b"open\0\0" + bytes(6))
            + message(b"E", b"open\0" + struct.pack("!i", 1))
            + message(b"S", b"")
        )
        replies = b""
        while not replies.endswith(message(b"s", b"") + message(b"Z", b"T")):
            replies += wire.recv(4096)
    assert db.analyze(handed_over)["Temp Written Blocks"] > 0
    assert not cluster.temp_files()


@pytest.mark.heavy
@pytest.mark.parametrize("how", ["nested", "rescanned"])
def test_workers_files_do_not_pile_up_within_a_query(db, handed_over, how):
    """By a query that runs inside a parallel one, and by a Gather that is rescanned."""
    db.run(f"""CREATE FUNCTION counted() RETURNS bigint PARALLEL RESTRICTED LANGUAGE plpgsql
               AS $$ BEGIN RETURN ({handed_over}); END $$;
               CREATE FUNCTION on_disk(bigint) RETURNS numeric PARALLEL RESTRICTED LANGUAGE sql
               AS $$
               SELECT coalesce(sum((pg_stat_file(path || '/' || name)).size), 0)
               FROM pg_ls_dir('base/pgsql_tmp', true, false) directory,
                    concat('base/pgsql_tmp/', directory) path, pg_ls_dir(path) name
               WHERE directory LIKE '%.fileset' $$""")
    db.set(enable_material="off", enable_memoize="off")
    sql = {
        "nested": "SELECT on_disk(counted()) FROM r WHERE id <= 6",
        "rescanned": f"""SELECT on_disk(c) FROM generate_series(1, 6) n
                         LEFT JOIN ({handed_over} OFFSET 0) counts (c) ON c > n""",
    }[how]
    assert "Gather" in db.plan(sql) and db.analyze(sql)["Temp Written Blocks"] > 6 * 95
    sizes = column(db, sql)
    assert len(sizes) == 6 and max(sizes) <= 2 * 9 * 100000


@pytest.mark.heavy
def test_sorted_grouping_sets_share_one_budget(db):
    db.run("CREATE TABLE t AS SELECT 0 g, -id v FROM generate_series(1, 1000000) id")
    db.set(work_mem="8MB", enable_hashagg="off")
    keys = ", ".join(f"g + {at}" for at in range(6))

    def private_peak():
        return db.memory("VmHWM") - db.memory("RssShmem") - db.memory("RssFile")

    before = private_peak()
    found = column(db, f"SELECT inversion_count(v, -v) FROM t GROUP BY ROLLUP ({keys})")
    assert found == [1000000 * 999999 // 2] * 7
    # The sort, the states and the count may each take work_mem.
    assert private_peak() - before < (3 * 8 + 8) << 20


@pytest.mark.heavy
def test_workers_files_go_from_a_tablespace_that_the_leader_does_not_use(
    cluster, db, handed_over, user
):
    db.set(allow_in_place_tablespaces="on", work_mem="64kB", temp_tablespaces="")
    db.run(f"CREATE TABLESPACE {user} LOCATION ''")
    # The leader chooses its tablespaces once in a transaction, here as a role that has none.
    db.run(f"""SET temp_tablespaces = {user}; BEGIN; SET LOCAL ROLE {user};
               SELECT count(*) FROM generate_series(1, 100000); RESET ROLE""")
    assert db.analyze(handed_over)["Temp Written Blocks"] > 0
    assert not cluster.temp_files()
    db.run("COMMIT")
    db.run(f"DROP TABLESPACE {user}")
