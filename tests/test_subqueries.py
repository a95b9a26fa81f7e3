"""Counts over subqueries that PostgreSQL plans apart, at default settings.

Each runs with the library loaded, and as the query that loads it.
"""

import pytest
from conftest import create_database
from helpers import inversions, nodes, require_icu

FEW = "SELECT id FROM m WHERE id % 1000 = 0"
MATERIALIZED = f"WITH c AS MATERIALIZED ({FEW})"
VOLATILE = "(SELECT id, v, random() FROM m WHERE id % 1000 = 0) x"
CYCLE = inversions([number % 5 for number in range(1, 1001)])

CASES = {
    "volatile column": (f"SELECT inversion_count(v), sum(v) FROM {VOLATILE}", (179700, -179700000)),
    "volatile column first": (
        """SELECT inversion_count(v), max(s)
           FROM (SELECT random(), v, s FROM m WHERE id % 1000 = 0) x""",
        (179700, "x99000"),
    ),
    "pushed-down condition": (
        """SELECT inversion_count(id), count(*)
           FROM (SELECT *, random() FROM m) x WHERE id % 1000 = 0""",
        (0, 600),
    ),
    "whole rows": (
        """SELECT count(DISTINCT s), inversion_count(v ORDER BY k)
           FROM (WITH c AS (TABLE t) TABLE c) s""",
        (5, CYCLE),
    ),
    "barrier view": (
        "SELECT inversion_count(v ORDER BY k), json_agg(sb) -> 0 FROM sb",
        (CYCLE, {"v": 1, "k": 1}),
    ),
    "common table expression": (f"{MATERIALIZED} SELECT inversion_count(id) FROM c", (0,)),
    "read by another": (
        f"{MATERIALIZED}, n AS MATERIALIZED (SELECT inversion_count(id) FROM c) TABLE n",
        (0,),
    ),
    "read by two": (
        f"""{MATERIALIZED} SELECT (SELECT inversion_count(id) FROM c),
                                  (SELECT inversion_count(-id) FROM c)""",
        (0, 179700),
    ),
    "beside a subquery": (
        f"{MATERIALIZED} SELECT inversion_count(id), count(*) FROM c WHERE id > (SELECT 9)",
        (0, 599),
    ),
    "limit": (f"SELECT inversion_count(id), max(id) FROM ({FEW} LIMIT 400) x", (0, 399000)),
    "limit under an order": (
        f"""SELECT inversion_count(id), max(id)
            FROM (SELECT * FROM ({FEW} LIMIT 400) y ORDER BY id) x""",
        (0, 399000),
    ),
    "union": (
        f"SELECT inversion_count(id) FROM ({FEW} UNION ALL SELECT id + 600000 FROM {VOLATILE}) u",
        (0,),
    ),
    "inlined function": ("SELECT * FROM counted()", (0,)),
}


@pytest.fixture(scope="module")
def partitioned(cluster):
    """The name of a database. Its second partition is the dearer to scan."""
    name = create_database(cluster)
    with cluster.connect(name) as db:
        db.run(f"""CREATE TABLE m (id int, v int, s text) PARTITION BY RANGE (id);
                   CREATE TABLE m1 PARTITION OF m FOR VALUES FROM (0) TO (300000);
                   CREATE TABLE m2 PARTITION OF m DEFAULT;
                   INSERT INTO m SELECT i, -i, 'x' || i FROM generate_series(0, 599999) i;
                   CREATE TABLE t AS SELECT i % 5 v, 1 k FROM generate_series(1, 1000) i;
                   CREATE VIEW sb WITH (security_barrier) AS TABLE t; ANALYZE m, t;
                   CREATE FUNCTION counted() RETURNS SETOF bigint LANGUAGE sql STABLE PARALLEL SAFE
                   AS '{MATERIALIZED} SELECT inversion_count(id) FROM c'""")
    yield name
    cluster.psql("-c", f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["loaded", "first query"])
def session(request, cluster, partitioned):
    with cluster.connect(partitioned) as session:
        if request.param == "loaded":
            session.run("LOAD 'inversions'")
        yield session


@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_that_of_the_serial_plan(session, case):
    sql, expected = CASES[case]
    assert session.row(sql) == expected
    assert session.notices == []


@pytest.mark.parametrize(
    "statements",
    [
        "PREPARE p AS {}; EXECUTE p; EXECUTE p",
        "CREATE TEMP TABLE kept AS {}; TABLE kept",
        "DO $$ BEGIN PERFORM set_config('a.n', ({})::text, false); END $$; SHOW a.n",
    ],
    ids=["prepared", "CREATE TABLE AS", "PL/pgSQL"],
)
def test_every_way_to_run_a_query(session, statements):
    cursor = session.run(statements.format(CASES["common table expression"][0]))
    while cursor.nextset():
        pass
    assert int(cursor.fetchone()[0]) == 0


