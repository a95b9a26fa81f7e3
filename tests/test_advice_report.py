"""Planted faults have to be found, and their advice has to work with the planner left free."""

import time

import pytest
from helpers import column, create_without_spare_pages

from harness import Cluster
from harness.corpus import buffers, conditions, real_reads

QUIET = "WITH (autovacuum_enabled = off)"
TENANTS = "g id, g % 250 tenant, g ts, repeat('x', 100) pad"
STRAYS = "CASE WHEN g % 300 = 0 THEN abs(hashint4(g) % 100000) ELSE g END"


@pytest.fixture(autouse=True)
def serial(db):
    db.set(max_parallel_workers_per_gather=0)


def create(db, columns, then="", rows=100_000, options=QUIET):
    select = f"SELECT {columns} FROM generate_series(1, {rows}) g"
    create_without_spare_pages(db, "t", select, options)
    db.run(then)
    db.run("VACUUM ANALYZE t")


def partition(db, count, value, method="RANGE", rows=30_000, columns="v int"):
    """Each partition of t has so many rows. `value` is an expression of the row's number g."""
    db.run(f"CREATE TABLE t ({columns}, pad char(60) DEFAULT '') PARTITION BY {method} (v)")
    for at in range(count):
        bounds = f"FROM ({at * rows}) TO ({(at + 1) * rows})"
        if method == "HASH":
            bounds = f"WITH (MODULUS {count}, REMAINDER {at})"
        db.run(f"CREATE TABLE t{at} PARTITION OF t FOR VALUES {bounds} {QUIET}")
    db.run(f"INSERT INTO t SELECT {value} FROM generate_series(0, {count * rows - 1}) g; ANALYZE t")


def use(db, *queries, times=20):
    for query in queries * times:
        db.run(query)
    db.run("SELECT pg_stat_force_next_flush()")


def pages(db, query):
    db.run(query)
    return buffers(db.analyze(query))


def report(db, min_bytes=0):
    return db.records("SELECT * FROM sortedness_report(%s)", [min_bytes])


def follow(db, min_bytes=0):
    """Runs the report's statements, which must leave none, and returns its rows."""
    rows = report(db, min_bytes)
    for row in rows:
        if row["ddl"]:
            db.run(row["ddl"])
    db.run("SELECT pg_stat_force_next_flush()")
    assert [it for it in report(db, min_bytes) if it["ddl"]] == []
    return rows


def names(rows):
    return [it["finding"] for it in rows]


def test_a_new_index_is_only_for_a_table_that_is_scanned_and_there_is_one(db):
    create(db, "g id, to_timestamp(g) at, -g down, repeat('x', 100) pad")
    use(db, "SELECT FROM t LIMIT 1")
    assert report(db) == []
    query = "SELECT * FROM t WHERE at = '1970-01-01 09:00+00'"
    before = pages(db, query)
    use(db, query)
    (row,) = follow(db)
    assert (row["finding"], row["column_name"]) == ("brin_candidate", "at")
    assert before - pages(db, query) == pytest.approx(row["pages"], rel=0.1)


def test_a_new_index_comes_with_the_statistics_that_it_needs(db):
    select = "SELECT g v, repeat('x', 100) FROM generate_series(1, 50000) g"
    create_without_spare_pages(db, "t", select, QUIET)
    use(db, query := "SELECT * FROM t WHERE v = 777")
    assert names(follow(db)) == ["brin_candidate", "planner_overprices"]
    assert pages(db, query) < 30


def test_hot_updates_are_not_given_up_unawares(db):
    create(db, "g id, g v, repeat('x', 100)", options="WITH (fillfactor = 80)")
    use(db, "SELECT * FROM t WHERE v = 777")
    assert names(report(db)) == ["brin_candidate"]
    use(db, update := "UPDATE t SET v = v + 1 WHERE id % 100 = 0", times=1)
    rows = report(db)
    advice, ddl = db.row("SELECT advice, ddl FROM brin_advice('t', '{v}')")
    db.run(ddl)
    use(db, update, times=1)
    are_lost = db.value("SELECT n_tup_hot_upd FROM pg_stat_user_tables WHERE relname = 't'") == 1000
    assert ("1000 of this table's updates were HOT" in advice) == are_lost == (rows == [])


