"""`table_sortedness` against real BRIN indexes, and against its definition in SQL."""

import pytest
from helpers import column, raises

from harness import ROOT
from harness.layouts import LAYOUTS, create_layout, real_brin_reads


def measure(db, table="t", exact=False, pages_per_range=128, name="v"):
    (found,) = db.records(
        "SELECT * FROM table_sortedness(%s, %s, %s, %s)", [table, [name], exact, pages_per_range]
    )
    return found


def definition(db, table, pages_per_range, name="v"):
    """The score and the share of pages read, by self-joins."""
    return db.row(f"""
        WITH r AS MATERIALIZED (SELECT ctid AS at, {name} v, (ctid::text::point)[0]::int /
        {pages_per_range} AS range
                                FROM ONLY {table} WHERE {name} IS NOT NULL),
             size AS (SELECT pg_relation_size('{table}') / 8192 AS pages),
             ranges AS (SELECT min(v), max(v), least({pages_per_range},
             pages - range * {pages_per_range}) AS pages
                        FROM r, size GROUP BY range, pages)
        SELECT (SELECT avg(CASE WHEN a.v < b.v THEN 1 ELSE -1 END::float8) FROM r a, r b
                WHERE a.at < b.at AND a.v <> b.v),
               (SELECT sum(pages)::float8 FROM r JOIN ranges ON v BETWEEN min AND max)
                   / (SELECT count(*) FROM r) / (TABLE size)""")


def check(db, table, pages_per_range, name="v"):
    found = measure(db, table, True, pages_per_range, name)
    assert (found["score"], found["brin_read_fraction"]) == pytest.approx(
        definition(db, table, pages_per_range, name)
    )
    assert (found["sampled"], found["score_error"], found["brin_read_error"]) == (False, 0, 0)
    assert found["rows_read"] == db.value(f"SELECT count(*) FROM ONLY {table}")


@pytest.mark.heavy
@pytest.mark.parametrize("layout", LAYOUTS)
def test_predicts_a_real_brin_index(db, layout):
    create_layout(db, "t", layout, 1600000)
    real = real_brin_reads(db, "t", 32, 12)
    exact, sampled = measure(db, exact=True, pages_per_range=32), measure(db, pages_per_range=32)
    assert exact["brin_read_fraction"] == pytest.approx(real, abs=0.03)
    assert sampled["brin_read_fraction"] == pytest.approx(real, abs=0.10)
    assert sampled["sampled"] and sampled["rows_read"] < 1e6
    assert all(found["advice"].startswith(LAYOUTS[layout][1]) for found in [exact, sampled])
    assert ("minmax_multi" in exact["advice"]) == ("2,000" in layout)
    assert exact["pg_correlation"] == db.value(
        "SELECT correlation::float8 FROM pg_stats WHERE tablename = 't'"
    )


@pytest.mark.heavy
def test_predicts_a_real_brin_index_on_the_flights(flights):
    flights.run("CREATE TABLE dates AS SELECT time_hour::date AS v, * FROM flights ORDER BY id")
    found = measure(flights, "dates", True, 32)
    assert found["brin_read_fraction"] == pytest.approx(
        real_brin_reads(flights, "dates", 32, 40), abs=0.03
    )
    assert found["advice"].startswith("Clustered but not sorted")


@pytest.mark.heavy
def test_intervals_cover_the_exact_values(db):
    # Two rows to a page make a table large enough to sample, and quick to read.
    db.run("""CREATE TABLE t (sorted int, jitter int, outliers int, rare int, batches int,
              random int, sparse int,
                              padding char(380)) WITH (fillfactor = 12);
              INSERT INTO t SELECT g, g + 3000 * random(), CASE WHEN random() < 0.02
              THEN 60000 * random() ELSE g END,
                                   CASE WHEN random() < 0.0002 THEN 0
                        ELSE g END, g / 1500 * 17 % 40 * 1500 + g % 1500,
                                   60000 * random(), CASE WHEN random() < 0.01
                        THEN g % 20000 END, ''
              FROM generate_series(0, 59999) g""")
    sql = (
        "SELECT * FROM table_sortedness('t', "
        "'{sorted,jitter,outliers,rare,batches,random,sparse}', %s, 32)"
    )
    exact, covered, scores = db.records(sql, [True]), [], set()
    for seed in range(40):
        db.run(f"SET inversions.seed = {seed}")
        for truth, found in zip(exact, db.records(sql, [False]), strict=True):
            assert found["sampled"]
            scores.add(found["score"])
            for value, error in [
                ("score", "score_error"),
                ("brin_read_fraction", "brin_read_error"),
            ]:
                covered.append(abs(found[value] - truth[value]) <= found[error])
    assert sum(covered) >= 0.95 * len(covered) and len(scores) > 100


@pytest.fixture
def table(db):
    db.run("""CREATE TABLE t (gone int, id int, v int, s text, j json) WITH (fillfactor = 20);
              INSERT INTO t SELECT 0, g, nullif((g + 300 * random())::int / 4, 77),
              md5((g / 50)::text)
              FROM generate_series(1, 1000) g;
              ALTER TABLE t DROP gone""")


