"""A database made with each release keeps working, before its update and after."""

import hashlib

import psycopg
import pytest
from conftest import create_database
from helpers import column, self_join

from harness import ROOT

# Released scripts never change.
RELEASED = {
    "inversions--0.1.0.sql": "a1937a3a49655849c7f1a70b2d3c2c625f4af6fecd4f7b3327239b3de62ed479",
    "inversions--0.1.0--0.2.0.sql": (
        "e51c8509869c76c6a71f17daf6374bd674cc46a9c6663273e978711342da15c6"
    ),
    "inversions--0.2.0--0.3.0.sql": (
        "5a69e716d941a61dd0d940324325f31ad22cc714bca6a6347ca718ddca113560"
    ),
}

# A view on every public function of 0.1.0, and its result types stored in tables.
CALLS = [
    *(f"{name}(v ORDER BY id)" for name in ["inversion_count", "inversion_ratio", "sortedness"]),
    *(f"{name}(v, id)" for name in ["inversion_count", "inversion_ratio", "sortedness"]),
    *(f"approx_inversion_count(v{rest} ORDER BY id)" for rest in ["", ", 0.1, 0.1"]),
    *(f"approx_inversion_count(v, id{rest})" for rest in ["", ", 0.1, 0.1"]),
    "dominance_count(v, id ORDER BY id)",
    *(f"approx_dominance_count(v, id{rest} ORDER BY id)" for rest in ["", ", 0.1, 0.1"]),
    "kendall_tau(id, v)",
    "kendall_test(id, v)",
]
QUERIES = [
    *(f"SELECT {call} FROM t" for call in CALLS),
    "SELECT inversion_count(v) OVER (ORDER BY id ROWS 9 PRECEDING) FROM t",
    "SELECT column_name, score, brin_read_fraction, advice FROM table_sortedness('t')",
    "SELECT * FROM index_clustering('by_v')",
    "SELECT * FROM sortedness_plot('t', 'v')",
]
DATA = """CREATE TABLE t (id int PRIMARY KEY, v int); CREATE INDEX by_v ON t (v);
          INSERT INTO t SELECT g, g * 7919 % 1009 FROM generate_series(1, 1000) g;
          CREATE TABLE stored (s sortedness_result, k kendall_test_result, a sortedness_result[]);
          INSERT INTO stored SELECT sortedness(v, id), kendall_test(id, v), ARRAY[sortedness(id)]
          FROM t"""

# The same for what 0.2.0 added.
CALLS_2 = [
    *(f"inversion_sketch_agg(v, id{rest})" for rest in ["", ", 0.1"]),
    "trend_test(v, id)",
    "roc_auc(v > 500, id)",
    "spearman_rho(id, v)",
]
QUERIES_2 = [
    *(f"SELECT {call} FROM t" for call in CALLS_2),
    "SELECT kendall_tau(id, v) OVER (ORDER BY id ROWS 9 PRECEDING) FROM t",
    "SELECT column_name, opclass, read_fraction FROM brin_advice('t')",
    "SELECT key, read_fraction FROM brin_health('by_range')",
    "SELECT scan_rows, heap_pages FROM index_locality('by_v')",
    "SELECT count(*) FROM sortedness_report()",
    "TABLE stored_2",
    "SELECT s, inversion_bounds(s) FROM sketches",
    """SELECT inversion_bounds(inversion_sketch_merge(part)) FROM sketches,
       LATERAL (SELECT s UNION ALL SELECT inversion_sketch_agg(v, id + 1000) FROM t) parts (part)
       WHERE s::text LIKE '_x010202%' GROUP BY s::text ORDER BY s::text""",
]
DATA_2 = """CREATE INDEX by_range ON t USING brin (id); CREATE TABLE sketches (s inversion_sketch);
            CREATE TABLE stored_2 (t trend_test_result, b inversion_bounds_result[]);
            INSERT INTO stored_2
            SELECT trend_test(v, id), ARRAY[inversion_bounds(inversion_sketch_agg(v, id))] FROM t"""
SKETCHES = (ROOT / "tests/data/sketches-1.txt").read_text().split()[::3]

# The same for what 0.3.0 added.
QUERIES_3 = [
    "SELECT scan, rows_returned FROM query_locality('SELECT * FROM public.t')",
    "SELECT count(*) FROM query_advice(ARRAY['SELECT * FROM public.t'])",
    "SELECT locality_analyze('t')::text, locality_forget('t')::text",
    "SELECT count(*) FROM locality_stats",
    "SELECT count(*) FROM sketches a JOIN sketches b ON a.s = b.s::bytea::inversion_sketch",
]
VERSIONS = {
    "0.1.0": QUERIES,
    "0.2.0": QUERIES + QUERIES_2,
    "0.3.0": QUERIES + QUERIES_2 + QUERIES_3,
}

MEMBERS = """WITH members AS (
                 SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
                 AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'inversions'))
             SELECT concat_ws(' | ', pg_describe_object(classid, objid, 0),
                              obj_description(objid, classid::regclass::name),
                              (SELECT CASE prokind WHEN 'f' THEN pg_get_functiondef(oid) END
                               FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
                              (SELECT a::text FROM pg_aggregate a WHERE aggfnoid = objid))
             FROM members ORDER BY 1"""


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def old(cluster, database, version):
    """A session in a database that has a released version."""
    with cluster.connect(database) as session:
        session.run(f"DROP EXTENSION inversions; CREATE EXTENSION inversions VERSION '{version}'")
        yield session


