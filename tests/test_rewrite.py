"""`f(value ORDER BY key)` becomes `f(value, key)` only where the answer cannot change."""

import pytest
from helpers import (
    create_nondeterministic_collation,
    force_parallel,
    raises,
    require_extension,
    self_join,
)

from harness import Cluster

MAIN = "SELECT inversion_count(v ORDER BY id) FROM t"
BY_K = "SELECT inversion_count(v ORDER BY k) FROM t"
UNIQUE_K = "ALTER TABLE t ALTER k SET NOT NULL; CREATE UNIQUE INDEX by_k ON t"
PAIR = "ALTER TABLE t ALTER g SET NOT NULL, ALTER k SET NOT NULL; CREATE UNIQUE INDEX ON t (g, k)"
TEXT_KEY = "ALTER TABLE t ALTER s SET NOT NULL; CREATE UNIQUE INDEX ON t (s)"

FIRES = {
    "primary key": ("", MAIN),
    "every aggregate": (
        "",
        """SELECT inversion_ratio(v ORDER BY id), sortedness(s
           ORDER BY id), approx_inversion_count(v ORDER BY id),
                  approx_inversion_count(v, 0.1, 0.1 ORDER BY id) FROM t""",
    ),
    "value is the key": ("", "SELECT inversion_count(id ORDER BY id) FROM t"),
    "nulls first": ("", "SELECT inversion_count(v ORDER BY id NULLS FIRST) FROM t"),
    "further keys": ("", "SELECT inversion_count(v ORDER BY id, k DESC) FROM t"),
    "where, filter, having": (
        "",
        """SELECT g, inversion_count(-v ORDER BY id) FILTER (WHERE k > 9) FROM t WHERE v < 80
           GROUP BY g HAVING inversion_ratio(v ORDER BY id) > 0""",
    ),
    "grouping sets": ("", MAIN + " GROUP BY ROLLUP (g)"),
    "view": (f"CREATE VIEW counted AS {MAIN}", "SELECT * FROM counted"),
    "common table expression": ("", f"WITH c AS MATERIALIZED ({MAIN}) SELECT * FROM c"),
    "correlated subquery": ("", f"SELECT ({MAIN} WHERE g = x) FROM generate_series(0, 2) x"),
    "union": ("", f"{MAIN} UNION ALL {MAIN} WHERE g = 1"),
    "unique and not null": (UNIQUE_K + " (k DESC) INCLUDE (v)", BY_K),
    "unique within each group": (PAIR, BY_K + " GROUP BY g"),
    "unique given a constant": (PAIR, BY_K + " WHERE v > 1 AND g = 1"),
    "varchar key": (TEXT_KEY, "SELECT inversion_count(v ORDER BY s) FROM t"),
    "another deterministic collation": (
        TEXT_KEY,
        'SELECT inversion_count(v ORDER BY s COLLATE "POSIX") FROM t',
    ),
    "only the parent": ("CREATE TABLE child () INHERITS (t)", MAIN.replace("FROM", "FROM ONLY")),
    "partitioned": (
        """CREATE TABLE p (LIKE t INCLUDING ALL) PARTITION BY RANGE (id);
           CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (99);
           CREATE TABLE p2 PARTITION OF p DEFAULT;
           INSERT INTO p TABLE t""",
        "SELECT inversion_count(v ORDER BY id) FROM p",
    ),
}

HOLDS_BACK = {
    "no index": ("ALTER TABLE t ALTER k SET NOT NULL", BY_K),
    "not unique": ("ALTER TABLE t ALTER k SET NOT NULL; CREATE INDEX ON t (k)", BY_K),
    "nullable": ("CREATE UNIQUE INDEX ON t (k)", BY_K),
    "partial": (UNIQUE_K + " (k) WHERE g = 0", BY_K),
    "deferrable": ("ALTER TABLE t ALTER k SET NOT NULL, ADD UNIQUE (k) DEFERRABLE", BY_K),
    "invalid": (
        UNIQUE_K
        + " (k); UPDATE pg_index SET indisvalid = false WHERE indexrelid = 'by_k'::regclass",
        BY_K,
    ),
    "expression index": (UNIQUE_K + " ((k + id * 1000))", BY_K),
    "part of a key": (PAIR, BY_K),
    "part of a key, rolled up": (PAIR, BY_K + " GROUP BY ROLLUP (g)"),
    "part of a key, one of two values": (PAIR, BY_K + " WHERE g = 1 OR g = 2"),
    "part of a key, a range": (PAIR, BY_K + " WHERE g < 2"),
    "part of a key, equal to a column": (PAIR, BY_K + " WHERE g = v"),
    "nullable group": (UNIQUE_K + " (g, k)", BY_K + " GROUP BY g"),
    "descending": ("", "SELECT inversion_count(v ORDER BY id DESC) FROM t"),
    "another operator": (TEXT_KEY, "SELECT inversion_count(v ORDER BY s USING ~<~) FROM t"),
    "expression": ("", "SELECT inversion_count(v ORDER BY id / 2) FROM t"),
    "second key": ("", "SELECT inversion_count(v ORDER BY g, id) FROM t"),
    "further expression": ("", "SELECT inversion_count(v ORDER BY id, 1 / id) FROM t"),
    "distinct": ("", "SELECT inversion_count(DISTINCT id ORDER BY id) FROM t"),
    "volatile": ("", "SELECT inversion_count(v + floor(random()) ORDER BY id) FROM t"),
    "join": ("", MAIN + " JOIN (VALUES (1), (2)) x ON true"),
    "cross join": ("", MAIN + ", generate_series(1, 2)"),
    "outer join": ("", MAIN + " RIGHT JOIN generate_series(0, 9) x ON x = id"),
    "subquery": ("", "SELECT inversion_count(v ORDER BY id) FROM (TABLE t UNION ALL TABLE t) x"),
    "inheritance": ("CREATE TABLE child () INHERITS (t); INSERT INTO child TABLE t", MAIN),
    "key of an outer query": (
        "",
        "SELECT (SELECT inversion_count(b.v ORDER BY a.id) FROM t b) FROM t a WHERE id = 1",
    ),
    "aggregate of an outer query": (
        "",
        "SELECT (SELECT inversion_count(a.v ORDER BY a.id) FROM t b WHERE id = 1) "
        "FROM t a, generate_series(1, 2)",
    ),
    "already keyed": ("", "SELECT inversion_count(v, g ORDER BY id) FROM t"),
    "dominance": ("", "SELECT dominance_count(v, k ORDER BY id) FROM t"),
    "someone else's aggregate": (
        "CREATE AGGREGATE inversion_count(int) (SFUNC = int4mi, STYPE = int)",
        "SELECT inversion_count(k ORDER BY id) FROM t",
    ),
    "switched off": ("SET inversions.rewrite_order_by = off", MAIN),
}


