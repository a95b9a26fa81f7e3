"""Tables on which a correlation, or a look at the rows alone, gives the wrong advice."""

import pytest
from helpers import column, create_without_spare_pages

from harness.corpus import brin, buffers, conditions, real_reads


def create(db, columns, rows=200_000, then=""):
    select = f"SELECT {columns} FROM generate_series(1, {rows}) g"
    create_without_spare_pages(db, "t", select, "WITH (autovacuum_enabled = off)")
    db.run(f"ANALYZE t; {then}")


def findings(db):
    """The first row of each finding."""
    return {it["finding"]: it for it in db.records("SELECT * FROM sortedness_report(0)")[::-1]}


def follow(db, ddl, key="v"):
    """The share of the table that look-ups read before and after."""
    wheres = conditions(db, key=key)[:16]
    before = real_reads(db, wheres).heap
    db.run(ddl)
    return before, real_reads(db, wheres).heap


def use(db, sql, times=20):
    for _ in range(times):
        db.run(f"SET enable_seqscan = off; {sql}; RESET enable_seqscan")
    db.run("SELECT pg_stat_force_next_flush()")


def sortedness(db, name="v"):
    return db.records("SELECT * FROM table_sortedness('t', %s, false, 32)", [[name]])[0]


KEYS = {"v": "v", "v int4_minmax_multi_ops": "v", "v, w": "v", "(v + 1)": "(v + 1)"}


@pytest.mark.parametrize("keys", [*KEYS, "v int4_bloom_ops (n_distinct_per_range = 4000)"])
def test_an_unsummarized_index_is_summarized(db, keys):
    create(
        db,
        "g v, hashint4(g) w",
        20_000,
        f"CREATE INDEX ON t USING brin ({keys}) WITH (pages_per_range = 16)",
    )
    db.run("INSERT INTO t SELECT g, hashint4(g) FROM generate_series(20001, 200000) g; ANALYZE t")
    (found,) = db.records("SELECT * FROM sortedness_report(0) WHERE index IS NOT NULL")
    assert found["finding"] == "brin_unsummarized" and found["pages"] == pytest.approx(
        780, rel=0.05
    )
    before, after = follow(db, found["ddl"], KEYS.get(keys, "v"))
    assert before > 0.85 and after < 0.05 and findings(db) == {}


def test_the_spare_pages_of_a_bulk_load_count_as_the_index_reads_them(db):
    db.run("""CREATE TABLE t AS SELECT generate_series(1, 30000) v; ANALYZE t;
              CREATE INDEX i ON t USING brin (v) WITH (pages_per_range = 4)""")
    predicted, ddl = db.row("SELECT read_fraction, ddl FROM brin_health('i')")
    before, after = follow(db, ddl or "")
    assert predicted == pytest.approx(before, abs=0.01) and after < 0.04


@pytest.mark.parametrize("key", ["v", "(v + 1)"])
def test_summaries_of_deleted_outliers_are_rebuilt(db, key):
    create(db, "CASE WHEN g % 500 = 0 THEN -1 ELSE g END v")
    db.run(f"CREATE INDEX i ON t USING brin ({key}) WITH (pages_per_range = 16)")
    db.run("DELETE FROM t WHERE v = -1")
    db.run("VACUUM ANALYZE t")
    (health,) = db.records("SELECT * FROM brin_health('i')")
    assert health["ddl"] == findings(db)["brin_stale"]["ddl"]
    assert health["rebuilt_read_fraction"] == (
        pytest.approx(0.018, abs=0.002) if key == "v" else None
    )
    before, after = follow(db, health["ddl"], key)
    assert health["read_fraction"] == pytest.approx(before, rel=0.1) and after < 0.03


