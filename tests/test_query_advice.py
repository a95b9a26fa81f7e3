"""Advice from queries is followed, and its figures are checked against EXPLAIN and ctid."""

import math

import pytest
from helpers import column, force_parallel, nodes

from harness import trials, workloads

FOLLOWED = [
    "shop",
    "job_queue",
    "telemetry",
    "walk_max",
    "latest_row",
    "scattered_at_a_price",
    "scattered_not_worth_it",
    "brin_missing",
    "brin_ends_hot_updates",
    "brin_unsummarized",
    "brin_two_columns",
    "healthy_index_only",
    "healthy_brin",
]

# The first planted problem of each, and words that its sentence must have.
DIAGNOSED = {
    "walk_limit": ["batch", "id"],
    "walk_max": ["batch", "id"],
    "walk_view": ["topic", "posted"],
    "walk_lateral": ["device", "ts"],
    "walk_partitions": ["deploy", "id"],
    "latest_row": [],
    "scattered": [],
    "scattered_nested_loop": [],
    "scattered_cte_view": [],
    "brin_missing": [],
    "brin_unsummarized": [],
    "brin_stale": [],
    "brin_outliers": [],
    "brin_behind_pruning": [],
    "brin_without_statistics": [],
}

# A query that scans t once, the plan's node for it, and the rows of t that this node looks at.
SCANS = {
    "sequential": ("SELECT * FROM t WHERE free = 3", "Seq Scan", "true"),
    "index": ("SELECT * FROM t WHERE id <= 700 AND free < 5", "Index Scan", "id <= 700"),
    "bitmap": ("SELECT * FROM t WHERE k = 7 AND free < 5", "Bitmap Heap Scan", "k = 7"),
    "list": ("SELECT * FROM t WHERE k IN (7, 8, 90)", "Bitmap Heap Scan", "k IN (7, 8, 90)"),
    "or": ("SELECT * FROM t WHERE k = 7 OR id < 90", "Bitmap Heap Scan", "k = 7 OR id < 90"),
    "limit": ("SELECT * FROM t WHERE free = 0 ORDER BY id LIMIT 30", "Index Scan", "id <= 330"),
    "backward": ("SELECT * FROM t ORDER BY id DESC LIMIT 99", "Index Scan", "id > 19901"),
    "no rows": ("SELECT * FROM t WHERE id = -1", "Index Scan", "false"),
    "view": ("SELECT * FROM seventh", "Bitmap Heap Scan", "k = 7"),
    "cte": (
        "WITH c AS MATERIALIZED (SELECT * FROM t WHERE k = 7) SELECT * FROM c a, c b",
        "Bitmap Heap Scan",
        "k = 7",
    ),
    "init plan": (
        "SELECT (SELECT max(pad) FROM t WHERE k = (SELECT min(id) FROM few))",
        "Bitmap Heap Scan",
        "k = 1",
    ),
    "hash join": ("SELECT * FROM t JOIN few ON few.id = t.free", "Seq Scan", "true"),
    "nested loop": (
        "SELECT * FROM few JOIN t ON t.id = few.id * 1000",
        "Index Scan",
        "id IN (1000, 2000, 3000)",
    ),
    "subquery": (
        "SELECT (SELECT max(pad) FROM t WHERE k = few.id) FROM few",
        "Bitmap Heap Scan",
        "k IN (1, 2, 3)",
    ),
    "repeated": (
        "SELECT (SELECT max(pad) FROM t WHERE k = few.id / 9) FROM few",
        "Bitmap Heap Scan",
        "k = 0",
    ),
}


def locality(db, query):
    return db.records("SELECT *, relation::text AS name FROM query_locality(%s)", [query])


def scans_of(db, query, table):
    return [it for it in nodes(db.analyze(query)) if it.get("Relation Name", "").startswith(table)]


def explained_rows(scans):
    """Those returned and those examined. EXPLAIN gives means over the loops."""
    removed = ["Rows Removed by Filter", "Rows Removed by Index Recheck"]
    returned = sum(it["Actual Rows"] * it["Actual Loops"] for it in scans)
    dropped = sum(it.get(name, 0) * it["Actual Loops"] for it in scans for name in removed)
    return returned, returned + dropped


def blocks(db, table, where):
    block = "(tableoid, (ctid::text::point)[0])"
    return db.value(f"SELECT count(DISTINCT {block}) FROM {table} WHERE {where}")


