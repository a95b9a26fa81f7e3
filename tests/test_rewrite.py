"""The aggregates do their own sorting for any ORDER BY, and get PostgreSQL's answer."""

import pytest
from helpers import (
    column,
    create_nondeterministic_collation,
    force_parallel,
    inversions,
    raises,
    require_extension,
    self_join,
)

from harness import Cluster

MAIN = "SELECT inversion_count(v ORDER BY id) FROM t"
BY_K = "SELECT inversion_count(v ORDER BY k) FROM t"
MANY_KEYS = ", ".join(f"id % {n}" for n in range(2, 20))

FIRES = {
    "primary key": ("", MAIN),
    "every aggregate": (
        "",
        """SELECT inversion_ratio(v ORDER BY id), sortedness(s ORDER BY id),
                  approx_inversion_count(v ORDER BY id), dominance_count(v, k ORDER BY id),
                  approx_inversion_count(v, 0.1, 0.1 ORDER BY id),
                  approx_dominance_count(s, lower(s), 0.1, 0.1 ORDER BY k DESC) FROM t""",
    ),
    "order that does not matter": (
        "",
        "SELECT inversion_count(v, g ORDER BY id), kendall_tau(v, k ORDER BY s, v) FROM t",
    ),
    "value is the key": ("", "SELECT inversion_count(id ORDER BY id DESC) FROM t"),
    "several keys": ("", "SELECT inversion_count(k ORDER BY g, v DESC NULLS LAST, s) FROM t"),
    "tied expression": ("", "SELECT inversion_count(v ORDER BY id / 20) FROM t"),
    "volatile": ("", "SELECT inversion_count(v + floor(random()) ORDER BY id) FROM t"),
    "where, filter, having": (
        "",
        """SELECT g, inversion_count(-v ORDER BY id) FILTER (WHERE k > 9) FROM t WHERE v < 80
           GROUP BY g HAVING inversion_ratio(v ORDER BY id) > 0""",
    ),
    "ordered by the result": (
        "",
        """SELECT DISTINCT g, inversion_count(v ORDER BY k),
           rank() OVER (PARTITION BY inversion_ratio(v ORDER BY k)) FROM t GROUP BY g ORDER BY 2""",
    ),
    "grouping sets": ("", MAIN + " GROUP BY ROLLUP (g)"),
    "view": (f"CREATE VIEW counted AS {MAIN}", "SELECT * FROM counted"),
    "common table expression": ("", f"WITH t AS MATERIALIZED (TABLE t) {MAIN}"),
    "correlated subquery": ("", f"SELECT ({MAIN} WHERE g = x) FROM generate_series(0, 2) x"),
    "union": ("", f"{MAIN} UNION ALL {MAIN} WHERE g = 1"),
    "from a union": ("", "SELECT inversion_count(v ORDER BY g) FROM (TABLE t UNION ALL TABLE t) x"),
    "join": ("", MAIN + " JOIN (VALUES (1), (2)) x ON true"),
    "outer join": ("", MAIN + " RIGHT JOIN generate_series(0, 9) x ON x = id"),
    "removed join": (
        "",
        "SELECT inversion_count(a.v ORDER BY a.g) FROM t a LEFT JOIN t b USING (id)",
    ),
    "no table": ("", "SELECT inversion_count(1 ORDER BY 2)"),
    "no rows": ("", MAIN + " WHERE false"),
    "index scan": ("SET enable_seqscan = off", BY_K + " WHERE id > 300"),
    "index-only scan": (
        "CREATE INDEX ON t (g, k); SET enable_seqscan = off; SET enable_bitmapscan = off",
        "SELECT approx_inversion_count(k ORDER BY g) FROM t WHERE g > 0",
    ),
    "table sample": ("", BY_K + " TABLESAMPLE BERNOULLI (50) REPEATABLE (1)"),
    "another collation": ("", 'SELECT inversion_count(v ORDER BY s COLLATE "POSIX") FROM t'),
    "inheritance": ("CREATE TABLE child () INHERITS (t); INSERT INTO child TABLE t", MAIN),
    "places of two tables": (
        "CREATE TABLE child () INHERITS (t); INSERT INTO child SELECT id, g, k, -v FROM ONLY t",
        "SELECT inversion_count(v ORDER BY ctid DESC) FROM t",
    ),
    "key of an outer query": (
        "",
        "SELECT (SELECT inversion_count(b.v ORDER BY a.id) FROM t b) FROM t a WHERE id = 1",
    ),
    "aggregate of an outer query": (
        "",
        "SELECT (SELECT inversion_count(a.v ORDER BY a.id) FROM t b WHERE id = 1) "
        "FROM t a, generate_series(1, 2)",
    ),
    "subquery as the key": ("", "SELECT inversion_count(v ORDER BY (SELECT a.k % 7)) FROM t a"),
}

