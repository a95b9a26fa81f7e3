"""The diagnostics run no index's code, never change role, and show only what SELECT could."""

import pytest
from helpers import column, raises, require_extension

WHO = """CREATE FUNCTION who(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
         RAISE NOTICE '%', current_user; PERFORM set_config('a.trace', 'left', false); RETURN n;
         END $$"""


def entries(db, index="i"):
    return db.value("SELECT row_count FROM index_clustering(%s)", [index])


@pytest.fixture(autouse=True)
def table(db, user):
    db.run(f"""CREATE TABLE t AS SELECT g v, 'S' || g s FROM generate_series(1, 1000) g;
               GRANT SELECT ON t TO {user}""")


def test_a_readers_temporary_objects_do_not_run_as_the_owner(cluster, database, db, user):
    db.run("""CREATE FUNCTION norm(text) RETURNS text IMMUTABLE LANGUAGE plpgsql
              AS $$ DECLARE r text := pg_catalog.lower($1); BEGIN RETURN r; END $$;
              CREATE INDEX i ON t (norm(s))""")
    with cluster.connect(database, user) as reader:
        reader.run("""CREATE FUNCTION pg_temp.who() RETURNS bool LANGUAGE plpgsql
                      AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN true; END $$;
                      CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (pg_temp.who());
                      SELECT norm('a')""")
        assert set(reader.notices) == {user}
        reader.notices.clear()
        assert (entries(reader), reader.notices) == (1000, [])


def test_a_closer_overload_is_not_called(db, user):
    db.run(f"""CREATE FUNCTION same(anyelement) RETURNS anyelement IMMUTABLE LANGUAGE plpgsql
               AS 'BEGIN RETURN $1; END'; CREATE INDEX i ON t (same(v));
               GRANT CREATE ON SCHEMA public TO {user}; SET ROLE {user};
               {WHO.replace("who", "same")}""")
    assert (entries(db), db.notices) == (1000, [])


@pytest.mark.parametrize("policy", [False, True])
def test_an_indexs_expression_and_predicate_are_never_run(cluster, database, db, user, policy):
    # Opening an index for planning runs the calls that have constant arguments.
    constant = "" if policy else " + who(0)"
    db.run(f"{WHO}; CREATE INDEX i ON t ((who(v){constant})) WHERE who(v) < 9{constant}")
    if policy:
        db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (true)")
    for role in ["postgres", user]:
        with cluster.connect(database, role) as fresh:
            assert entries(fresh) == 8
            fresh.run("SELECT table_sortedness('t'), sortedness_plot('t', 'v')")
            assert fresh.notices == []
            assert fresh.value("SELECT current_setting('a.trace', true)") is None


def test_a_query_runs_as_the_caller_and_runs_no_index_on_its_rows(cluster, database, db, user):
    db.run(f"""{WHO}; INSERT INTO t SELECT generate_series(1001, 50000);
               CREATE INDEX i ON t (who(v)) WHERE v < 9 AND who(v) < 9; ANALYZE t""")
    query = "SELECT who(v) FROM t WHERE v = 500"
    with cluster.connect(database, user) as reader:
        for call in [f"query_locality('{query}')", f"query_advice(ARRAY['{query}'])"]:
            reader.notices.clear()
            assert reader.rows(f"SELECT * FROM {call}")
            assert reader.notices == [user]
            assert not reader.value("SELECT current_setting('a.trace', true)")


def test_forced_row_security_stays_on(db, user):
    db.run(f"""CREATE ROLE {user}_owner; ALTER TABLE t OWNER TO {user}_owner,
               ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
               CREATE POLICY p ON t USING (v = 1); CREATE INDEX i ON t (v);
               CREATE VIEW shown AS TABLE t; ALTER VIEW shown OWNER TO {user}_owner;
               GRANT SELECT ON shown TO {user}; SET ROLE {user};
               CREATE FUNCTION pg_temp.peek(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
               AS $$ BEGIN
               RAISE NOTICE '%', (SELECT count(*) FROM public.shown); RETURN n; END $$;
               CREATE TEMP TABLE own AS SELECT 1 n; CREATE INDEX peeking
               ON own (pg_temp.peek(n))""")
    assert entries(db, "peeking") == 1 and set(db.notices) == {"1"}
    db.run(f"SET ROLE {user}_owner")
    assert entries(db) == 1
    db.set(row_security="off")
    with raises("42501", "row-level security"):
        entries(db)