@pytest.fixture
def tables(db):
    db.run("""CREATE UNLOGGED TABLE t (id int PRIMARY KEY, k int, free int, pad text);
              INSERT INTO t SELECT g, g % 200, g % 11, repeat('x', 150)
                  FROM generate_series(1, 20000) g;
              CREATE INDEX ON t (k);
              CREATE VIEW seventh AS SELECT id, pad FROM t WHERE k = 7;
              CREATE TABLE few AS SELECT generate_series(1, 3) id""")
    db.run("VACUUM ANALYZE t, few")


@pytest.mark.parametrize("name", FOLLOWED)
def test_following_the_advice(db, name):
    w, planted = workloads.generate(name), []
    if w.problems:
        w.create(db)
        planted = trials.follow_cure(db, w)
        own = "SELECT relname FROM pg_stat_user_tables WHERE relname <> 'inversions_locality'"
        for table in column(db, own):
            db.run(f"DROP TABLE IF EXISTS {table} CASCADE")
    w.create(db)
    trial = trials.follow_advice(db, w, planted)
    assert not trial.failures, "\n".join(line for _, line in trial.failures)
    assert trial.cured == len(w.problems)


def test_steps_start_from_the_real_pages_and_follow_on(db):
    w = workloads.generate("shop_with_events")
    w.create(db)
    real = trials.weighted(w, trials.pages(db, w))
    steps = trials.advise(db, w)
    assert {it.finding for it in w.problems} <= {it["finding"] for it in steps}
    assert [it["step"] for it in steps] == list(range(1, len(steps) + 1))
    assert steps[0]["pages_before"] == pytest.approx(real, rel=0.02)
    assert [it["pages_before"] for it in steps[1:]] == [it["pages_after"] for it in steps[:-1]]
    (at,) = [at for at, it in enumerate(steps) if it["ddl"].startswith("CLUSTER")]
    assert "pg_repack" in steps[at]["advice"]
    assert steps[at + 1]["ddl"].startswith("VACUUM")


def test_an_index_for_one_constant_does_not_displace_one_for_all(db):
    db.run("""CREATE TABLE jobs (id int PRIMARY KEY, batch int, payload text);
              INSERT INTO jobs SELECT n, n / 4000, repeat('.', 100)
              FROM generate_series(1, 400000) n;
              CREATE INDEX ON jobs (batch); ANALYZE jobs""")
    query = "SELECT * FROM jobs WHERE batch = 95 ORDER BY id LIMIT 20"
    measure, build = column(db, f"SELECT ddl FROM query_advice(ARRAY['{query}'])")
    assert "locality_analyze" in measure
    assert build.endswith("(batch, id)")


def test_calls_decide_between_two_orders(db):
    w = workloads.generate("scattered_two_ways")
    w.create(db)
    for w.calls, index in [([30, 1], "sales_buyer_idx"), ([1, 30], "sales_seller_idx")]:
        (ddl,) = [it["ddl"] for it in trials.advise(db, w) if it["ddl"].startswith("CLUSTER")]
        assert index in ddl


def test_a_cluster_names_an_index_in_use_that_the_queries_do_not_cover(db, tables):
    for _ in range(20):
        db.run("SELECT * FROM t WHERE id BETWEEN 100 AND 400")
    trials.flush_statistics(db)
    steps = db.records("SELECT * FROM query_advice('{SELECT * FROM t WHERE k = 7}')")
    assert "t_pkey" in steps[0]["advice"]


@pytest.mark.parametrize("name", DIAGNOSED)
def test_findings(db, name):
    w = workloads.generate(name)
    w.create(db)
    problem = w.problems[0]
    scans = locality(db, w.queries[problem.queries[0] - 1])
    found = [it for it in scans if it["finding"]]
    assert [it["finding"] for it in found] == [problem.finding], scans
    # Under a sort, the scan itself returns every row.
    assert name == "latest_row" or found[0]["pages_read"] > 5 * found[0]["pages_needed"]
    for word in DIAGNOSED[name]:
        assert word in found[0]["advice"]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM t WHERE id = 77",
        "SELECT * FROM t WHERE id BETWEEN 5000 AND 6000",
        "SELECT * FROM t ORDER BY id DESC LIMIT 20",
        "SELECT * FROM t WHERE free = 3 ORDER BY id LIMIT 20",
        "SELECT count(*) FROM t WHERE k = 7",
        "SELECT max(pad) FROM t",
        "SELECT * FROM t WHERE free = 3",
        "SELECT * FROM t WHERE pad LIKE '%y%'",
        "SELECT * FROM few WHERE id = 2",
    ],
)
def test_no_finding_where_order_is_not_the_problem(db, tables, query):
    (scan,) = locality(db, query)
    assert scan["finding"] is None, scan
    assert scan["advice"]
    assert not db.rows("SELECT * FROM query_advice(ARRAY[%s])", [query])