@pytest.mark.parametrize("case", ["volatile column", "common table expression", "limit"])
def test_explain_shows_only_the_serial_plan(session, case):
    assert "Parallel" not in session.plan(CASES[case][0])


def test_a_subquery_with_an_order_keeps_its_workers(session):
    plan = session.analyze(f"SELECT inversion_count(id) FROM ({FEW} ORDER BY id) x")
    assert any(node.get("Workers Launched") for node in nodes(plan))


VOLATILE_CTE = "WITH c AS (SELECT id, gen_random_uuid()::text r FROM m WHERE id % 1000 = 0)"
GROUPED_CTE = """WITH c AS MATERIALIZED
                 (SELECT id % 10 k, id % 7 j, count(*) n FROM m GROUP BY 1, 2)"""

# Something has been planned on the first plan of `c` by the time that the count is.
RELIED_ON = {
    "its rows": f"""{VOLATILE_CTE} SELECT max(r) = (SELECT max(r) FROM c), inversion_count(id)
                    FROM c""",
    "its rows, through an inlined one": f"""{VOLATILE_CTE} SELECT * FROM (
        WITH d AS NOT MATERIALIZED (TABLE c)
        SELECT max(r) = (SELECT max(r) FROM d), inversion_count(id) FROM d) x""",
    "its order": f"""{GROUPED_CTE} SELECT count(*) = 10, sum(inversions)
        FROM (SELECT inversion_count(j) inversions FROM c GROUP BY k) x""",
    "its order, by a neighbour": f"""{GROUPED_CTE} SELECT starts_with(keys, '00000001'), counted.*
        FROM (SELECT string_agg(k::text, '') keys FROM (SELECT k FROM c ORDER BY k OFFSET 0) x) y,
             (SELECT inversion_count(j) FROM c) counted""",
    "its parameters": f"""SELECT (
        WITH c AS MATERIALIZED (SELECT id, max(t.v) FROM ({FEW} OFFSET 0) x)
        SELECT n = 600 AND inversions >= 0
        FROM (SELECT count(*) n FROM c) a, (SELECT inversion_count(id) inversions FROM c) b
    ) FROM t""",
}


@pytest.mark.parametrize("case", RELIED_ON)
def test_a_plan_that_something_relies_on_is_not_replaced(session, case):
    assert session.row(RELIED_ON[case])[0] is True


def test_a_chain_of_expressions_that_are_read_twice_is_planned_at_once(session):
    links = [f"c{n + 1} AS (SELECT v FROM c{n} a JOIN c{n} b USING (v))" for n in range(40)]
    chain = f"WITH c0 AS MATERIALIZED (SELECT 1 v), {', '.join(links)}"
    assert session.value(f"{chain} SELECT inversion_count(v) FROM c40") == 0


def test_a_first_query_warns_where_it_cannot_have_the_serial_plan(cluster, partitioned):
    sql = f"SELECT inversion_count(id) FROM {VOLATILE} JOIN (VALUES (0), (1)) n (n) ON v % 2 = n"
    with cluster.connect(partitioned) as session:
        session.run(sql)
        (warning,) = session.notices
        assert "run the query again" in warning
        assert session.value(sql) == 0 and session.notices == [warning]


@pytest.mark.parametrize("page_scan", ["on", "off"])
def test_a_union_has_one_collation(db, page_scan):
    require_icu(db)
    db.run("""CREATE TABLE a (v int, k text COLLATE "en-x-icu"); CREATE TABLE b (v int, k text);
              INSERT INTO a
              SELECT i, CASE WHEN i % 2 = 0 THEN 'a' ELSE 'B' END || lpad(i::text, 4, '0')
              FROM generate_series(1, 1000) i;
              INSERT INTO b TABLE a; ANALYZE a, b;
              CREATE VIEW u AS SELECT 1 src, * FROM a UNION ALL SELECT 2, * FROM b""")
    db.set(**{"inversions.page_scan": page_scan})
    for call in ["v ORDER BY k", "v, k", "k, v", "k ORDER BY v"]:
        sql = f"SELECT inversion_count({call}) FROM u"
        assert ("InversionsPageScan" in db.plan(sql)) == (page_scan == "on")
        assert db.value(f"{sql} WHERE src = 2") == 125250
        assert db.value(sql) == 501000
