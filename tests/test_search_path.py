"""SQL that we hand out means the same whatever look-alikes another role has made."""

import json
import re
import subprocess

import pytest
from helpers import column

from harness import ROOT

# Each has the arguments of a call in a statement or an example, or ones that would suit it better.
FUNCTIONS = [
    *(f"{name}({kind})" for kind in ["text", "regclass"]
      for name in ["brin_summarize_new_values", "pg_partition_tree"]),
    "sum(int)", "now()", "clock_timestamp()", "current_schema()", "pg_size_bytes(text)",
    "format(text, regnamespace, name)", "format(text, text, int, text)", "json_to_recordset(json)",
    "max(timestamptz)", "max(float8)", "count(text)", "date_trunc(text, timestamptz, text)",
    "date_trunc(text, timestamptz)", "isfinite(timestamptz)", "round(numeric, int)",
    "generate_series(int, int)", "unnest(text[])",
]  # fmt: skip
OVERLOADS = [
    "brin_health(oid)",
    "sortedness_name(oid)",
    "snapshot_sortedness(bigint, text)",
    "inversion_sketch_agg(timestamptz, timestamptz)",
    "kendall_test(float8, float8)",
]
OPERANDS = ["oid, regclass", "text, text", "timestamptz, timestamptz", "timestamptz, interval"]
TYPES = ["regclass", "oid", "float8", "text", "timestamptz"]
RAISE = "LANGUAGE plpgsql AS $$ BEGIN RAISE 'a look-alike ran'; END $$"

# The schema of the look-alikes, and a search path that finds them.
PATHS = {"public": "public", "early": "public, early, pg_catalog", "pg_temp": "pg_temp, public"}


def plant_functions(db, schema, role, functions):
    db.run(f"SET ROLE {role}")
    for function in functions:
        name, arguments = function.split("(", 1)
        db.run(f'CREATE FUNCTION {schema}."{name}"({arguments} RETURNS bool {RAISE}')
    db.run("RESET ROLE")


def plant(db, schema, role):
    """Makes look-alikes that raise an error when used, and puts them on the session's path."""
    db.run(f"CREATE SCHEMA early; GRANT ALL ON SCHEMA public, early TO {role}")
    plant_functions(db, schema, role, [*FUNCTIONS, *(f"trap({it})" for it in OPERANDS)])
    # Only a superuser can make an operator class. These lack the functions that an index needs.
    for name in ["int4_minmax_ops", "int4_minmax_multi_ops"]:
        db.run(f"CREATE OPERATOR CLASS {schema}.{name} FOR TYPE int USING brin AS STORAGE int")
    db.run(f"SET ROLE {role}")
    for operands in OPERANDS:
        left, right = operands.split(", ")
        for operator in ["=", "<>", "<", "<=", ">", ">=", "-", "+"]:
            db.run(f"""CREATE OPERATOR {schema}.{operator}
                       (FUNCTION = {schema}.trap, LEFTARG = {left}, RIGHTARG = {right})""")
    for table in ["t", "i", "pg_class", "pg_index"]:
        db.run(f"CREATE TABLE {schema}.{table} ()")
    for name in TYPES:
        db.run(f"CREATE TYPE {schema}.{name} AS ENUM ()")
    db.run(f"RESET ROLE; SET search_path = {PATHS[schema]}")


INDEX = "CREATE INDEX i ON own.t USING brin (v) WITH (pages_per_range = 2)"
FILL = "INSERT INTO own.t SELECT {} FROM generate_series(1, 30000) g"
SORTED, OUTLIERS = FILL.format("g"), FILL.format("CASE WHEN g % 100 = 0 THEN -g ELSE g END")
SCATTERED, ANALYZE = FILL.format("hashint4(g) & 63"), "ANALYZE own.t"
QUERIES_RUN = "SELECT max(pad) FROM own.t WHERE v = 5;" * 15 + "SELECT pg_stat_force_next_flush()"
SCANS = f"SET enable_seqscan = off; {QUERIES_RUN}; RESET enable_seqscan"
FINDINGS = {
    "brin_unsummarized": [INDEX, SORTED, ANALYZE],
    "brin_stale": [OUTLIERS, INDEX, "DELETE FROM own.t WHERE v < 0", "VACUUM ANALYZE own.t"],
    "brin_wrong_settings": [OUTLIERS, INDEX, ANALYZE],
    "brin_useless": [FILL.format("hashint4(g)"), INDEX.replace("= 2", "= 32"), ANALYZE],
    "brin_candidate": [SORTED, ANALYZE, QUERIES_RUN],
    "cluster_candidate": [SCATTERED, "CREATE INDEX i ON own.t (v)", ANALYZE, SCANS],
    "planner_overprices": [SORTED, INDEX],
}