@pytest.mark.parametrize(
    "predicate",
    [
        "st IS DISTINCT FROM 'done'",
        "nullif(st, 'done') IS NOT NULL",
        "CASE st WHEN 'done' THEN false ELSE true END",
    ],
)
def test_a_predicate_on_an_extensions_type(db, user, predicate):
    require_extension(db, "citext")
    db.run(f"""CREATE TABLE c AS SELECT v, (ARRAY['DONE', 'open'])[v % 2 + 1]::citext st FROM t;
               CREATE INDEX i ON c (v) WHERE {predicate}; ALTER TABLE c OWNER TO {user}""")
    assert entries(db) == 500


def test_an_expression_on_an_extensions_type(db, user):
    require_extension(db, "ltree")
    db.run(f"""CREATE TABLE l AS SELECT s::ltree FROM t; ALTER TABLE l OWNER TO {user};
               CREATE INDEX i ON l (s) WHERE s IS DISTINCT FROM 'S1'""")
    assert entries(db) == 999


def test_a_partition_key_with_another_collation(db, user):
    if not db.value("SELECT count(*) FROM pg_collation WHERE collname = 'en-x-icu'"):
        pytest.skip("this server has no ICU")
    db.run(f"""CREATE TABLE p (s text COLLATE "en-x-icu") PARTITION BY RANGE (s COLLATE "default");
               CREATE TABLE capitals PARTITION OF p FOR VALUES FROM ('A') TO ('a');
               INSERT INTO p SELECT chr(65 + g % 26) FROM generate_series(1, 260) g;
               GRANT SELECT ON p TO {user}; SET ROLE {user}""")
    assert db.value("SELECT rows_read FROM table_sortedness('p')") == 260


def test_settings_do_not_change_a_predicate(db):
    db.run("CREATE INDEX i ON t (v) WHERE (s = ANY ('{S1,NULL}')) IS NULL; SET array_nulls = off")
    assert entries(db) == 999


def test_an_operator_class_of_another_type(db):
    # Without the INCLUDE, building this index fails one of PostgreSQL's own assertions.
    db.run("""CREATE TABLE padded AS SELECT ('x' || repeat(' ', v % 3))::varchar s FROM t;
              CREATE INDEX i ON padded (s bpchar_ops) INCLUDE (s)""")
    assert db.value("SELECT ratio FROM index_clustering('i')") == 1


def test_schema_usage(db, user):
    db.run(f"""CREATE SCHEMA closed; CREATE TABLE p (LIKE t) PARTITION BY LIST (v);
               CREATE TABLE closed.leaf PARTITION OF p DEFAULT; INSERT INTO p TABLE t;
               CREATE INDEX i ON p (v); GRANT SELECT ON p, closed.leaf TO {user}""")
    leaf, index = db.row("SELECT 'closed.leaf'::regclass::oid, 'closed.leaf_v_idx'::regclass::oid")
    db.run(f"SET ROLE {user}")
    for call in [
        f"index_clustering({index})",
        f"table_sortedness({leaf})",
        f"sortedness_plot({leaf}, 'v')",
    ]:
        with raises("42501", "schema closed"):
            db.run(f"SELECT {call}")
    assert entries(db) == db.value("SELECT rows_read FROM table_sortedness('p', '{v}')") == 1000
    db.run(f"RESET ROLE; ALTER TABLE closed.leaf OWNER TO {user}")
    assert entries(db, "closed.leaf_v_idx") == 1000