@pytest.fixture(autouse=True)
def table(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, g int, k int, v float8, s varchar);
              INSERT INTO t SELECT id, id % 3, id * 37 % 401, nullif(floor(99 * random()), 5),
              md5(id::text)
              FROM generate_series(1, 400) id ORDER BY random()""")


def check(db, sql, fires):
    assert ("ORDER BY" not in db.plan(sql)) == fires
    found = sorted(db.rows(sql), key=str)
    db.run("SET inversions.rewrite_order_by = off")
    assert "ORDER BY" in db.plan(sql)
    assert sorted(db.rows(sql), key=str) == found


@pytest.mark.parametrize("case", [*FIRES, *HOLDS_BACK])
def test_cases(db, case):
    setup, sql = (FIRES | HOLDS_BACK)[case]
    db.run(setup)
    check(db, sql, case in FIRES)


def test_a_collation_that_ties_distinct_keys(db):
    create_nondeterministic_collation(db)
    db.run(TEXT_KEY)
    check(db, "SELECT inversion_count(v ORDER BY s COLLATE blind) FROM t", fires=False)
    db.run("RESET inversions.rewrite_order_by; CREATE UNIQUE INDEX ON t (s COLLATE blind)")
    check(db, "SELECT inversion_count(v ORDER BY s COLLATE blind) FROM t", fires=True)


def test_a_not_null_constraint_that_is_not_valid(db):
    if db.major < 18:
        pytest.skip("needs PostgreSQL 18")
    db.run(
        "UPDATE t SET k = NULL WHERE id = 1; ALTER TABLE t ADD UNIQUE (k), ADD NOT NULL k NOT VALID"
    )
    check(db, BY_K, fires=False)


def test_the_plan_shows_it_and_can_be_parallel(db):
    force_parallel(db)
    assert "PARTIAL inversion_count(v, id)" in db.plan(MAIN)
    assert db.value(MAIN) == self_join(db, "t")


@pytest.mark.parametrize(
    "change",
    [
        "DROP INDEX by_k",
        "DROP INDEX CONCURRENTLY by_k",
        "ALTER TABLE t ALTER k DROP NOT NULL",
        "CREATE TABLE child () INHERITS (t)",
    ],
)
def test_a_prepared_statement_notices_another_sessions_change(cluster, database, db, change):
    db.run(f"{UNIQUE_K} (k); PREPARE p AS {BY_K}")
    assert "ORDER BY" not in db.plan("EXECUTE p")
    with cluster.connect(database) as other:
        other.run(change)
    assert "ORDER BY" in db.plan("EXECUTE p")


def test_a_prepared_statement_notices_the_setting(db):
    db.run(f"PREPARE p AS {MAIN}")
    check(db, "EXECUTE p", fires=True)


def test_a_view_keeps_its_definition(db):
    db.run(f"CREATE MATERIALIZED VIEW counted AS {MAIN}; REFRESH MATERIALIZED VIEW counted")
    assert "ORDER BY" in db.value("SELECT pg_get_viewdef('counted')")


def test_privileges_are_those_of_the_query_as_written(db, user):
    db.run(f"""GRANT SELECT ON t TO {user}; REVOKE ALL ON FUNCTION inversion_count(anyelement,
               "any"),
               inversion_ratio(anyelement) FROM PUBLIC; SET ROLE {user}""")
    assert db.value(MAIN) == self_join(db, "t")
    with raises("42501"):
        db.run("SELECT inversion_ratio(v ORDER BY id) FROM t")


def test_it_is_on_from_first_use_or_preloading(cluster, database, db):
    with cluster.connect(database) as fresh:
        fresh.run(MAIN)
        assert "ORDER BY" not in fresh.plan(MAIN)
    db.run(f"ALTER DATABASE {database} SET session_preload_libraries = inversions")
    with cluster.connect(database) as fresh:
        assert "ORDER BY" not in fresh.plan(MAIN)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "libraries", ["inversions,pg_stat_statements", "pg_stat_statements,inversions"]
)
def test_other_hooks_still_run(db, libraries):
    require_extension(db, "pg_stat_statements")
    options = f"-c shared_preload_libraries={libraries} -c pg_stat_statements.track_planning=on"
    with Cluster() as other, other.start("-o", options).connect() as session:
        session.run("""CREATE EXTENSION inversions; CREATE EXTENSION pg_stat_statements;
                       CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 2),
                       (2, 1)""")
        assert session.value(MAIN) == 1
        assert session.row(
            "SELECT plans, calls, rows FROM pg_stat_statements WHERE query = %s", [MAIN]
        ) == (1, 1, 1)
        assert "ORDER BY" not in session.plan(MAIN)
