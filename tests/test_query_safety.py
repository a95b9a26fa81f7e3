"""The functions that run the caller's queries refuse all else, leave nothing, and show only what
SELECT could."""

import contextlib
import re
import threading

import psycopg
import pytest
from helpers import column, force_parallel, raises, require_extension

from harness import Cluster

ROWS = (
    "SELECT g id, g / 1000 batch, -g secret, repeat('x', 100) pad FROM generate_series(1, 20000) g"
)
TABLE = f"""CREATE TABLE t AS {ROWS}; CREATE INDEX i ON t (id); CREATE INDEX b ON t (batch);
            ANALYZE t"""
WALK = "SELECT id FROM t WHERE batch = 18 ORDER BY id LIMIT 5"
FIGURES = ["rows_returned", "rows_examined", "pages_read", "pages_needed"]
FIELDS = [it for it in dir(psycopg.errors.Diagnostic) if re.match(r"message_|\w+_name$|sqls", it)]


def locality(db, query):
    return db.records("SELECT * FROM public.query_locality(%s)", [query])


def advice(db, query):
    return db.records("SELECT * FROM public.query_advice(ARRAY[%s])", [query])


def results(db, query=WALK):
    return locality(db, query), advice(db, query)


both = pytest.mark.parametrize("call", [locality, advice])


@pytest.fixture(autouse=True)
def table(db):
    db.run(TABLE)


def assert_cured(db, query=WALK):
    (scan,), steps = results(db, query)
    assert scan["finding"] == "limit_walk" and scan["rows_examined"] > 17000
    assert steps and steps[-1]["pages_after"] < steps[0]["pages_before"] / 10


def assert_hidden(db, query):
    scans, steps = results(db, query)
    assert scans and steps == []
    for scan in scans:
        assert scan["finding"] == "not_measured"
        assert [scan[it] for it in FIGURES] == [None] * 4
        assert not re.search(r"\d|secret", scan["advice"])


def function(db, name, body):
    db.run(f"""CREATE OR REPLACE FUNCTION {name}() RETURNS int LANGUAGE plpgsql
               AS $f$ BEGIN {body}; RETURN 1; END $f$""")


@both
def test_anything_but_one_select_is_refused_with_a_hint(db, call):
    db.run("PREPARE p AS SELECT 1")
    others = [
        *["DELETE FROM t", "UPDATE t SET id = 0", "INSERT INTO t VALUES (0)", "TRUNCATE t"],
        "MERGE INTO t USING (SELECT) s ON true WHEN MATCHED THEN DELETE",
        *["SELECT * INTO u FROM t", "SELECT 1 INTO u UNION SELECT 2", "CREATE TABLE u AS TABLE t"],
        *["COMMIT", "SET work_mem = 99", "EXPLAIN SELECT 1", "EXECUTE p", "COPY t TO STDOUT"],
        *["DECLARE c CURSOR FOR SELECT 1", "DO 'BEGIN END'"],
        *["SELECT 1; SELECT 2", "SELECT 1; DROP TABLE t", "", ";", "-- nothing"],
    ]
    parameters = ["SELECT * FROM t WHERE id = $1", "SELECT (SELECT $2::int)"]
    for sqlstate, queries in {"0A000": others, "42P02": parameters}.items():
        for query in queries:
            with raises(sqlstate) as caught:
                call(db, query)
            assert caught.value.diag.message_hint, query
    assert db.row("SELECT count(*), min(id), to_regclass('u') FROM t") == (20000, 1, None)


def test_every_form_of_select_is_taken(db):
    for query in [f"{WALK};", f"/* $1; */ ({WALK}) -- ;", f"WITH w AS ({WALK}) TABLE w"]:
        assert_cured(db, query)
    for query in ["SELECT", "VALUES (1)", "SELECT '$1; x'", "SELECT * FROM t WHERE false"]:
        assert results(db, query) == ([], [])
    assert locality(db, "TABLE t")[0]["rows_returned"] == 20000


def test_bad_arguments(db):
    calls = ["{}", "{1,1}", "{NULL}", "{-1}", "{NaN}", "{Infinity}"]
    for arguments in ["'{NULL}'", "'{SELECT,NULL}'", *(f"'{{SELECT}}', '{it}'" for it in calls)]:
        with raises("22023"):
            db.run(f"SELECT query_advice({arguments})")
    assert db.rows("SELECT * FROM query_advice('{}')") == []


def test_one_bad_query_among_many_is_an_error(db):
    with raises("0A000"):
        db.run("SELECT query_advice(%s)", [[WALK, "DELETE FROM t", WALK]])


