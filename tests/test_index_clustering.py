"""`index_clustering` against brute force, and against a real `CLUSTER`."""

import itertools

import pytest
from helpers import column, raises


@pytest.fixture(autouse=True)
def table(db):
    db.run("""CREATE TABLE t AS
              SELECT id, nullif(floor(30 * random()), 3)::int a,
              floor(id / 50 + 9 * random())::int b,
                     repeat(chr(65 + id % 2 * 32 + id % 11), 1 + id % 40) s
                     FROM generate_series(1, 5000) id;
              UPDATE t SET b = b + 1 WHERE id % 9 = 0; DELETE FROM t WHERE id % 4 = 0""")


def switches(db, rows, order):
    pages = column(db, f"SELECT (ctid::text::point)[0] FROM {rows} ORDER BY {order}, ctid")
    return sum(a != b for a, b in itertools.pairwise(pages))


def measure(db, index="i"):
    return db.records("SELECT * FROM index_clustering(%s)", [index])


@pytest.mark.parametrize(
    ("keys", "order"),
    [
        ("(id)", "id"),
        ("(a, b)", "a, b"),
        ("(a DESC, b NULLS FIRST) INCLUDE (s)", "a DESC, b NULLS FIRST"),
        ("(a DESC NULLS LAST)", "a DESC NULLS LAST"),
        ("(lower(s), (b % 7) DESC)", "lower(s), b % 7 DESC"),
        ('(s COLLATE "C" DESC)', 's COLLATE "C" DESC'),
        ("(s text_pattern_ops)", "s USING ~<~"),
        ("((ARRAY[b, a]))", "ARRAY[b, a]"),
        ("((2), b)", "b"),
    ],
)
def test_before_and_after_cluster(db, keys, order):
    db.run(f"CREATE INDEX i ON t {keys}; ALTER TABLE t SET (fillfactor = 70)")
    (before,) = measure(db)
    assert (before["row_count"], before["page_switches"]) == (3750, switches(db, "t", order))
    assert before["ratio"] == before["page_switches"] / before["ideal_page_switches"]
    db.run("CLUSTER t USING i")
    (after,) = measure(db)
    assert after["page_switches"] == pytest.approx(before["ideal_page_switches"], abs=1)
    assert after["ratio"] == 1


def test_the_order_is_that_of_a_real_index_scan(db):
    db.run("CREATE INDEX i ON t (a DESC); SET enable_sort = off")
    assert "Index Scan" in db.plan("SELECT ctid FROM t ORDER BY a DESC")
    pages = column(db, "SELECT (ctid::text::point)[0] FROM t ORDER BY a DESC")
    assert measure(db)[0]["page_switches"] == sum(a != b for a, b in itertools.pairwise(pages))


def test_a_partial_index(db):
    db.run(
        "CREATE INDEX i ON t (b) WHERE a < 5 OR s = 'it''s'; CREATE TABLE packed AS SELECT * "
        "FROM t WHERE a < 5"
    )
    (found,) = measure(db)
    assert found["page_switches"] == switches(db, "t WHERE a < 5", "b")
    assert found["ideal_page_switches"] == switches(db, "packed", "1")


def test_a_partitioned_index(db):
    db.run("""CREATE TABLE p (LIKE t) PARTITION BY LIST (a);
              CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1, 2, 4);
              CREATE TABLE p2 PARTITION OF p DEFAULT;
              CREATE TABLE empty PARTITION OF p FOR VALUES IN (99); INSERT INTO p TABLE t;
              CREATE INDEX i ON p (s)""")
    found = {row["relation"]: row for row in measure(db)}
    assert {name: row["page_switches"] for name, row in found.items()} == {
        name: switches(db, name, "s") for name in ["p1", "p2", "empty"]
    }
    assert (found["p1"]["index"], found["empty"]["ratio"]) == ("p1_s_idx", None)


def test_other_relations_are_refused(db):
    db.run("CREATE INDEX i ON t USING brin (a)")
    with raises("42809", "not a B-tree index", "table_sortedness"):
        measure(db)
    with raises("42809", "not an index", "table_sortedness"):
        measure(db, "t")
    with raises("42P01"):
        measure(db, "1")


@pytest.mark.parametrize(
    "change",
    [
        "DROP wide",
        "ADD more text DEFAULT repeat('x', 500)",
        "DROP wide, ADD more int, ADD still_more int8 DEFAULT 1",
        "ADD more text DEFAULT repeat('x', 5000)",
    ],
)
def test_the_ideal_allows_for_columns_dropped_and_added(db, change):
    db.run(f"""CREATE TABLE w AS SELECT id, repeat('x', 500) wide FROM t; ALTER TABLE w {change};
               CREATE INDEX i ON w (id)""")
    (before,) = measure(db)
    db.run("CLUSTER w USING i")
    assert before["ideal_page_switches"] == measure(db)[0]["page_switches"]


def test_rows_updated_in_place_count_once(db):
    db.run("""CREATE TABLE h WITH (fillfactor = 30) AS TABLE t; CREATE INDEX i ON h (b);
              UPDATE h SET a = 1; SET work_mem = '64kB'""")
    (found,) = measure(db)
    assert (found["row_count"], found["page_switches"]) == (3750, switches(db, "h", "b"))