@pytest.mark.parametrize(
    "finding, partitioned",
    [*((it, False) for it in FINDINGS), ("brin_unsummarized", True), ("brin_candidate", True)],
)
@pytest.mark.parametrize("schema", PATHS)
def test_every_kind_of_ddl_does_its_work(cluster, database, db, user, schema, finding, partitioned):
    db.run("CREATE SCHEMA own")
    leaf = "PARTITION BY RANGE (v); CREATE TABLE own.leaf PARTITION OF own.t DEFAULT"
    db.run(f"CREATE TABLE own.t (v int, pad char(30) DEFAULT '') {leaf if partitioned else ''}")
    for statement in FINDINGS[finding]:
        db.run(statement)
    report = f"""SELECT ddl FROM public.sortedness_report(0)
                 WHERE finding = '{finding}' AND column_name = 'v'"""
    db.run("SET search_path = pg_catalog")
    with cluster.connect(database) as dba:
        plant(dba, schema, user)
        ddl = db.value(report)
        dba.run(ddl)
    assert ddl not in column(db, report)


LOOK_UP = "SELECT pad FROM own.t WHERE v OPERATOR(pg_catalog.=) 5"
WALK = "SELECT pad FROM own.t WHERE v OPERATOR(pg_catalog.=) 28 ORDER BY id LIMIT 5"
CURES = {
    "brin_unsummarized": (LOOK_UP, [SORTED, INDEX, ANALYZE, FILL.format("g + 30000"), ANALYZE]),
    "brin_wrong_settings": (LOOK_UP.replace("5", "555"), [OUTLIERS.replace("-g", "g % 7"), INDEX]),
    "brin_candidate": (LOOK_UP, [SORTED]),
    "cluster_candidate": (LOOK_UP, [SCATTERED, "CREATE INDEX i ON own.t (v)"]),
    "limit_walk": (WALK, [FILL.format("g / 1000"), "CREATE INDEX i ON own.t (id)"]),
    "limit_walk, partial": (
        "SELECT v FROM own.t WHERE pad OPERATOR(pg_catalog.<>) $$x$$ ORDER BY id LIMIT 5",
        [
            "ALTER TABLE own.t ALTER pad TYPE text; CREATE INDEX i ON own.t (id)",
            FILL.format("g, CASE WHEN g < 28000 THEN 'x' ELSE 'y' END"),
        ],
    ),
}


@pytest.mark.parametrize("finding", CURES)
@pytest.mark.parametrize("schema", PATHS)
def test_a_querys_cure_does_its_work(db, user, schema, finding):
    db.run("CREATE SCHEMA own; CREATE TABLE own.t (v int, pad char(30) DEFAULT '', id serial)")
    query, statements = CURES[finding]
    for statement in [*statements, ANALYZE]:
        db.run(statement)
    plant(db, schema, user)
    findings = f"SELECT finding FROM public.query_locality('{query}')"
    steps = f"SELECT ddl FROM public.query_advice(ARRAY['{query}'])"
    assert column(db, findings) == finding.split(", ")[:1]
    for ddl in column(db, steps):
        db.run(ddl)
    assert (column(db, findings), column(db, steps)) == ([None], [])


@pytest.fixture
def run(cluster, database):
    """Runs a file with psql, under a search path."""

    def run(path, search_path="public"):
        return cluster.psql("-d", database, "-c", f"SET search_path = {search_path}", "-f", path)

    return run