@both
def test_errors_arrive_whole(db, call):
    function(
        db,
        "fail",
        """RAISE 'é %%' USING ERRCODE = 'ZZ123', DETAIL = 'd', HINT = 'h', COLUMN = 'c',
           CONSTRAINT = 'k', DATATYPE = 'y', TABLE = 't', SCHEMA = 's'""",
    )
    queries = ["SELEC 1", "SELECT idd FROM t", "TABLE missing", "SELECT 1 / 0"]
    queries += ["SELECT 1 / (id - 9000) FROM t", "SELECT fail() FROM t"]
    for query in queries:
        with pytest.raises(psycopg.Error) as direct:
            db.run(query)
        with pytest.raises(psycopg.Error) as ours:
            call(db, query)
        expected, found = direct.value.diag, ours.value.diag
        assert [getattr(found, it) for it in FIELDS] == [getattr(expected, it) for it in FIELDS]
        assert (found.context or "").startswith(expected.context or "")
        # A position is one in the query, not in the statement that called us.
        assert found.statement_position is None
        assert found.internal_position == expected.statement_position
    assert_cured(db)


@both
def test_a_timeout_and_a_cancel_are_passed_on(db, call):
    slow = "SELECT pg_sleep(0.01) FROM t"
    timer = threading.Timer(0.2, db.connection.cancel)
    timer.start()
    with raises("57014", "user request"):
        call(db, slow)
    timer.join()
    db.run("BEGIN; SET LOCAL statement_timeout = 50")
    with raises("57014", "statement timeout"):
        call(db, slow)
    db.run("ROLLBACK")
    assert_cured(db)


def test_a_timeout_at_any_moment_leaves_the_planner_as_it_was(db):
    plan, expected = db.plan(WALK), results(db)
    for milliseconds in range(1, 25):
        with raises("57014"):
            db.run(f"""BEGIN; SET LOCAL statement_timeout = {milliseconds};
                       SELECT count(query_advice) FROM (SELECT query_advice('{{"{WALK}"}}')
                                                        FROM generate_series(1, 9999)) s""")
        db.run("ROLLBACK")
        assert db.plan(WALK) == plan
    assert results(db) == expected


@both
def test_a_write_is_an_error(db, call):
    db.run("CREATE SEQUENCE s")
    function(db, "deletes", "DELETE FROM t")
    function(db, "creates", "CREATE TEMP TABLE u ()")
    for query in [
        "WITH gone AS (DELETE FROM t RETURNING id) TABLE gone",
        "WITH unread AS (DELETE FROM t) SELECT 1",
        "SELECT * FROM t FOR UPDATE",
        "SELECT * FROM (SELECT * FROM t FOR KEY SHARE) s",
        *(f"SELECT {it}" for it in ["deletes()", "creates()", "nextval('s')", "setval('s', 9)"]),
    ]:
        with pytest.raises(psycopg.Error) as caught:
            call(db, query)
        assert caught.value.sqlstate in ("25006", "0A000"), query
    with raises("25001"):
        call(db, "SELECT set_config('transaction_read_only', 'off', true), deletes()")
    assert db.value("SELECT count(*) FROM t WHERE xmax = 0") == 20000
    assert db.row("SELECT nextval('s'), to_regclass('u')") == (1, None)


@both
def test_what_a_read_only_transaction_allows_is_undone(db, user, call):
    heard = []
    db.connection.add_notify_handler(heard.append)
    db.run("CREATE TEMP TABLE scratch (n int); LISTEN channel; BEGIN; SET LOCAL work_mem = '5MB'")
    function(db, "scribble", "INSERT INTO scratch VALUES (1); LISTEN other")
    settings = "SELECT name, setting FROM pg_settings"
    before = db.rows(settings)
    for effect in [
        "scribble()",
        "set_config('application_name', 'left', false)",
        "pg_notify('channel', 'x')",
        "pg_advisory_xact_lock(1)",
        "set_config('work_mem', '9MB', false), set_config('search_path', '', true)",
        f"set_config('role', '{user}', false)",
    ]:
        call(db, f"SELECT {effect} FROM t LIMIT 1")
    with contextlib.suppress(psycopg.errors.FeatureNotSupported), db.connection.transaction():
        call(db, "WITH new AS (INSERT INTO scratch SELECT id FROM t RETURNING n) TABLE new")
    assert (db.rows(settings), db.value("SELECT current_user")) == (before, "postgres")
    assert db.rows("SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = %s", [db.pid]) == []
    db.run("INSERT INTO t VALUES (0); COMMIT")
    assert db.rows("TABLE scratch") == heard == []
    assert column(db, "SELECT pg_listening_channels()") == ["channel"]