@pytest.mark.parametrize("pages_per_range", [1, 3, 131072])
def test_after_updates_and_deletes(db, table, pages_per_range):
    check(db, "t", pages_per_range)
    db.run("UPDATE t SET v = v - 50 WHERE id % 5 = 0; DELETE FROM t WHERE id BETWEEN 300 AND 600")
    check(db, "t", pages_per_range)
    db.run("VACUUM t")
    db.run("INSERT INTO t SELECT g, g, 'new' FROM generate_series(1, 100) g")
    check(db, "t", pages_per_range, "s")


def test_which_columns(db, table):
    assert db.rows("SELECT column_name, pg_correlation, sampled FROM table_sortedness('t')") == [
        (name, None, False) for name in ["id", "v", "s"]
    ]
    assert column(db, "SELECT column_name FROM table_sortedness('t', '{s,id}')") == ["s", "id"]
    assert (
        db.rows("SELECT * FROM table_sortedness('t', '{}')")
        == db.rows("SELECT * FROM table_sortedness(NULL)")
        == []
    )
    with raises("42883", "json"):
        measure(db, name="j")
    for name in ["gone", "V", "ctid"]:
        with raises("42703", name, "as it is stored"):
            measure(db, name=name)


@pytest.mark.parametrize(
    ("rows", "score", "advice"),
    [
        ("1 WHERE false", None, "No values"),
        ("NULL::int FROM generate_series(1, 500)", None, "No values"),
        ("7 FROM generate_series(1, 500)", None, "Constant"),
        ("generate_series(1, 50)", 1, "Sorted: the table is too small"),
        ("generate_series(0, 9999) / 5000", 1, "few distinct values"),
    ],
)
def test_degenerate_tables(db, rows, score, advice):
    db.run(f"CREATE TABLE t (v) AS SELECT {rows}")
    found = measure(db, pages_per_range=1)
    assert found["score"] == score and advice in found["advice"]
    assert (found["brin_read_fraction"] is None) == (advice == "No values")


def test_partitions_children_and_materialized_views(db, table):
    db.run("""CREATE TABLE p (id int, v int) PARTITION BY RANGE (id);
              CREATE TABLE p1 (v int, id int); ALTER TABLE p ATTACH PARTITION p1 FOR VALUES
              FROM (0) TO (500);
              CREATE TABLE p2 PARTITION OF p DEFAULT PARTITION BY HASH (id);
              CREATE TABLE p3 PARTITION OF p2 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
              INSERT INTO p SELECT id, v FROM t;
              CREATE TABLE child () INHERITS (t); INSERT INTO child SELECT id, -v FROM ONLY t;
              CREATE MATERIALIZED VIEW m AS SELECT v FROM ONLY t ORDER BY s""")
    for parent, leaves in [("p", ["p1", "p3"]), ("t", ["t", "child"]), ("m", ["m"])]:
        found = db.records("SELECT * FROM table_sortedness(%s, '{v}', true, 1)", [parent])
        assert [row["relation"] for row in found] == leaves
        for row in found:
            assert (row["score"], row["brin_read_fraction"]) == pytest.approx(
                definition(db, row["relation"], 1)
            )


@pytest.mark.heavy
def test_a_synchronised_scan_that_starts_mid_table(db):
    db.run("CREATE TABLE t WITH (fillfactor = 10) AS SELECT generate_series(1, 150000) v")
    db.run("SELECT FROM t WHERE v > 70000 LIMIT 1")
    assert db.value("SELECT v FROM t LIMIT 1") > 1
    assert measure(db, exact=True)["score"] == 1
    assert db.value("SELECT v FROM t LIMIT 1") > 1


@pytest.mark.parametrize(
    "arguments", ["pages_per_range => 0", "pages_per_range => 131073", "pages_per_range => NULL"]
)
def test_bad_parameters(db, table, arguments):
    with raises("22023", "between 1 and 131072"):
        db.run(f"SELECT table_sortedness('t', {arguments})")


def test_null_parameters(db, table):
    for arguments in ["exact => NULL", "'{v,NULL}'"]:
        with raises("22023", "NULL"):
            db.run(f"SELECT table_sortedness('t', {arguments})")


@pytest.mark.heavy
def test_a_nearly_empty_table(db):
    db.run("""CREATE TABLE t (v int, rare int, padding char(380)) WITH (fillfactor = 12);
              INSERT INTO t SELECT g, CASE WHEN g % 9000 < 2 THEN g END, ''
              FROM generate_series(1, 40000) g""")
    assert measure(db, pages_per_range=32, name="rare")["advice"].startswith(
        ("Uncertain", "No val")
    )
    db.run("DELETE FROM t WHERE v <= 39200")
    found = measure(db, pages_per_range=32)
    assert found["score"] == 1 and found["score_error"] < 0.1 and found["rows_read"] == 800


def test_a_virtual_generated_column(db):
    if db.major < 18:
        pytest.skip("needs PostgreSQL 18")
    db.run("""CREATE TABLE t (id int, v text GENERATED ALWAYS AS (nullif(id * 37 % 101, 5)::text));
              INSERT INTO t SELECT generate_series(1, 500)""")
    check(db, "t", 1)


def test_physical_order_by_ctid_is_per_partition(db):
    db.run("""CREATE TABLE p (v int) PARTITION BY RANGE (v);
              CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (500);
              CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p SELECT generate_series(0,
              999)""")
    assert "GROUP BY tableoid" in (ROOT / "README.md").read_text()
    assert column(db, "SELECT inversion_count(v, ctid) FROM p GROUP BY tableoid") == [0, 0]