def test_scattered_rows_get_cluster_and_nothing_against_it(db):
    create(db, TENANTS, "CREATE INDEX ON t (tenant); ALTER TABLE t ADD PRIMARY KEY (id)")
    query = "SELECT max(pad) FROM t WHERE tenant = 7"
    use(db, query, "SELECT * FROM t WHERE id = 5", "SELECT * FROM t WHERE ts = 5")
    before = pages(db, query)
    cluster, vacuum = follow(db)
    assert names([cluster, vacuum]) == ["cluster_candidate"] * 2
    assert cluster["ddl"].startswith("CLUSTER") and vacuum["ddl"].startswith("VACUUM (ANALYZE)")
    assert "400 rows" in cluster["advice"]
    assert before - pages(db, query) == pytest.approx(cluster["pages"], rel=0.15)
    assert report(db) == []


def test_index_only_scans_gain_nothing_from_cluster(db):
    create(db, TENANTS, "CREATE INDEX ON t (tenant)")
    use(db, "SELECT count(*) FROM t WHERE tenant = 7")
    assert report(db) == []
    use(db, "SELECT max(pad) FROM t WHERE tenant = 7")
    assert "cluster_candidate" in names(report(db))


@pytest.mark.parametrize("method", ["btree", "brin"])
def test_two_indexes_in_use_are_not_weighed(db, method):
    create(db, TENANTS, f"CREATE INDEX ON t (tenant); CREATE INDEX by_ts ON t USING {method} (ts)")
    use(db, "SELECT max(pad) FROM t WHERE tenant = 7", times=100)
    use(db, "SELECT max(pad) FROM t WHERE ts < 200", times=1)
    (row,) = report(db)
    assert (row["finding"], row["ddl"]) == ("cluster_candidate", None)
    assert "by_ts" in row["advice"] and "query_advice" in row["advice"]


def test_a_mean_of_look_ups_and_an_export_gets_no_cluster(db):
    create(db, "g * 7919 % 100003 v, repeat('x', 100) pad", "CREATE INDEX ON t (v)")
    use(db, "SELECT max(pad) FROM t WHERE v = 7", times=100)
    use(db, "SET enable_seqscan = off; SELECT max(pad) FROM t WHERE v > 0", times=1)
    assert [it["ddl"] for it in report(db) if it["finding"] == "cluster_candidate"] == [None]


def test_faults_of_indexes_in_use_come_first(db):
    for name, rows in [("bare", 90_000), ("idle", 60_000), ("used", 30_000)]:
        db.run(f"CREATE TABLE {name} (v int, pad char(60) DEFAULT '') {QUIET}")
        if name != "bare":
            db.run(f"CREATE INDEX ON {name} USING brin (v) WITH (pages_per_range = 4)")
        db.run(f"INSERT INTO {name} SELECT generate_series(1, {rows}); ANALYZE {name}")
    use(db, "SELECT * FROM bare WHERE v = 5", "SELECT * FROM used WHERE v = 5")
    assert [it["relation"] for it in follow(db)] == ["used", "idle", "bare"]


@pytest.mark.parametrize("count", [4, 24])
def test_pruning_is_not_credited_to_the_index(db, count):
    stray = "g / 30000 * 30000 + abs(hashint4(g) % 30000)"
    partition(db, count, f"CASE WHEN g % 200 = 0 THEN {stray} ELSE g END")
    db.run("CREATE INDEX i ON t USING brin (v) WITH (pages_per_range = 32)")
    wheres = conditions(db)[:32]
    before = real_reads(db, wheres, forced=False)
    health = db.records("SELECT * FROM brin_health('i')")[0]
    assert health["read_fraction"] == pytest.approx(count * before.heap, rel=0.15)
    assert "of a partition" in health["advice"] and "blocks writes" in health["advice"]
    build, _ = follow(db)
    after = real_reads(db, wheres, forced=False)
    assert build["finding"] == "brin_wrong_settings" and after.total < before.total / 8
    size = count * db.value("SELECT pg_relation_size('t0') / 8192")
    assert build["pages"] == pytest.approx((before.total - after.total) * size, rel=0.2)