def test_a_caught_error_leaves_the_transaction_writable(db):
    function(
        db,
        "catch",
        """BEGIN PERFORM query_locality('SELECT 1 / (id - 9000) FROM t');
           EXCEPTION WHEN division_by_zero THEN INSERT INTO t VALUES (0); END""",
    )
    db.run("BEGIN; SELECT catch(), catch()")
    assert locality(db, "TABLE t")[0]["rows_returned"] == 20002
    db.run("COMMIT")


@pytest.mark.parametrize("level", ["READ COMMITTED", "SERIALIZABLE"])
def test_a_read_only_transaction(db, level):
    expected = results(db)
    db.run(f"BEGIN ISOLATION LEVEL {level} READ ONLY")
    assert results(db) == expected
    assert db.value("SELECT pg_current_xact_id_if_assigned()") is None
    assert db.value("SHOW transaction_read_only") == "on"
    modes = f"SELECT mode FROM pg_locks WHERE pid = {db.pid} AND relation IS NOT NULL"
    assert set(column(db, modes)) == {"AccessShareLock"}


@both
@pytest.mark.parametrize("change", ["REINDEX INDEX i", "ALTER TABLE t ALTER secret TYPE int8"])
def test_an_old_snapshot_is_not_taken_for_a_missing_grant(cluster, database, db, call, change):
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    with cluster.connect(database) as other:
        other.run(change)
    # The advice is to measure the table, and then to index it.
    rows = 2 if call is advice else 1
    with contextlib.suppress(psycopg.errors.SerializationFailure):
        assert [it["finding"] for it in call(db, WALK)] == ["limit_walk"] * rows


@both
def test_resetting_read_only_leaves_no_rows_changed(db, call):
    # PostgreSQL 15 lets a RESET make any transaction writable.
    function(db, "deletes", "RESET transaction_read_only; DELETE FROM t")
    with contextlib.suppress(
        psycopg.errors.FeatureNotSupported, psycopg.errors.ReadOnlySqlTransaction
    ):
        call(db, "SELECT deletes()")
    assert db.value("SELECT count(*) FROM t") == 20000


def test_parallel_settings_lose_no_rows(db):
    force_parallel(db)
    assert "Gather" in db.plan("SELECT max(pad) FROM t")
    assert locality(db, "SELECT max(pad) FROM t")[0]["rows_examined"] == 20000


@both
def test_a_query_needs_its_grants(db, user, call):
    db.run(f"""CREATE SCHEMA closed; CREATE TABLE closed.u (); CREATE TABLE u ();
               GRANT SELECT ON closed.u TO {user}; GRANT SELECT (id, batch) ON t TO {user};
               SET ROLE {user}""")
    for query in ["TABLE u", "TABLE closed.u", "TABLE t", "SELECT id FROM t WHERE secret = 1"]:
        with raises("42501"):
            call(db, query)


def test_column_grants_are_enough_for_a_whole_scan(db, user):
    db.run("CREATE INDEX hidden ON t (secret); CREATE INDEX ranges ON t USING brin (secret)")
    db.run(f"GRANT SELECT (id, batch) ON t TO {user}; SET ROLE {user}")
    assert locality(db, "SELECT id FROM t WHERE batch = 18")[0]["rows_returned"] == 1000
    assert "secret" not in str(results(db))


def test_an_index_on_a_hidden_column_tells_nothing_of_it(db, user):
    db.run(f"""DROP INDEX i, b; CREATE INDEX part ON t (id) WHERE secret < -18000;
               CREATE INDEX pair ON t (batch, secret); GRANT SELECT (id, batch) ON t TO {user};
               SET ROLE {user}""")
    for query in [WALK, "SELECT max(id) FROM t WHERE batch = 3", "SELECT id FROM t WHERE id = 9"]:
        assert "secret" not in str(results(db, query))


@pytest.mark.parametrize("options", ["", "WITH (security_barrier)"])
def test_a_view_shows_nothing_of_its_table(db, user, options):
    db.run(f"""CREATE VIEW w {options} AS SELECT id, batch FROM t WHERE secret < -9;
               GRANT SELECT ON w TO {user}; SET ROLE {user}""")
    queries = [WALK.replace(" t ", " w "), "SELECT count(*) FROM w"]
    for query in queries:
        assert_hidden(db, query)
    db.run(f"RESET ROLE; GRANT SELECT (id, batch) ON t TO {user}; SET ROLE {user}")
    for query in queries:
        assert_hidden(db, query)
    db.run(f"RESET ROLE; GRANT SELECT ON t TO {user}; SET ROLE {user}")
    assert locality(db, queries[1])[0]["rows_returned"] == 19991


