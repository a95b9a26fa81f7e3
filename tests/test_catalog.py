"""The SQL objects, which are a promise, and how the extension is installed."""

import json
import os
import tomllib

import pytest
from conftest import create_database
from helpers import column, raises

from harness import ROOT

MEMBERS = """pg_depend WHERE deptype = 'e'
             AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'inversions')"""


def test_the_public_objects_are_those_listed(db):
    """A change to this list needs a new version, and a tested ALTER EXTENSION UPDATE script."""
    found = column(
        db,
        f"""SELECT format('%s %s(%s) -> %s',
                          CASE prokind WHEN 'a' THEN 'aggregate' ELSE 'function' END, proname,
                          pg_get_function_arguments(oid), pg_get_function_result(oid))
            FROM pg_proc WHERE oid IN (SELECT objid FROM {MEMBERS})
            UNION ALL
            SELECT format('type %s(%s)', typname,
                          string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum))
            FROM pg_type JOIN pg_attribute ON attrelid = typrelid
            WHERE oid IN (SELECT objid FROM {MEMBERS})
            AND typrelid IN (SELECT oid FROM pg_class WHERE relkind = 'c') GROUP BY typname
            UNION ALL
            SELECT format('%s(%s)', pg_describe_object(c.tableoid, c.oid, 0),
                          string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum))
            FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
            WHERE c.oid IN (SELECT objid FROM {MEMBERS}) AND relkind <> 'c'
            GROUP BY c.tableoid, c.oid
            UNION ALL
            SELECT pg_describe_object(classid, objid, 0) FROM {MEMBERS}
            AND classid NOT IN ('pg_proc'::regclass, 'pg_type'::regclass, 'pg_class'::regclass)
            UNION ALL
            SELECT format('setting %s %s = %s', name, vartype, boot_val)
            FROM pg_settings WHERE name LIKE 'inversions.%'""",
    )
    if os.environ.get("UPDATE_DOCS"):
        (ROOT / "tests/public_objects.txt").write_text("".join(f"{it}\n" for it in sorted(found)))
    assert sorted(found) == (ROOT / "tests/public_objects.txt").read_text().splitlines()
    assert db.value("SELECT extconfig FROM pg_extension WHERE extname = 'inversions'") is None


def test_every_object_has_a_comment(db):
    bare = f"""SELECT pg_describe_object(classid, objid, 0) FROM {MEMBERS}
               AND obj_description(objid, classid::regclass::name) IS NULL"""
    # From 17, array types and the relations behind row types are members too.
    implied = ("[]", "type inversions_locality", "type locality_stats")
    assert [name for name in column(db, bare) if not name.endswith(implied)] == []


def test_the_versions_agree(db):
    meta = json.loads((ROOT / "META.json").read_text())
    cargo = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    installed = db.value("SELECT extversion FROM pg_extension WHERE extname = 'inversions'")
    assert installed == cargo == meta["version"] == meta["provides"]["inversions"]["version"]
    assert (ROOT / meta["provides"]["inversions"]["file"]).exists()


def test_support_functions_refuse_direct_calls(db):
    functions = db.rows("""SELECT proname, proargtypes::regtype[]::text[], proisstrict FROM pg_proc
                           WHERE proname LIKE 'inversions\\_%'
                           AND 'internal'::regtype = ANY (proargtypes)""")
    assert len(functions) >= 20
    for name, types, strict in functions:
        values = {"internal": "NULL", "bytea": "'\\x01'", "regprocedure[]": "'{}'", "text": "''"}
        arguments = ", ".join(values.get(name, "0.5") for name in types)
        try:
            assert db.value(f"SELECT {name}({arguments}) IS NULL") and strict
        except Exception as error:
            # Newer servers refuse the call themselves.
            assert getattr(error, "sqlstate", None) in ("0A000", "42883"), name


def test_unknown_settings_are_refused(db):
    with raises("42602"):
        db.run("SET inversions.sead = 1")


@pytest.fixture
def bare(cluster):
    return create_database(cluster, "TEMPLATE template0")


def test_an_owner_installs_it_in_any_schema(cluster, bare, user):
    cluster.psql("-c", f"ALTER DATABASE {bare} OWNER TO {user}")
    with cluster.connect(bare, user) as owner:
        # Look-alikes in the target schema must not end up in the aggregates.
        owner.run("""CREATE SCHEMA "My Tools"; CREATE DOMAIN "My Tools".float8 AS text;
                     CREATE FUNCTION "My Tools".inversions_count(int) RETURNS bigint RETURN -1;
                     CREATE EXTENSION inversions SCHEMA "My Tools";
                     CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 3),
                     (2, 2), (3, 1)""")
        for schema in ['"My Tools"', "public"]:
            if schema == "public":
                cluster.psql("-d", bare, "-c", "ALTER EXTENSION inversions SET SCHEMA public")
            sql = (
                f"SELECT {schema}.inversion_count(v ORDER BY id), ({schema}.kendall_test(id, "
                "v)).tau_b FROM t"
            )
            assert owner.row(sql) == (3, -1) and "ORDER BY" not in owner.plan(sql)
            assert owner.value(f"SELECT score FROM {schema}.table_sortedness('t', '{{v}}')") == -1
            owner.run(f"SELECT {schema}.locality_analyze('t')")
            assert owner.value(f"SELECT index::text FROM {schema}.locality_stats") == "t_pkey"
            # These find the operator classes and the casts whatever the search path.
            sketch = f"{schema}.inversion_sketch_agg(v, id)"
            again = f"{sketch}::bytea::{schema}.inversion_sketch"
            assert len(owner.rows(f"SELECT {sketch} FROM t UNION SELECT {again} FROM t")) == 1
            assert owner.value(f"SELECT {sketch} OPERATOR({schema}.=) {again} FROM t")
        # The objects of a trusted extension belong to a superuser, so its owner cannot move them.
        with raises("42501", "must be owner"):
            owner.run('ALTER EXTENSION inversions SET SCHEMA "My Tools"')
        owner.run("DROP EXTENSION inversions")
        assert (
            owner.value(
                "SELECT count(*) FROM pg_proc WHERE proname ~ 'inversion|sortedness|kendall'"
            )
            == 1
        )


def test_views_and_stored_results_survive_dump_and_restore(cluster, database, db, bare):
    db.run("""CREATE SCHEMA tools; ALTER EXTENSION inversions SET SCHEMA tools;
              SET search_path = public, tools;
              CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT g, md5(g::text)
              FROM generate_series(1, 99) g;
              CREATE VIEW a AS SELECT inversion_count(v ORDER BY id), approx_inversion_count(v,
              id, 0.1, 0.1) FROM t;
              CREATE VIEW b AS SELECT inversion_ratio(v) OVER (ORDER BY id ROWS 9 PRECEDING) FROM t;
              CREATE MATERIALIZED VIEW c AS SELECT * FROM table_sortedness('t');
              CREATE TABLE d AS SELECT sortedness(v, id), kendall_test(id, v) FROM t""")
    cluster.psql("-d", bare, stdin=cluster.output("pg_dump", database))
    with cluster.connect(bare) as restored:
        assert all(
            restored.rows(f"TABLE {name}") == db.rows(f"TABLE {name}") != [] for name in "abcd"
        )