HOLDS_BACK = {
    "another operator": ("", "SELECT inversion_count(v ORDER BY left(s, 1) USING ~<~) FROM t"),
    "text keys in small groups": ("ANALYZE t", BY_K.replace("BY k", "BY s") + " GROUP BY k"),
    "too many keys": ("", f"SELECT inversion_count(v ORDER BY {MANY_KEYS}) FROM t"),
    "distinct": ("", "SELECT inversion_count(DISTINCT id ORDER BY id) FROM t"),
    "set-returning function": (
        "",
        "SELECT generate_series(0, inversion_count(g ORDER BY id) % 3) FROM t",
    ),
    "someone else's aggregate": (
        "CREATE AGGREGATE inversion_count(int) (SFUNC = int4mi, STYPE = int)",
        "SELECT inversion_count(k ORDER BY id) FROM t",
    ),
    "beside another ordered aggregate": (
        "",
        "SELECT g, inversion_count(v ORDER BY k), array_agg(id ORDER BY k) FROM t GROUP BY g",
    ),
    "switched off": ("SET inversions.rewrite_order_by = off", MAIN),
}


@pytest.fixture(autouse=True)
def table(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, g int, k int, v float8, s varchar);
              INSERT INTO t SELECT id, id % 3, id * 37 % 401, nullif(floor(99 * random()), 5),
              md5(id::text)
              FROM generate_series(1, 400) id ORDER BY random()""")


def sorts(plan):
    """Whether PostgreSQL sorts the input of an aggregate."""
    return " ORDER BY " in plan


def check(db, sql, fires):
    assert sorts(db.plan(sql)) != fires
    found = sorted(db.rows(sql), key=str)
    db.run("SET inversions.rewrite_order_by = off")
    assert sorts(db.plan(sql))
    assert sorted(db.rows(sql), key=str) == found


@pytest.mark.parametrize("case", [*FIRES, *HOLDS_BACK])
def test_cases(db, case):
    setup, sql = (FIRES | HOLDS_BACK)[case]
    db.run(setup)
    check(db, sql, case in FIRES)


def test_a_collation_that_ties_distinct_keys(db):
    create_nondeterministic_collation(db)
    key = "(CASE WHEN id % 2 = 0 THEN upper(left(s, 1)) ELSE left(s, 1) END) COLLATE blind"
    values = column(db, f"SELECT v FROM t WHERE v IS NOT NULL ORDER BY {key}, ctid")
    sql = f"SELECT inversion_count(v ORDER BY {key}) FROM t"
    assert db.value(sql) == inversions(values)
    check(db, sql, fires=True)


@pytest.mark.parametrize("rewrite", ["on", "off"])
@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
def test_ties_keep_their_order_of_arrival(db, rewrite, work_mem):
    db.set(work_mem=work_mem, **{"inversions.rewrite_order_by": rewrite})
    rows = [(g * 7919 % 13, g * 31 % 1009) for g in range(1, 20001)]
    expected = inversions([value for _, value in sorted(rows, key=lambda row: row[0])])
    sql = "SELECT inversion_count(g * 31 % 1009 ORDER BY g * 7919 % 13) FROM {}"
    assert db.value(sql.format("generate_series(1, 20000) g")) == expected
    db.run("CREATE TABLE numbers AS SELECT generate_series(1, 20000) g")
    force_parallel(db)
    assert db.value(sql.format("numbers")) == expected


@pytest.mark.heavy
@pytest.mark.parametrize("value", ["v", "v + 0"])
def test_ties_keep_physical_order_in_a_scan_that_starts_mid_table(db, value):
    db.run("CREATE TABLE wide WITH (fillfactor = 10) AS SELECT generate_series(1, 150000) v, 0 k")
    db.run("SELECT FROM wide WHERE v > 70000 LIMIT 1")
    assert db.value("SELECT v FROM wide LIMIT 1") > 1
    assert db.value(f"SELECT inversion_count({value} ORDER BY k) FROM wide") == 0


def test_the_plan_shows_it_and_can_be_parallel(db):
    force_parallel(db)
    assert "PARTIAL inversions_ordered_count(" in db.plan(MAIN)
    assert "'untied value, $2 asc nulls last'::text, v, id)" in db.plan(MAIN)
    assert db.value(MAIN) == self_join(db, "t")


def test_calls_with_the_same_order_share_a_state(db):
    db.run("INSERT INTO t SELECT g, 0, 0, random() FROM generate_series(401, 30000) g")
    db.set(work_mem="64kB")
    both = MAIN.replace("SELECT", "SELECT approx_inversion_count(v, 1e-9, 0.1 ORDER BY id),")
    one, two, shared = (
        db.analyze(sql)["Temp Written Blocks"]
        for sql in [MAIN, both, MAIN.replace("SELECT", "SELECT inversion_ratio(v ORDER BY id),")]
    )
    assert one < shared < two


def test_a_key_that_was_null_under_an_older_snapshot(cluster, database, db):
    db.run("CREATE TABLE z (k int, v int); INSERT INTO z VALUES (1, 1), (2, 2), (3, 3), (NULL, 0)")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    with cluster.connect(database) as other:
        other.run("DELETE FROM z WHERE k IS NULL; ALTER TABLE z ADD PRIMARY KEY (k)")
    assert db.value("SELECT inversion_count(v ORDER BY k) FROM z") == 3


@pytest.mark.parametrize("call", ["{} ORDER BY id", "{}, id"])
def test_the_collation_of_an_expression_that_is_simplified(db, call):
    create_nondeterministic_collation(db)
    db.run("""CREATE TABLE cc (id int PRIMARY KEY, a text, b text COLLATE "en-x-icu");
              INSERT INTO cc VALUES (1, 'a', 'x'), (2, 'B', 'x')""")
    value = "CASE WHEN true THEN a ELSE b END"
    assert db.value(f"SELECT inversion_count({call.format(value)}) FROM cc") == 0


@pytest.mark.parametrize("setting", ["rewrite_order_by", "page_scan"])
def test_a_prepared_statement_notices_the_settings(db, setting):
    db.run(f"PREPARE p AS {MAIN}")
    assert "InversionsPageScan" in db.plan("EXECUTE p")
    db.run(f"SET inversions.{setting} = off")
    assert "InversionsPageScan" not in db.plan("EXECUTE p")
    assert db.value("EXECUTE p") == self_join(db, "t")


def test_a_view_keeps_its_definition(db):
    db.run(f"CREATE MATERIALIZED VIEW counted AS {MAIN}; REFRESH MATERIALIZED VIEW counted")
    assert "ORDER BY" in db.value("SELECT pg_get_viewdef('counted')")


def test_privileges_are_those_of_the_query_as_written(db, user):
    db.run(f"""GRANT SELECT (id, v) ON t TO {user}; REVOKE ALL ON FUNCTION inversions_ordered_count,
               inversion_ratio(anyelement) FROM PUBLIC; SET ROLE {user}""")
    assert db.value(MAIN) == self_join(db, "t")
    assert db.value("SELECT (sortedness(v ORDER BY id)).inversions FROM t") == self_join(db, "t")
    with raises("42501"):
        db.run("SELECT inversion_ratio(v ORDER BY id) FROM t")


@pytest.mark.parametrize("change", ["SET ROLE {user}_other", "REVOKE {user}_group FROM {user}"])
def test_a_cached_plan_loses_a_revoked_privilege(cluster, database, db, user, change):
    db.run(f"""CREATE ROLE {user}_other; CREATE ROLE {user}_group ROLE {user};
               GRANT SELECT ON t TO PUBLIC; REVOKE ALL ON FUNCTION inversion_count(anyelement)
               FROM PUBLIC;
               GRANT EXECUTE ON FUNCTION inversion_count(anyelement) TO {user}_group;
               SET ROLE {user}; PREPARE p AS {MAIN}""")
    assert db.value("EXECUTE p") == self_join(db, "t")
    with cluster.connect(database) as other:
        (db if "SET" in change else other).run(change.format(user=user))
    with raises("42501", "inversion_count"):
        db.run("EXECUTE p")


@pytest.mark.parametrize("setup", ["", f"PREPARE p AS {MAIN}"])
def test_it_is_on_from_a_sessions_first_query(cluster, database, db, setup):
    with cluster.connect(database) as fresh:
        fresh.run(setup)
        plan = fresh.plan("EXECUTE p" if setup else MAIN)
    assert not sorts(plan) and "InversionsPageScan" in plan


@pytest.mark.parametrize(
    "arguments",
    [
        "'{}', 'nonsense', v",
        "'{}', 'value, $2 asc nulls last', v",
        "'{}', 'value, $0 asc nulls last', v",
        "'{}', 'value, $255 asc nulls last', v",
        "'{}', 'value, place', v, id",
        "'{}', 'value, base, place', v, s, ctid",
        "'{}', 'value, accuracy', v, s, s",
        "'{}', 'points', v",
        "'{}', NULL, v",
        "NULL, 'value', v",
        "'{NULL}', 'value', v",
        "'{now()}', 'value', v",
        "'{inversion_ratio(anyelement)}', 'value', v",
        "'{}', 'points', v, v",
    ],
)
def test_the_planners_aggregate_checks_what_it_is_told(db, arguments):
    arguments = arguments.replace("'{}'", "'{inversion_count(anyelement)}'")
    with raises("22023"):
        db.run(f"SELECT inversions_ordered_count({arguments}) FROM t")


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
        assert not sorts(session.plan(MAIN))