@pytest.mark.parametrize("method", ["RANGE", "HASH"])
def test_a_new_index_on_the_partition_key_is_judged_within_a_partition(db, method):
    partition(db, 4, "g", method)
    advice = db.records("SELECT * FROM brin_advice('t', '{v}')")[0]
    db.run(advice["ddl"])
    real = real_reads(db, conditions(db)[:32], forced=False)
    assert advice["read_fraction"] == pytest.approx(4 * real.heap, rel=0.25)
    size = """SELECT sum(pg_relation_size(indexrelid))::int8 FROM pg_stat_user_indexes
              WHERE relname <> 'inversions_locality'"""
    assert advice["index_bytes"] == pytest.approx(db.value(size), rel=0.25)
    assert "blocks writes" in advice["advice"]


def test_an_index_that_adds_nothing_to_pruning_is_not_advised(db):
    partition(db, 24, "g / 8000 * 8000 + abs(hashint4(g) % 8)", rows=8000)
    advice, ddl = db.row("SELECT advice, ddl FROM brin_advice('t', '{v}')")
    assert ddl is None and "of a partition" in advice


@pytest.mark.parametrize("first", ["g", STRAYS.replace("(g)", "(-g)")])
@pytest.mark.parametrize("by_report", [False, True])
def test_an_index_on_two_columns_is_replaced_whole(db, first, by_report):
    index = "CREATE INDEX i ON t USING brin (a, b) WITH (pages_per_range = 32)"
    create(db, f"{first} a, {STRAYS} b, repeat('x', 100)", index)
    queries = [f"SELECT * FROM t WHERE {key} = 50001" for key in "ab"]
    assert pages(db, queries[1]) > 1000
    assert db.value("SELECT ddl FROM brin_advice('t', '{b}')") is None
    if by_report:
        assert names(follow(db)) == ["brin_wrong_settings"] * 2
    else:
        for start in ["CREATE INDEX", "DROP INDEX"]:
            ddl = db.value("SELECT ddl FROM brin_health('i') WHERE key = 'b'")
            assert ddl.startswith(start)
            db.run(ddl)
    assert max(pages(db, it) for it in queries) < 60 and report(db) == []


def test_a_replacement_keeps_collations_and_options(db):
    keys = 's COLLATE "C", n int4_bloom_ops (n_distinct_per_range = 50)'
    index = f"CREATE INDEX i ON t USING brin ({keys}) WITH (pages_per_range = 1024)"
    create(db, "lpad(g::text, 9, '0') s, g / 5000 n, repeat('x', 100)", index)
    db.run("CREATE INDEX other ON t USING brin (s, n) WITH (pages_per_range = 4)")
    query = """SELECT * FROM t WHERE s COLLATE "C" BETWEEN '000000500' AND '000000600'"""
    assert pages(db, query) > 500
    build, _ = follow(db)
    assert 'COLLATE pg_catalog."C"' in build["ddl"] and pages(db, query) < 60
    db.run("DROP TABLE t")
    index = index.replace("1024", "32").replace('s COLLATE "C"', "v")
    create(db, f"{STRAYS} v, g / 5000 n, repeat('x', 100)", index)
    assert "n_distinct_per_range = 50" in follow(db)[0]["ddl"]


def test_citext_gets_no_index_that_its_queries_cannot_use(db):
    db.run("CREATE EXTENSION citext; CREATE DOMAIN email citext")
    text = "lpad(g::text, 9, '0')"
    create(db, f"{text}::citext c, {text}::email e, {text}::varchar v")
    assert column(db, "SELECT column_name FROM brin_advice('t') WHERE ddl IS NOT NULL") == ["v"]
    use(db, query := "SELECT * FROM t WHERE v = '000000777'")
    assert follow(db)[0]["column_name"] == "v" and pages(db, query) < 30


