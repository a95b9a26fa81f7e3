"""The diagnostics run as the caller, change nothing, and treat names as data."""

import pytest
from conftest import create_database
from helpers import column, raises

from harness import Cluster

CALLS = ["table_sortedness('t', '{v}')", "sortedness_plot('t', 'v')", "index_clustering('i')"]
TABLE = """CREATE TABLE t AS SELECT g v, -g secret, g % 2 = 0 mine FROM generate_series(1, 10000) g;
           CREATE INDEX i ON t (v); CREATE INDEX by_secret ON t (secret); ANALYZE t"""


@pytest.fixture(autouse=True)
def table(db):
    db.run(TABLE)


def results(db):
    return [db.rows(f"SELECT * FROM {call}") for call in CALLS]


def test_no_grant(db, user):
    db.run(f"SET ROLE {user}")
    for call in [*CALLS, "table_sortedness('t')"]:
        with raises("42501"):
            db.run(f"SELECT {call}")


def test_column_grants(db, user):
    expected = results(db)
    db.run(f"GRANT SELECT (v) ON t TO {user}; SET ROLE {user}")
    assert results(db) == expected
    assert column(db, "SELECT column_name FROM table_sortedness('t')") == ["v"]
    for call in [
        "table_sortedness('t', '{secret}')",
        "sortedness_plot('t', 'secret')",
        "index_clustering('by_secret')",
    ]:
        with raises("42501"):
            db.run(f"SELECT {call}")


def test_row_level_security(db, user):
    db.run(f"""UPDATE t SET v = -v WHERE NOT mine; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON t USING (mine); GRANT SELECT ON t TO {user}; SET ROLE {user}""")
    assert db.row(f"SELECT rows_read, score, pg_correlation FROM {CALLS[0]}") == (5000, 1, None)
    assert not any("| -" in line for line in column(db, f"SELECT {CALLS[1]}"))
    assert db.value(f"SELECT row_count FROM {CALLS[2]}") == 5000


@pytest.mark.parametrize("grant", ["SELECT", "SELECT (v)"])
def test_partitions_go_by_the_grants_and_policies_of_the_table_named(db, user, grant):
    db.run(f"""CREATE TABLE p (LIKE t) PARTITION BY RANGE (secret);
               CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (-4000) TO (0);
               CREATE TABLE p2 PARTITION OF p DEFAULT;
               INSERT INTO p TABLE t; CREATE INDEX by_v ON p (v); GRANT {grant} ON p TO {user};
               SET ROLE {user}""")
    sql = "SELECT rows_read FROM table_sortedness('p', '{v}')"
    assert column(db, sql) == [4000, 6000]
    with raises("42501"):
        db.run("SELECT table_sortedness('p1')")
    db.run(f"""RESET ROLE; GRANT SELECT ON p1, p2 TO {user};
               ALTER TABLE p ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON p USING (mine); SET ROLE {user}""")
    assert (
        column(db, sql)
        == column(db, "SELECT row_count FROM index_clustering('by_v')")
        == [2000, 3000]
    )


def test_read_only_with_the_weakest_lock(db):
    db.run("BEGIN READ ONLY")
    assert all(results(db))
    locks = (
        "SELECT DISTINCT mode FROM pg_locks WHERE pid = pg_backend_pid() "
        "AND locktype <> 'virtualxid'"
    )
    assert column(db, locks) == ["AccessShareLock"]


@pytest.mark.heavy
def test_on_a_standby():
    with Cluster() as cluster:
        with cluster.start().connect() as primary:
            primary.run(f"CREATE EXTENSION inversions; {TABLE}")
            primary.run("CREATE UNLOGGED TABLE unlogged AS TABLE t")
            expected = results(primary)
            primary.run("CHECKPOINT")
        cluster.script("stop")
        cluster.script("run", "touch", str(cluster.data / "standby.signal"))
        cluster.script("start")
        with cluster.connect() as standby:
            standby.set(work_mem="64kB")
            assert standby.value("SELECT pg_is_in_recovery()")
            assert results(standby) == expected
            with raises("0A000", "during recovery"):
                standby.run("SELECT table_sortedness('unlogged')")


def test_progress(db):
    results(db)
    assert not db.notices
    db.run("SET inversions.progress_after = 0")
    results(db)
    assert "table_sortedness: measuring column v of public.t" in db.notices
    assert {line.split(":")[0] for line in db.notices} == {call.split("(")[0] for call in CALLS}


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1"])
def test_awkward_names(cluster, encoding):
    name = """Odd é"'; DROP TABLE t; -- %s $1 \\"""
    quoted = '"' + name.replace('"', '""') + '"'
    with cluster.connect(create_database(cluster, f"TEMPLATE template0 ENCODING {encoding}")) as db:
        db.run(f"""CREATE EXTENSION inversions; CREATE SCHEMA {quoted};
                   CREATE TABLE {quoted}.{quoted} AS SELECT 'é' || generate_series(100, 999)
                   AS {quoted};
                   CREATE INDEX "select" ON {quoted}.{quoted} ({quoted})""")
        table = f"{quoted}.{quoted}"
        assert db.row("SELECT column_name, score FROM table_sortedness(%s)", [table]) == (name, 1)
        assert db.rows("SELECT sortedness_plot(%s, %s, 1, 1)", [table, name])[1] == ("|+| é100",)
        assert db.value("SELECT ratio FROM index_clustering(%s)", [quoted + ".select"]) == 1
        with raises("42703", '"é"', table):
            db.run("SELECT sortedness_plot(%s, 'é')", [table])