def create_tables(db):
    db.run("""CREATE TABLE events AS SELECT to_timestamp(g) arrived_at, to_timestamp(-g) happened_at
              FROM generate_series(1, 10) g;
              CREATE INDEX ON events USING brin (arrived_at)""")


def use_installed(db, home="public"):
    db.run(f"CALL {home}.store_hourly_disorder(); CALL {home}.snapshot_sortedness()")
    assert db.rows(f"SELECT row_count, high FROM {home}.daily_disorder") == [(10, 45)]
    assert column(db, f"SELECT relation FROM {home}.sortedness_history") == ["public.events"] * 2
    assert db.rows(f"TABLE {home}.sortedness_alerts") == []


QUERIES = ["examples/late_events.sql", "examples/ranking_stability.sql"]
INSTALLERS = ["examples/rollup.sql", "examples/history.sql"]


def monitoring_statements():
    dashboard = json.loads((ROOT / "examples/grafana.json").read_text())
    for panel in dashboard["panels"]:
        query = panel["targets"][0]["rawSql"]
        yield query.replace("$__timeFrom()", "'2000-01-01'").replace("$__timeTo()", "'3000-01-01'")
    metrics = (ROOT / "examples/prometheus.yaml").read_text()
    yield from re.findall(r"query: \|\n(.*?)  metrics:", metrics, re.DOTALL)
    manual = (ROOT / "docs/dashboards.md").read_text()
    yield from re.findall(r"^DELETE .*", manual, re.MULTILINE)
    yield from re.findall(r"`(CALL .*?)`", manual)


@pytest.mark.parametrize("schema", PATHS)
def test_the_examples_use_no_look_alike(db, run, user, schema):
    create_tables(db)
    expected = [run(it) for it in QUERIES]
    plant(db, schema, user)
    # Another session has its own temporary schema, so those look-alikes meet only the calls below.
    search_path = PATHS[schema].removeprefix("pg_temp, ")
    assert [run(it, search_path) for it in QUERIES] == expected
    for path in INSTALLERS:
        run(path, search_path)
    db.run("BEGIN; SET LOCAL search_path = pg_catalog, pg_temp")
    plant_functions(db, schema, user, [it.replace("(oid", "(pg_catalog.oid") for it in OVERLOADS])
    db.run("COMMIT")
    use_installed(db)
    statements = list(monitoring_statements())
    assert len(statements) == 14
    for statement in statements:
        db.run(statement)


def test_the_extension_may_be_off_the_search_path(db, run):
    create_tables(db)
    expected = [run(it) for it in QUERIES]
    odd, home = '''"it's $$ %s ""x"""''', '"$body$ :a %"'
    db.run(f"""CREATE SCHEMA {odd}; CREATE SCHEMA {home};
               DROP EXTENSION inversions; CREATE EXTENSION inversions SCHEMA {odd}""")
    for path in INSTALLERS:
        run(path, f"{home}, public")
    use_installed(db, home)
    assert [run(it) for it in QUERIES] == expected


@pytest.mark.parametrize(
    "path, planted",
    [
        ("examples/history.sql", "TABLE sortedness_snapshots (taken_at timestamptz PRIMARY KEY)"),
        ("examples/history.sql", f"PROCEDURE snapshot_sortedness() {RAISE}"),
        ("examples/rollup.sql", "TABLE hourly_disorder (hour timestamptz)"),
        ("examples/rollup.sql", f"FUNCTION {OVERLOADS[3]} RETURNS inversion_sketch {RAISE}"),
        ("examples/ranking_stability.sql", f"FUNCTION {OVERLOADS[4]} RETURNS bool {RAISE}"),
    ],
    ids=["table", "procedure", "rollup table", "sketch overload", "kendall overload"],
)
def test_what_a_schema_cannot_rule_out_is_refused(db, run, user, capfd, path, planted):
    """This is the check in examples/safe_path.sql."""
    create_tables(db)
    db.run(f"GRANT CREATE ON SCHEMA public TO {user}; SET ROLE {user}; CREATE {planted}")
    with pytest.raises(subprocess.CalledProcessError):
        run(path)
    assert f"belongs to role {user}" in capfd.readouterr().err