def fill(db, version):
    db.run(DATA)
    if version != "0.1.0":
        db.run(DATA_2)
        db.run("INSERT INTO sketches SELECT unnest(%s::text[])::inversion_sketch", [SKETCHES])
    for at, query in enumerate(VERSIONS[version]):
        db.run(f"CREATE VIEW v{at} AS {query}")


def contents(db, version):
    views = [f"v{at}" for at in range(len(VERSIONS[version]))]
    return [db.rows(f"TABLE {name}") for name in [*views, "stored"]]


@pytest.mark.parametrize("name", RELEASED)
def test_released_scripts_are_unchanged(name):
    assert hashlib.sha256((ROOT / "sql" / name).read_bytes()).hexdigest() == RELEASED[name]


def test_the_views_call_every_public_function(old, version):
    fill(old, version)
    unused = """SELECT objid::regprocedure::text FROM pg_depend e JOIN pg_proc p ON p.oid = objid
                WHERE deptype = 'e' AND probin IS DISTINCT FROM '$libdir/plpgsql'
                AND proname !~ '^inversions_' AND NOT EXISTS (
                    SELECT FROM pg_depend WHERE refobjid = p.oid
                    AND classid = 'pg_rewrite'::regclass)"""
    assert column(old, unused) == []


def test_before_and_after_the_update_and_a_restore(cluster, database, old, version):
    fill(old, version)
    before = contents(old, version)
    assert before[0] == before[3] == [(self_join(old, "t"),)] and all(before)
    dumps = [cluster.output("pg_dump", database)]

    old.run("ALTER EXTENSION inversions UPDATE")
    assert contents(old, version) == before
    for dump in [*dumps, cluster.output("pg_dump", database)]:
        copy = create_database(cluster, "TEMPLATE template0")
        cluster.psql("-d", copy, stdin=dump)
        with cluster.connect(copy) as restored:
            assert contents(restored, version) == before
            if version != "0.1.0":
                assert column(restored, "SELECT s::text FROM sketches") == SKETCHES


def test_an_updated_database_has_the_objects_of_a_new_one(cluster, old):
    old.run("ALTER EXTENSION inversions UPDATE")
    with cluster.connect("template1") as new:
        assert column(old, MEMBERS) == column(new, MEMBERS)


def test_an_owner_updates_it_among_look_alikes(cluster, database, db, user, version):
    expected = column(db, MEMBERS)
    names = column(db, "SELECT DISTINCT proname FROM pg_proc WHERE proname ~ '^inversions_|sel$'")
    names += column(db, "SELECT DISTINCT proname FROM pg_proc WHERE probin = '$libdir/inversions'")
    db.run(f"DROP EXTENSION inversions; ALTER DATABASE {database} OWNER TO {user}")
    with cluster.connect(database, user) as owner:
        owner.run(f"""CREATE EXTENSION inversions VERSION '{version}';
                     CREATE FUNCTION trap() RETURNS bool LANGUAGE plpgsql
                     AS $$ BEGIN RAISE 'ran as %', current_user; END $$""")
        for schema in ["public", "pg_temp"]:
            for name in ["regclass", "text", "float8", "bytea", "int8", "internal", "interval"]:
                owner.run(f'CREATE DOMAIN {schema}."{name}" AS int CHECK (trap())')
        for name in set(names):
            owner.run(f"CREATE FUNCTION {name}(VARIADIC point[] = NULL) RETURNS bool RETURN trap()")
        owner.run("""CREATE DOMAIN pg_temp.inversion_sketch AS int CHECK (trap());
                     CREATE FUNCTION anything(anyelement, anyelement) RETURNS bool
                     LANGUAGE plpgsql AS $$ BEGIN RETURN trap(); END $$""")
        for operator in ["=", "<>", "<", "<=", ">", ">="]:
            owner.run(f"""CREATE OPERATOR {operator}
                          (LEFTARG = anyelement, RIGHTARG = anyelement, FUNCTION = anything)""")
        # A call without arguments has no best match, so the update stops rather than choose.
        with pytest.raises(psycopg.errors.AmbiguousFunction):
            owner.run("ALTER EXTENSION inversions UPDATE")
        for name in ["inversions_locality_stats", "inversions_locality_rows"]:
            owner.run(f"DROP FUNCTION {name}(point[])")
        owner.run("ALTER EXTENSION inversions UPDATE")
        # This takes the look-alikes with it, and anything that came to depend on one.
        owner.run("DROP FUNCTION trap, anything CASCADE; DISCARD TEMP")
        assert owner.value("""SELECT s = s::bytea::inversion_sketch
                              FROM (SELECT inversion_sketch_agg(1, 1) s) s""")
    assert column(db, MEMBERS) == expected


@pytest.mark.parametrize("operator", ["<>", "==="])
def test_the_update_does_not_adopt_an_owners_operator(cluster, database, db, user, operator):
    """Naming a negator that does not exist leaves a shell of it, which CREATE OPERATOR fills in."""
    db.run(f"DROP EXTENSION inversions; ALTER DATABASE {database} OWNER TO {user}")
    negator = ", NEGATOR = <>" if operator == "===" else ""
    with cluster.connect(database, user) as owner:
        owner.run(f"""CREATE EXTENSION inversions VERSION '0.2.0';
                      CREATE FUNCTION mine(inversion_sketch, inversion_sketch) RETURNS bool
                      RETURN true;
                      CREATE OPERATOR {operator} (LEFTARG = inversion_sketch,
                          RIGHTARG = inversion_sketch, FUNCTION = mine{negator});
                      DROP OPERATOR IF EXISTS === (inversion_sketch, inversion_sketch)""")
        with pytest.raises(psycopg.Error, match="operator <>"):
            owner.run("ALTER EXTENSION inversions UPDATE")