@pytest.mark.parametrize("name", SCANS)
def test_rows_and_pages(db, tables, name):
    query, node, examined = SCANS[name]
    (real,) = scans_of(db, query, "t")
    assert real["Node Type"] == node
    (scan,) = [it for it in locality(db, query) if it["name"] == "t"]
    assert (scan["rows_returned"], scan["rows_examined"]) == explained_rows([real])
    assert scan["pages_read"] == blocks(db, "t", examined)
    assert scan["index"] == real.get("Index Name") or node == "Bitmap Heap Scan"
    assert scan["pages_needed"] <= scan["pages_read"]


def test_pages_needed_are_those_of_the_rows_alone(db, tables):
    (scan,) = locality(db, "SELECT * FROM t WHERE k < 10")
    db.run("CREATE TABLE alone (LIKE t); INSERT INTO alone SELECT * FROM t WHERE k < 10")
    assert math.isclose(scan["pages_needed"], blocks(db, "alone", "true"), abs_tol=1)


def test_a_lossy_scan_examines_whole_pages(db):
    w = workloads.generate("brin_coarse")
    w.create(db)
    (real,) = scans_of(db, w.queries[0], "t")
    (scan,) = locality(db, w.queries[0])
    assert (scan["rows_returned"], scan["rows_examined"]) == explained_rows([real])
    assert (scan["index"], scan["pages_read"]) == ("t_at_idx", real["Lossy Heap Blocks"])


def test_an_index_only_scan_reads_only_the_pages_that_are_not_all_visible(db, tables):
    query = "SELECT count(*) FROM t WHERE k = 7"
    db.set(enable_bitmapscan="off")
    for changed in ["false", "id <= 2000"]:
        db.run(f"DELETE FROM t WHERE k = 8 AND {changed}")
        (real,) = scans_of(db, query, "t")
        assert real["Node Type"] == "Index Only Scan"
        (scan,) = locality(db, query)
        assert (scan["rows_returned"], scan["pages_read"]) == (100, real["Heap Fetches"])
    assert scan["pages_read"] > 0


def test_each_scan_of_a_self_join_has_a_row(db, tables):
    query = "SELECT * FROM t a JOIN t b ON a.free = b.free WHERE a.k = 7 AND b.id <= 50"
    found = {it["index"]: it["rows_returned"] for it in locality(db, query)}
    assert found == {"t_k_idx": 100, "t_pkey": 50}


def test_a_scan_that_never_runs_has_no_row(db, tables):
    scans = locality(db, "SELECT * FROM t WHERE k = 7 AND (SELECT min(id) FROM few) > 1")
    assert [it["name"] for it in scans] == ["few"]


@pytest.mark.parametrize("pruning", ["true", "ts >= 30000", "ts >= (SELECT 30000)"])
def test_partitions_are_rolled_up(db, pruning):
    workloads.generate("telemetry").create(db)
    query = f"SELECT * FROM readings WHERE device = 7 AND {pruning}"
    real = [it for it in scans_of(db, query, "readings") if it["Actual Loops"]]
    assert len(real) > 1
    (scan,) = locality(db, query)
    assert (scan["name"], scan["finding"]) == ("readings", "cluster_candidate")
    assert (scan["rows_returned"], scan["rows_examined"]) == explained_rows(real)
    assert scan["pages_read"] == sum(blocks(db, it["Relation Name"], "device = 7") for it in real)


@pytest.mark.parametrize("where", ["free = 3", "k < 20"])
def test_a_parallel_plan_loses_no_rows_to_its_workers(db, tables, where):
    query = f"SELECT max(pad) FROM t WHERE {where}"
    force_parallel(db)
    assert "Gather" in db.plan(query)
    (scan,) = locality(db, query)
    assert scan["rows_returned"] == db.value(f"SELECT count(*) FROM t WHERE {where}")
    is_sequential = "Seq Scan" in db.plan(query)
    assert scan["pages_read"] == blocks(db, "t", "true" if is_sequential else where)


def test_a_query_without_a_table_has_no_rows(db):
    assert not locality(db, "SELECT * FROM generate_series(1, 10)")
    assert not db.rows("SELECT * FROM query_advice('{SELECT 1}')")