def test_a_view_that_hides_its_condition_in_an_index(db, user):
    db.run(f"""CREATE INDEX part ON t (id) WHERE secret < -18000;
               CREATE VIEW w AS SELECT id FROM t WHERE secret < -18000;
               GRANT SELECT ON w TO {user}; GRANT SELECT (id) ON t TO {user}; SET ROLE {user}""")
    assert_hidden(db, "SELECT id FROM w ORDER BY id LIMIT 5")


def test_a_join_on_a_hidden_column_does_not_tell_its_value(db, user):
    db.run(f"""CREATE TABLE vault AS SELECT 1 id, 1234 pin; ANALYZE vault;
               CREATE VIEW w AS SELECT (SELECT max(pad) FROM t WHERE t.id <= pin) FROM vault;
               GRANT SELECT ON t, w TO {user}; GRANT SELECT (id) ON vault TO {user};
               SET ROLE {user}""")
    assert "1234" not in str(results(db, "TABLE w"))


def test_row_security(db, user):
    db.run(f"""CREATE TABLE open AS SELECT 1 n; CREATE VIEW w AS TABLE t;
               ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (id % 2 = 0);
               GRANT SELECT ON t, w, open TO {user}; SET ROLE {user}""")
    for query in [WALK, "TABLE t", WALK.replace(" t ", " w ")]:
        assert_hidden(db, query)
    scans = locality(db, f"SELECT n, ARRAY({WALK}) FROM open")
    assert {it["relation"]: it["rows_returned"] for it in scans} == {"t": None, "open": 1}
    db.set(row_security="off")
    for call in [locality, advice]:
        with raises("42501", "row-level security"):
            call(db, WALK)
    db.run(f"RESET ROLE; RESET row_security; ALTER TABLE t OWNER TO {user}; SET ROLE {user}")
    assert_cured(db)
    db.run("ALTER TABLE t FORCE ROW LEVEL SECURITY")
    assert_hidden(db, WALK)


def test_the_pages_of_a_hidden_table_are_in_no_sum(db, user):
    db.run(f"""CREATE TABLE guarded AS TABLE t; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON guarded USING (id = 1); GRANT SELECT ON t, guarded TO {user};
               SET ROLE {user}""")
    alone = advice(db, WALK)[0]["pages_before"]
    first = "SELECT pages_before FROM query_advice(%s) WHERE step = 1"
    for queries in [[WALK, "TABLE guarded"], [f"({WALK}) UNION ALL SELECT id FROM guarded"]]:
        assert set(db.rows(first, [queries])) <= {(alone,)}


def test_partitions_go_by_the_table_that_is_named(db, user):
    db.run(f"""CREATE TABLE p (LIKE t INCLUDING INDEXES) PARTITION BY RANGE (id);
               CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (9000);
               CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p TABLE t; ANALYZE p;
               GRANT SELECT ON p TO {user}; SET ROLE {user}""")
    assert [(it["relation"], it["rows_returned"]) for it in locality(db, "TABLE p")] == [
        ("p", 20000)
    ]
    db.run(f"""RESET ROLE; ALTER TABLE p ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON p USING (secret % 2 = 0); SET ROLE {user}""")
    for query in [WALK.replace(" t ", " p "), "SELECT * FROM p WHERE id < 99"]:
        assert_hidden(db, query)


def test_the_query_of_a_definers_function_is_not_traced(db, user):
    db.run(f"""CREATE FUNCTION peek() RETURNS SETOF int STABLE SECURITY DEFINER LANGUAGE sql
               AS '{WALK}'; SET ROLE {user}""")
    assert results(db, "SELECT * FROM peek()") == ([], [])


@pytest.mark.parametrize("name", ['"Capital"', r'''"a ""b"" 'c' \d; %s é"''', '"select"'])
def test_the_ddl_for_odd_names_runs(db, name):
    odd, other = f"{name}.{name}", f'{name[:-1]} 2"'
    db.run(f"""CREATE SCHEMA {name}; ALTER TABLE t RENAME id TO {name};
               ALTER TABLE t RENAME batch TO {other}; ALTER TABLE t RENAME TO {name};
               ALTER TABLE {name} SET SCHEMA {name}""")
    query = f"SELECT * FROM {odd} WHERE {other} = 18 ORDER BY {name} LIMIT 5"
    assert_cured(db, query)
    steps = advice(db, query)
    db.set(standard_conforming_strings="off", search_path="")
    for step in steps:
        db.run(step["ddl"])
    assert advice(db, query) == []