@pytest.mark.parametrize(
    ("value", "most"),
    [
        ("hashint4(g / 2000)::int8 * 10000 + g % 2000", 0.03),
        ("CASE WHEN g % 10 = 0 THEN 2147483647 ELSE g END", 0.16),
        ("g / 1000 * 7919 % 201 * 1000 + g % 1000", 0.03),
    ],
)
def test_brin_is_advised_where_the_default_index_fails(db, value, most):
    create(db, f"{value} v")
    advice = sortedness(db)["advice"]
    assert "Scattered" not in advice and "minmax_multi" in advice
    assert follow(db, db.value("SELECT ddl FROM brin_advice('t')"))[1] <= most


def test_a_refilled_table_gets_other_settings_and_then_loses_the_old_index(db):
    create(db, "to_timestamp(g) v, repeat('.', 380), g", 50_000, "DELETE FROM t WHERE g % 10 = 0")
    db.run("VACUUM t")
    db.run("""INSERT INTO t SELECT to_timestamp(g), repeat('.', 380)
              FROM generate_series(50001, 55000) g;
              CREATE INDEX i ON t USING brin (v) WITH (pages_per_range = 32); ANALYZE t""")
    db.run(findings(db)["brin_wrong_settings"]["ddl"])
    ddl = findings(db)["brin_wrong_settings"]["ddl"]
    assert ddl == "DROP INDEX CONCURRENTLY public.i" and follow(db, ddl)[1] < 0.02


def test_an_index_on_random_values_is_useless(db):
    create(db, "hashint4(g) v", then="CREATE INDEX i ON t USING brin (v)")
    before, after = follow(db, findings(db)["brin_useless"]["ddl"])
    assert before > 0.98 and after == pytest.approx(1)


def test_a_second_key_is_suggested_after_cluster(db):
    create(db, "g % 50 tenant, g v", then="CREATE INDEX i ON t (tenant, v); CLUSTER t USING i")
    advice = sortedness(db)["advice"]
    assert "CLUSTER" not in advice
    db.run("CREATE INDEX both_keys ON t USING brin (tenant, v) WITH (pages_per_range = 4)")
    db.run("DROP INDEX i; ANALYZE t")
    assert real_reads(db, [f"tenant = {at} AND v = {1000 * at}" for at in range(50)]).heap < 0.02
    assert "brin_useless" not in findings(db)


def test_random_values_after_nulls_are_scattered(db):
    create(db, "CASE WHEN g > 140000 THEN hashint4(g) END v")
    assert sortedness(db)["advice"].startswith("Scattered")
    assert db.value("SELECT ddl FROM brin_advice('t')") is None


@pytest.mark.parametrize("value", ["g > 9000", "'a'::mood", "g::money", "ARRAY[g]", "to_jsonb(g)"])
def test_a_type_without_an_operator_class_gets_no_index(db, value):
    db.run("CREATE TYPE mood AS ENUM ('a')")
    create(db, f"{value} v", 40_000)
    assert db.rows("SELECT opclass, ddl FROM brin_advice('t')") == [(None, None)]
    assert "would read" not in sortedness(db)["advice"]


def test_text_is_not_given_minmax_multi(db):
    create(db, "CASE WHEN g % 2000 = 0 THEN '' ELSE lpad(g::text, 9, '0') END v")
    assert "multi" not in sortedness(db)["advice"]
    assert follow(db, db.value("SELECT ddl FROM brin_advice('t')"))[1] < 0.1


def test_wide_columns_are_left_out_unless_named_and_get_no_index(db):
    wide = "(SELECT string_agg(md5(g::text || n), '') FROM generate_series(1, 250) n)"
    create(db, f"g, repeat('.', 450) padding, {wide} v, to_jsonb({wide}) j", 2500)
    assert column(db, "SELECT column_name FROM brin_advice('t')") == ["g", "padding"]
    advice, ddl = db.row("SELECT advice, ddl FROM brin_advice('t', '{v}')")
    assert "too wide" in advice and ddl is None
    assert "too wide" in sortedness(db)["advice"]


def test_ranges_are_measured_by_inclusion(db):
    create(db, "int4range(g, CASE WHEN g % 10 > 0 THEN g + 5 END) v")
    predicted = sortedness(db)["brin_read_fraction"]
    real = follow(db, "CREATE INDEX ON t USING brin (v) WITH (pages_per_range = 32)")[1]
    assert predicted == pytest.approx(real, rel=0.1) and real > 0.4


