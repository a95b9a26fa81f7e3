"""The keyed forms give one answer under every plan."""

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
    db.set(max_parallel_workers_per_gather=0, jit="off", work_mem="64kB", **settings)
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
    assert "Partial Aggregate" in db.plan(sql)
    assert db.value(sql) == expected


def test_states_that_the_leader_never_reads_leave_no_files(cluster, db):
    create(db, 200000, "id % 3")
    force_parallel(db)
    db.set(work_mem="64kB", enable_hashagg="off")
    sql = "SELECT inversion_count(v, k) FROM t GROUP BY g ORDER BY g LIMIT 1"
    assert "Partial GroupAggregate" in db.plan(sql)
    assert db.value(sql) == db.value("SELECT inversion_count(v, k) FROM t WHERE g = 0")
    assert not cluster.temp_files()


def test_a_parallel_query_that_is_first_to_load_the_library(cluster, database, db):
    create(db, 200000, "0")
    with cluster.connect(database) as fresh:
        force_parallel(fresh)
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
    one = db.analyze("SELECT inversion_count(id) FROM t")["Temp Written Blocks"]
    three = db.analyze(
        "SELECT inversion_count(id), inversion_ratio(id), approx_inversion_count(id) FROM t"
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
    db.run("""CREATE FUNCTION counted() RETURNS bigint PARALLEL SAFE LANGUAGE plpgsql
              AS 'BEGIN RETURN (SELECT inversion_count(v, k) FROM t); END'""")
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
    db.set(enable_partitionwise_aggregate="on", work_mem="256kB", temp_file_limit="4MB")
    sql = "SELECT (SELECT inversion_count(v + n, k) FROM t {}) FROM generate_series(1, 12) n"
    assert all("Partial" in db.plan(sql.format(rest)) for rest in ["", "GROUP BY g"])
    assert column(db, sql.format("")) == [db.value("SELECT inversion_count(v, k) FROM t")] * 12
    with raises("53400"):
        db.run(sql.format("GROUP BY g"))