def test_a_search_path_that_shadows_the_catalog(db):
    expected = results(db)
    db.run("""CREATE SCHEMA shadow; SET search_path = shadow, pg_catalog, public;
              CREATE TEMP TABLE pg_attribute (); CREATE TEMP TABLE pg_index ();
              CREATE TEMP TABLE pg_stats ();
              CREATE DOMAIN pg_temp.name AS int CHECK (false);
              CREATE FUNCTION format(text, text) RETURNS text RETURN 'wrong'""")
    for type_name in ["tid", "oid", "int"]:
        db.run(f"CREATE FUNCTION never({type_name}, {type_name}) RETURNS bool RETURN false")
        for operator in ["=", "<", ">="]:
            db.run(
                f"CREATE OPERATOR {operator} (FUNCTION = never, LEFTARG = {type_name}, "
                f"RIGHTARG = {type_name})"
            )
    assert results(db) == expected


@pytest.mark.parametrize("call", ["table_sortedness(%s)", "sortedness_plot(%s, 'v')"])
def test_errors_say_what_to_do_instead(cluster, database, db, call):
    db.run("""CREATE VIEW a_view AS TABLE t; CREATE SEQUENCE a_sequence;
              CREATE FOREIGN DATA WRAPPER w;
              CREATE SERVER s FOREIGN DATA WRAPPER w;
              CREATE FOREIGN TABLE remote () INHERITS (t) SERVER s""")
    with cluster.connect(database) as other:
        other.run("CREATE TEMP TABLE theirs (v int)")
        for relation, words in [
            ("a_view", ["is a view", "sortedness(value, key)"]),
            ("remote", ["is a foreign table", "remote server"]),
            ("i", ["is an index", "index_clustering"]),
            ("a_sequence", ["not a table"]),
            (str(other.value("SELECT 'theirs'::regclass::oid")), ["another session"]),
        ]:
            with raises("42809", *words):
                db.run(f"SELECT {call}", [relation])
    assert db.rows(f"SELECT {call}", ["t"])
    assert db.notices == ["skipping public.remote, which is a foreign table"]


def test_a_policy_may_rely_on_the_search_path(db, user):
    db.run(f"""CREATE TABLE allowed AS SELECT true AS flag; GRANT SELECT ON t, allowed TO {user};
               CREATE FUNCTION my_flag() RETURNS bool STABLE LANGUAGE sql
               AS 'SELECT flag FROM allowed';
               ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t
               USING (mine = my_flag());
               SET ROLE {user}""")
    assert (
        db.value(f"SELECT rows_read FROM {CALLS[0]}")
        == db.value(f"SELECT row_count FROM {CALLS[2]}")
        == 5000
    )


def test_constants_survive_any_output_style(db, user):
    db.run(f"""CREATE TABLE p (at timestamptz, x float8) PARTITION BY RANGE (at);
               CREATE TABLE p1 PARTITION OF p FOR VALUES FROM ('2024-01-02 00:00+00') TO (MAXVALUE);
               INSERT INTO p SELECT timestamptz '2024-01-02 00:00+00' + g * interval '1 h',
               0.1::float8 + 0.2
               FROM generate_series(0, 23) g;
               CREATE INDEX late ON p1 (x) WHERE at >= '2024-01-02 00:00+00'
               AND x = '0.30000000000000004';
               GRANT SELECT ON p TO {user}""")
    db.set(datestyle="SQL, DMY", timezone="Asia/Shanghai", extra_float_digits=0)
    assert db.value("SELECT row_count FROM index_clustering('late')") == 24
    db.run(f"SET ROLE {user}")
    assert db.value("SELECT rows_read FROM table_sortedness('p', '{x}')") == 24


def test_a_clustered_table_is_clustered_under_a_policy(db, user):
    db.run(f"""ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (v % 300 = 0);
               GRANT SELECT ON t TO {user}; SET ROLE {user}""")
    assert db.row(f"SELECT row_count, ratio FROM {CALLS[2]}") == (33, 1)


def test_the_hint_for_an_index_can_be_followed(db):
    db.run("CREATE INDEX ranges ON t USING brin (v)")
    with raises("42809", "Pass its table") as caught:
        db.run("SELECT table_sortedness('ranges')")
    assert "index_clustering" not in str(caught.value)