@pytest.mark.parametrize(
    ("definition", "is_allowed"),
    [
        ("(v) INCLUDE (s)", True),
        ("(abs(v)) WHERE v > 0", True),
        ("(v, s)", False),
        ("(length(s))", False),
        ("(v) WHERE s > 'S'", False),
        ("(v) WHERE t IS NOT NULL", False),
        ("(who(v))", False),
    ],
)
def test_an_index_needs_grants_on_all_that_orders_it(db, user, definition, is_allowed):
    db.run(f"""{WHO}; REVOKE ALL ON FUNCTION who FROM PUBLIC; CREATE INDEX i ON t {definition};
               REVOKE SELECT ON t FROM {user}; GRANT SELECT (v) ON t TO {user}; SET ROLE {user}""")
    if is_allowed:
        assert entries(db) == 1000
    else:
        with raises("42501"):
            entries(db)


def test_policies_with_subqueries_on_partitions_laid_out_differently(db, user):
    db.run(f"""CREATE TABLE p (LIKE t) PARTITION BY RANGE (v);
               CREATE TABLE p1 (gone int, s text, v int); ALTER TABLE p1 DROP gone;
               ALTER TABLE p ATTACH PARTITION p1 DEFAULT; INSERT INTO p TABLE t;
               CREATE INDEX i ON p (s); UPDATE p SET v = v WHERE v % 4 = 0;
               ALTER TABLE p ENABLE ROW LEVEL SECURITY; ALTER TABLE p1 ENABLE ROW LEVEL SECURITY;
               CREATE POLICY a ON p USING (EXISTS (SELECT FROM t WHERE t.v = 2 * p.v));
               CREATE POLICY b ON p AS RESTRICTIVE USING (length(p::text) > 8);
               GRANT SELECT ON p TO {user}; SET ROLE {user}""")
    shown = db.value("SELECT count(*) FROM p")
    assert entries(db) == db.value("SELECT rows_read FROM table_sortedness('p', '{v}')") == shown
    assert shown == 401
    db.run(f"RESET ROLE; REVOKE SELECT ON t FROM {user}; SET ROLE {user}")
    with raises("42501", "table t"):
        entries(db)


@pytest.mark.parametrize("role", ["NONE", "user"])
def test_measuring_does_not_make_an_index_look_used(db, user, role):
    db.run("""INSERT INTO t SELECT generate_series(1001, 50000); CREATE INDEX i ON t (v); ANALYZE t;
              ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (v < 9)""")
    db.run(f"SET ROLE {user if role == 'user' else role}")
    db.run("SELECT index_clustering('i'), table_sortedness('t'), sortedness_plot('t', 'v')")
    uses = (
        "SELECT idx_scan, idx_tup_read, idx_tup_fetch FROM pg_stat_user_indexes WHERE relname = 't'"
    )
    db.run("SELECT pg_stat_force_next_flush()")
    assert db.row(uses) == (0, 0, 0)
    db.run("RESET ROLE")
    assert column(db, "SELECT v FROM t WHERE v = 1") == [1]
    db.run("SELECT pg_stat_force_next_flush()")
    assert db.row(uses) == (1, 1, 1)


def test_the_width_of_hidden_columns_stays_hidden(db, user):
    db.run(f"""CREATE INDEX i ON t (v); DELETE FROM t WHERE v % 10 > 0;
               REVOKE SELECT ON t FROM {user}; GRANT SELECT (v) ON t TO {user}""")
    sql = "SELECT page_switches, ideal_page_switches FROM index_clustering('i')"
    assert db.row(sql) == (5, 0)
    db.run(f"SET ROLE {user}")
    assert db.row(sql) == (5, 5)


def test_a_childs_own_virtual_column_is_not_shown(db, user):
    if db.major < 18:
        pytest.skip("needs PostgreSQL 18")
    db.run(f"""CREATE TABLE p (a int, b int GENERATED ALWAYS AS (2 * a));
               CREATE TABLE c (secret int, b int GENERATED ALWAYS AS (secret)) INHERITS (p);
               INSERT INTO c (a, secret) VALUES (1, 777), (60, 0), (70, 0);
               ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON p USING (b > 100);
               GRANT SELECT ON p TO {user}; SET ROLE {user}""")
    title, line, *_ = column(db, "SELECT sortedness_plot('p', 'b', 1, 1)")
    assert "2 rows" in title and line.endswith(" 120")