@pytest.mark.parametrize("kind", ["text", "varchar", "citext", "mood"])
def test_the_values_in_a_partial_index_stay_values(db, kind):
    odd = '$v$it\'s \\ "{}"); DROP TABLE t; -- é$v$'
    if kind == "citext":
        require_extension(db, "citext")
    db.run(f"""CREATE TYPE mood AS ENUM ({odd}, 'new', 'done');
               ALTER TABLE t ALTER secret TYPE {kind}
                   USING CASE WHEN batch = 18 THEN {odd} ELSE 'done' END::{kind}; ANALYZE t""")
    query = f"SELECT * FROM t WHERE secret IN ({odd}, 'new') ORDER BY id LIMIT 5"
    steps = advice(db, query)
    assert steps or kind == "citext"
    db.set(standard_conforming_strings="off", search_path="")
    for step in steps:
        db.run(step["ddl"])
    db.run("RESET search_path")
    assert not steps or locality(db, query)[0]["rows_examined"] == 5


def test_names_in_a_query_go_by_the_callers_search_path(db):
    db.run("CREATE SCHEMA mine; CREATE TABLE mine.t AS SELECT 1 id; SET search_path = mine, public")
    assert locality(db, "TABLE t")[0]["rows_returned"] == 1
    db.run("CREATE TEMP TABLE t AS VALUES (1), (2)")
    assert locality(db, "TABLE t")[0]["rows_returned"] == 2


@both
def test_a_call_within_the_query_of_another(db, call):
    expected = call(db, WALK)
    for inner in [f"query_locality($q${WALK}$q$)", f"query_advice(ARRAY[$q${WALK}$q$])"]:
        assert call(db, f"SELECT * FROM {inner}") == []
        # The inner call runs while the outer scan is under way.
        nested = WALK.replace("SELECT id", f"SELECT id, (SELECT count(*) FROM {inner})", 1)
        found = call(db, nested)
        assert [it["finding"] for it in found] == [it["finding"] for it in expected]
        assert found[0].get("rows_examined") == expected[0].get("rows_examined")
    assert call(db, WALK) == expected


def test_endless_nesting_is_an_error(db):
    function(db, "again", "PERFORM query_locality('SELECT again()')")
    db.set(max_stack_depth="500kB")
    with raises("54001"):
        db.run("SELECT again()")
    assert_cured(db)


def test_a_plan_made_meanwhile_has_no_imagined_index(db):
    # The planner runs this function, each time that it plans the query.
    db.run(f"""CREATE FUNCTION late() RETURNS int IMMUTABLE LANGUAGE plpgsql
               AS $$ DECLARE n int; BEGIN EXECUTE '{WALK}' INTO n; RETURN n / 1000; END $$""")
    assert_cured(db, WALK.replace("18", "late()"))


def test_the_extensions_own_aggregates_in_a_query(db):
    (scan,), _ = results(db, "SELECT inversion_count(secret ORDER BY id) FROM t WHERE id % 2 = 0")
    assert (scan["rows_returned"], scan["rows_examined"]) == (10000, 20000)


def test_relations_that_are_not_plain_tables(db):
    require_extension(db, "file_fdw")
    db.run("""CREATE SERVER files FOREIGN DATA WRAPPER file_fdw; CREATE SEQUENCE s;
              CREATE FOREIGN TABLE f (n int) SERVER files OPTIONS (filename 'PG_VERSION');
              CREATE MATERIALIZED VIEW m AS TABLE t""")
    for source in ["f", "s", "m", "t TABLESAMPLE SYSTEM (50)", "t WHERE ctid < '(9,1)'"]:
        assert results(db, f"SELECT * FROM {source}")[1] == []
    assert results(db, "SELECT * FROM pg_proc WHERE prolang = 14 ORDER BY oid LIMIT 1")[1] == []


@pytest.mark.heavy
def test_on_a_standby():
    with Cluster() as cluster:
        with cluster.start().connect() as primary:
            primary.run(f"CREATE EXTENSION inversions; {TABLE}")
            primary.run("CREATE UNLOGGED TABLE unlogged AS TABLE t; CHECKPOINT")
        cluster.script("stop")
        cluster.script("run", "touch", str(cluster.data / "standby.signal"))
        cluster.script("start")
        with cluster.connect() as standby:
            assert standby.value("SELECT pg_is_in_recovery()")
            assert_cured(standby)
            for call in [locality, advice]:
                with raises("0A000", "during recovery"):
                    call(standby, "TABLE unlogged")
            assert standby.value("SHOW transaction_read_only") == "on"
