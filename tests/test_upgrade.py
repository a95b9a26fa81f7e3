"""A database made with each release keeps working, before its update and after."""

import hashlib

import pytest
from conftest import create_database
from helpers import column, self_join

from harness import ROOT

# Released scripts never change.
RELEASED = {
    "inversions--0.1.0.sql": "a1937a3a49655849c7f1a70b2d3c2c625f4af6fecd4f7b3327239b3de62ed479"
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

MEMBERS = """WITH members AS (
                 SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
                 AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'inversions'))
             SELECT concat_ws(' | ', pg_describe_object(classid, objid, 0),
                              obj_description(objid, classid::regclass::name),
                              (SELECT CASE prokind WHEN 'f' THEN pg_get_functiondef(oid) END
                               FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
                              (SELECT a::text FROM pg_aggregate a WHERE aggfnoid = objid))
             FROM members ORDER BY 1"""


@pytest.fixture
def old(cluster, database):
    """A session in a database that has 0.1.0."""
    with cluster.connect(database) as session:
        session.run("DROP EXTENSION inversions; CREATE EXTENSION inversions VERSION '0.1.0'")
        yield session


def contents(db):
    return [db.rows(f"TABLE v{at}") for at in range(len(QUERIES))] + [db.rows("TABLE stored")]


@pytest.mark.parametrize("name", RELEASED)
def test_released_scripts_are_unchanged(name):
    assert hashlib.sha256((ROOT / "sql" / name).read_bytes()).hexdigest() == RELEASED[name]


def test_the_views_call_every_public_function(old):
    old.run(DATA)
    for at, query in enumerate(QUERIES):
        old.run(f"CREATE VIEW v{at} AS {query}")
    unused = """SELECT objid::regprocedure::text FROM pg_depend e JOIN pg_proc p ON p.oid = objid
                WHERE deptype = 'e' AND probin IS DISTINCT FROM '$libdir/plpgsql'
                AND proname !~ '^inversions_' AND NOT EXISTS (
                    SELECT FROM pg_depend WHERE refobjid = p.oid
                    AND classid = 'pg_rewrite'::regclass)"""
    assert column(old, unused) == []


def test_before_and_after_the_update_and_a_restore(cluster, database, old):
    old.run(DATA)
    for at, query in enumerate(QUERIES):
        old.run(f"CREATE VIEW v{at} AS {query}")
    before = contents(old)
    assert before[0] == before[3] == [(self_join(old, "t"),)] and all(before)
    dumps = [cluster.output("pg_dump", database)]

    old.run("ALTER EXTENSION inversions UPDATE")
    assert contents(old) == before
    for dump in [*dumps, cluster.output("pg_dump", database)]:
        copy = create_database(cluster, "TEMPLATE template0")
        cluster.psql("-d", copy, stdin=dump)
        with cluster.connect(copy) as restored:
            assert contents(restored) == before


def test_an_updated_database_has_the_objects_of_a_new_one(cluster, old):
    old.run("ALTER EXTENSION inversions UPDATE")
    with cluster.connect("template1") as new:
        assert column(old, MEMBERS) == column(new, MEMBERS)


def test_an_owner_updates_it_among_look_alikes(cluster, database, db, user):
    expected = column(db, MEMBERS)
    names = column(db, "SELECT DISTINCT proname FROM pg_proc WHERE probin = '$libdir/inversions'")
    db.run(f"DROP EXTENSION inversions; ALTER DATABASE {database} OWNER TO {user}")
    with cluster.connect(database, user) as owner:
        owner.run("""CREATE EXTENSION inversions VERSION '0.1.0';
                     CREATE FUNCTION trap() RETURNS bool LANGUAGE plpgsql
                     AS $$ BEGIN RAISE 'ran as %', current_user; END $$""")
        for schema in ["public", "pg_temp"]:
            for name in ["regclass", "text", "float8", "bytea", "int8", "internal", "interval"]:
                owner.run(f'CREATE DOMAIN {schema}."{name}" AS int CHECK (trap())')
        for name in names:
            owner.run(f"CREATE FUNCTION {name}(VARIADIC point[] = NULL) RETURNS bool RETURN trap()")
        owner.run("ALTER EXTENSION inversions UPDATE")
        # This takes the look-alikes with it, and anything that came to depend on one.
        owner.run("DROP FUNCTION trap CASCADE")
    assert column(db, MEMBERS) == expected