def test_catalogs_and_shards_get_no_statement(db):
    assert set(column(db, "SELECT ddl FROM brin_advice('pg_proc')")) == {None}
    create(db, f"g v, {STRAYS} w, repeat('x', 100)", "CREATE INDEX i ON t USING brin (w)")
    db.run("""CREATE TABLE m (); SET allow_system_table_mods = on;
              CREATE TABLE pg_catalog.pg_dist_partition AS SELECT 'm'::regclass logicalrelid""")
    calls = ["brin_advice('{}', '{{v}}')", "brin_health('i')", "sortedness_report(0)"]
    for old, name in [("t", "local_102008"), ("local_102008", "m_102008")]:
        db.run(f"ALTER TABLE {old} RENAME TO {name}")
        counts = [db.value(f"SELECT count(ddl) FROM {it.format(name)}") for it in calls]
        assert counts == ([0, 0, 0] if name == "m_102008" else [1, 1, 2])


def test_a_virtual_column_gets_no_index(db):
    if int(db.value("SHOW server_version_num")) < 180000:
        pytest.skip("virtual generated columns came with PostgreSQL 18")
    create(db, "g v", "ALTER TABLE t ADD w int GENERATED ALWAYS AS (v + 1) VIRTUAL")
    assert column(db, "SELECT column_name FROM brin_advice('t') WHERE ddl IS NOT NULL") == ["v"]


def test_an_index_of_one_range_is_not_called_useless(db):
    create(db, "g v", "CREATE INDEX i ON t USING brin (v)", rows=10_000)
    advice, ddl = db.row("SELECT advice, ddl FROM brin_health('i')")
    assert "too few block ranges" in advice and ddl is None and report(db) == []


def test_an_index_that_serves_rare_values_is_kept(db):
    value = "CASE WHEN g > 99900 THEN g WHEN g % 9 = 0 THEN -g % 2 ELSE 0 END"
    create(db, f"{value} v, repeat('x', 100)", "CREATE INDEX i ON t USING brin (v)")
    assert names(report(db)) == ["brin_useless"]
    use(db, "SELECT * FROM t WHERE v = 99950")
    assert report(db) == [] and "keep it" in db.value("SELECT advice FROM brin_health('i')")


@pytest.mark.parametrize(
    "value",
    [
        "g",
        "g / 1000 * 37 % 101 * 1000 + g % 1000",
        "abs(g - 50000)",
        "(hashint4(g / 1000) & 1023) * 1000 + g % 1000",
        "abs(g / 2000 * 2 - 49)",
        "int4range(g, g + 1)",
    ],
)
@pytest.mark.parametrize("fraction", [0, 0.01, 0.2])
def test_the_planner_ignores_just_the_indexes_that_it_is_said_to(db, value, fraction):
    db.set(default_statistics_target=1000)
    create(db, f"{value} v, repeat('x', 100)", rows=100_000)
    advice = db.records("SELECT * FROM brin_advice('t', '{v}', %s)", [fraction])[0]
    db.run(f"""CREATE INDEX i ON t USING brin (v {advice["opclass"]})
               WITH (pages_per_range = {advice["pages_per_range"]})""")
    health = db.value("SELECT advice FROM brin_health('i', %s)", [fraction])
    plans = [db.analyze(f"SELECT FROM t WHERE {it}") for it in conditions(db, fraction)[:5]]
    is_ignored = sum(it["Node Type"] == "Seq Scan" for it in plans) > 2
    assert ("ignore" in advice["advice"]) == ("ignore" in health) == is_ignored
    assert (advice["ddl"] is None) == is_ignored