def test_a_primary_key_stays(db):
    create(db, "g v", then="ALTER TABLE t ADD PRIMARY KEY (v)")
    advice, ddl = db.row("SELECT advice, ddl FROM brin_advice('t')")
    assert "cannot become BRIN" in advice and ddl is None and findings(db) == {}
    assert "unique index" in sortedness(db)["advice"]


def test_cluster_is_not_advised_for_a_little_jitter(db):
    create(db, "g + (300 * random())::int v", then="CREATE INDEX ON t (v)")
    use(db, "SELECT ctid FROM t WHERE v < 20000")
    assert findings(db) == {}


BATCHES, JITTER = "g / 1000 * 7919 % 201 * 1000 + g % 1000", "g + (20000 * random())::int"


def test_an_index_scan_that_the_planner_overprices(db):
    create(db, f"{BATCHES} v, repeat('.', 170)", then="CREATE INDEX i ON t (v)")
    assert findings(db) == {}
    use(db, "SELECT ctid FROM t WHERE v BETWEEN 50000 AND 59999")
    for _ in range(20):
        db.run("SELECT max(ctid) FROM t WHERE v < 150000; SELECT pg_stat_force_next_flush()")
    assert "planner_overprices" in findings(db)
    scan = db.records("SELECT * FROM index_locality('i') WHERE scan_rows = 10000")[0]
    db.set(enable_seqscan="off", enable_bitmapscan="off", cpu_tuple_cost=0, cpu_operator_cost=0)
    db.set(cpu_index_tuple_cost=0)
    plan = db.analyze("SELECT * FROM t WHERE v BETWEEN 50000 AND 59999")
    assert plan["Total Cost"] == pytest.approx(scan["planner_cost"], rel=0.1)
    assert buffers(plan) == pytest.approx(scan["heap_pages"], rel=0.2)


def test_an_index_scan_that_the_planner_underprices(db):
    create(db, f"{JITTER} v, repeat('.', 170)", then="CREATE INDEX i ON t (v)")
    sql = "SELECT * FROM t WHERE v BETWEEN 50000 AND 69999"
    use(db, f"SELECT max(repeat) FROM ({sql}) s")
    before = buffers(db.analyze(sql))
    db.run(findings(db)["planner_underprices"]["ddl"])
    assert buffers(db.analyze(sql)) < before / 10


def test_a_brin_index_that_the_planner_ignores(db):
    create(db, "(hashint4(g / 1000) & 1023) * 1000 + g % 1000 v, repeat('.', 170)")
    sql = "SELECT advice, ddl, opclass, pages_per_range FROM brin_advice('t', '{v}', 0.2)"
    advice, ddl, *settings = db.row(sql)
    db.run(brin(*settings))
    assert "planner would ignore it" in advice and ddl is None
    wheres = conditions(db, 0.2)[:8]
    assert real_reads(db, wheres).total < 0.3 and real_reads(db, wheres, forced=False).total > 0.8


def test_small_partitions_are_rolled_up_and_few_are_locked(db):
    db.run("CREATE TABLE t (day int, v int) PARTITION BY LIST (day)")
    for day in range(200):
        db.run(
            f"CREATE TABLE t{day} PARTITION OF t FOR VALUES IN ({day}) "
            "WITH (autovacuum_enabled = off)"
        )
    db.run("""CREATE INDEX i ON t USING brin (v) WITH (pages_per_range = 2);
              INSERT INTO t SELECT g / 2000, g FROM generate_series(0, 399999) g; ANALYZE t""")
    (found,) = db.records("SELECT * FROM sortedness_report() WHERE index IS NOT NULL")
    assert (found["relation"], found["finding"]) == ("t", "brin_unsummarized")
    assert found["pages"] == pytest.approx(1400, rel=0.1)
    before, after = follow(db, found["ddl"])
    assert before > 0.7 and after < 0.01