def test_an_ordered_index_of_two_keys_is_not_overpriced(db):
    create(db, "g / 2000 tenant, g id, repeat('x', 100) pad", "CREATE INDEX ON t (tenant, id)")
    use(db, "SELECT max(pad) FROM t WHERE tenant = 7", "SELECT max(pad) FROM t")
    assert "planner_overprices" not in names(report(db))


def test_the_indexes_of_partitions_alone_count(db):
    partition(db, 2, "g, g, g % 100", columns="v int, id int, tenant int")
    use(db, "SELECT * FROM t WHERE pad = 'x'")
    for at in range(2):
        db.run(f"ALTER TABLE t{at} ADD PRIMARY KEY (id); CREATE INDEX ON t{at} (v)")
    advice, ddl = db.row("SELECT advice, ddl FROM brin_advice('t', '{id}')")
    assert "t0_pkey" in advice and ddl is None and report(db) == []
    db.run("CREATE INDEX own ON t1 (tenant); ANALYZE t")
    use(db, query := "SELECT max(pad) FROM t1 WHERE tenant = 7")
    before = pages(db, query)
    assert follow(db)[0]["ddl"] == "CLUSTER public.t1 USING own"
    assert pages(db, query) < before / 10


def test_small_children_count_as_their_family(db):
    db.run("CREATE TABLE t (v int, pad char(60) DEFAULT '')")
    for at in range(5):
        db.run(f"""CREATE TABLE t{at} () INHERITS (t) {QUIET};
                   CREATE INDEX ON t{at} USING brin (v) WITH (pages_per_range = 4);
                   INSERT INTO t{at} SELECT generate_series(1, 10000); ANALYZE t{at}""")
    size, query = db.value("SELECT pg_relation_size('t0')"), "SELECT * FROM t WHERE v = 777"
    before = pages(db, query)
    assert report(db, 6 * size) == []
    assert names(follow(db, 4 * size)) == ["brin_unsummarized"] * 5
    assert pages(db, query) < before / 8


@pytest.mark.heavy
def test_an_unlogged_partition_on_a_standby_hides_no_other():
    with Cluster() as cluster:
        with cluster.start().connect() as primary:
            primary.run(f"""CREATE EXTENSION inversions;
                CREATE TABLE t (day int, v int) PARTITION BY LIST (day);
                CREATE TABLE t0 PARTITION OF t FOR VALUES IN (0) {QUIET};
                CREATE UNLOGGED TABLE t1 PARTITION OF t DEFAULT;
                CREATE INDEX ON t USING brin (v) WITH (pages_per_range = 4);
                INSERT INTO t SELECT 0, generate_series(1, 50000); ANALYZE t; CHECKPOINT""")
            file = cluster.data / primary.value("SELECT pg_relation_filepath('t1')")
        cluster.script("stop")
        # A base backup leaves this file out.
        cluster.script("run", "rm", str(file))
        cluster.script("run", "touch", str(cluster.data / "standby.signal"))
        cluster.script("start")
        with cluster.connect() as standby:
            assert names(report(standby)) == ["brin_unsummarized", "not_measured"]


@pytest.mark.heavy
def test_health_asks_only_some_of_many_partitions(db):
    db.run("CREATE TABLE t (day int, v int) PARTITION BY LIST (day)")
    for day in range(1000):
        db.run(f"CREATE UNLOGGED TABLE t{day} PARTITION OF t FOR VALUES IN ({day})")
    db.run("""INSERT INTO t SELECT g / 20, g % 2000 FROM generate_series(0, 19999) g;
              CREATE INDEX i ON t USING brin (v); ANALYZE t""")
    real = real_reads(db, ["v = 5", "v = 1005"])
    assert db.value("SELECT read_fraction FROM brin_health('i')") == pytest.approx(
        real.heap, rel=0.25
    )

    def seconds(sql):
        start = time.perf_counter()
        db.run(sql)
        return time.perf_counter() - start

    query = min(seconds("SET enable_seqscan = off; SELECT FROM t WHERE v = 5") for _ in range(3))
    assert min(seconds("SELECT brin_health('i')") for _ in range(3)) < 40 * query
