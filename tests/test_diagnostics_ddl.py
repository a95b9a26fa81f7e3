"""The diagnostics beside other sessions' DDL, and beside other extensions."""

import concurrent.futures
import time

import pytest
from helpers import column, compile_library, raises

CALLS = ["table_sortedness('m', '{v}')", "sortedness_plot('m', 'v')", "index_clustering('i')"]


def behind(cluster, database, db, change, sql):
    """The rows of `sql`, which waits for another session to commit `change`."""
    with cluster.connect(database) as other, concurrent.futures.ThreadPoolExecutor() as pool:
        other.run(f"BEGIN; {change}")
        found = pool.submit(db.rows, sql)
        waiting = "SELECT count(*) FROM pg_locks WHERE pid = %s AND NOT granted"
        while not found.done() and not other.value(waiting, [db.pid]):
            time.sleep(0.005)
        other.run("COMMIT")
        return found.result()


@pytest.mark.parametrize("call", CALLS[:2])
@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
@pytest.mark.parametrize("columns", ["g::text v, g w", "g v, lpad(g::text, 4, '0') w"])
def test_a_column_changes_type_during_the_wait(cluster, database, db, call, isolation, columns):
    db.run(f"CREATE TABLE m AS SELECT {columns} FROM generate_series(1, 1000) g")
    db.run(f"BEGIN ISOLATION LEVEL {isolation}")
    change = "ALTER TABLE m DROP v; ALTER TABLE m RENAME w TO v"
    found = behind(cluster, database, db, change, f"SELECT * FROM {call}")
    db.run("COMMIT")
    assert found == db.rows(f"SELECT * FROM {call}")
    assert db.value(f"SELECT score FROM {CALLS[0]}") == 1


REWRITES = [
    "ALTER TABLE m ALTER w TYPE int USING w + 1",
    "TRUNCATE m; INSERT INTO m VALUES (2), (1)",
]


@pytest.mark.parametrize("change", [*REWRITES, "CLUSTER m USING i"])
@pytest.mark.parametrize("call", CALLS)
def test_a_table_is_rewritten_during_the_wait(cluster, database, db, call, change):
    db.run("CREATE TABLE m AS SELECT -generate_series(1, 1000) v, 0 w; CREATE INDEX i ON m (v)")
    sql = f"SELECT * FROM {call}"
    assert behind(cluster, database, db, change, sql) == db.rows(sql)
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    if change in REWRITES:
        with raises("40001", "rewritten", "Retry"):
            behind(cluster, database, db, change, sql)
    else:
        assert behind(cluster, database, db, change, sql) == db.rows(sql)


def test_an_index_newer_than_the_snapshot(cluster, database, db):
    db.run("CREATE TABLE m AS SELECT g % 226 v FROM generate_series(1, 2260) g")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    with cluster.connect(database) as other:
        other.run("CREATE INDEX i ON m (v)")
        assert db.row(f"SELECT row_count, page_switches FROM {CALLS[2]}") == (2260, 2259)
        # This index lists some rows under keys that the snapshot does not see.
        other.run("CREATE TABLE hot WITH (fillfactor = 10) AS TABLE m")
        other.run("UPDATE hot SET v = -v; CREATE INDEX late ON hot (v)")
        assert other.value("SELECT row_count FROM index_clustering('late')") == 2260
    with raises("40001", "public.late was built"):
        db.run("SELECT index_clustering('late')")


def test_a_child_leaves_during_the_wait(cluster, database, db):
    db.run("""CREATE TABLE m (v text); CREATE TABLE child () INHERITS (m);
              INSERT INTO child VALUES ('1'), ('2')""")
    change = "ALTER TABLE child NO INHERIT m; ALTER TABLE child ALTER v TYPE int USING v::int"
    assert behind(cluster, database, db, change, f"SELECT relation FROM {CALLS[0]}") == [("m",)]


def test_a_policy_cannot_change_the_table_under_the_scan(db, user):
    db.run(f"""CREATE TABLE m AS SELECT generate_series(1, 9) v; CREATE INDEX i ON m (v);
               CREATE FUNCTION meddle() RETURNS bool LANGUAGE plpgsql
               AS 'BEGIN TRUNCATE m; RETURN true; END';
               CREATE POLICY p ON m USING (meddle());
               ALTER TABLE m OWNER TO {user}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
               SET ROLE {user}""")
    for call in CALLS:
        with raises("55006"):
            db.run(f"SELECT {call}")


def test_invalid_indexes_are_skipped_with_a_warning(db):
    db.run("CREATE TABLE m AS SELECT 1 v FROM generate_series(1, 2)")
    with raises("23505"):
        db.run("CREATE UNIQUE INDEX CONCURRENTLY i ON m (v)")
    db.run("""CREATE TABLE p (v int) PARTITION BY LIST (v);
              ALTER TABLE p ATTACH PARTITION m DEFAULT;
              CREATE INDEX whole ON ONLY p (v)""")
    assert db.rows(f"SELECT {CALLS[2]}") == db.rows("SELECT index_clustering('whole')") == []
    assert db.notices == [
        "skipping public.i, which is not valid: REINDEX or drop it",
        "public.whole is not valid: some partitions have no such index",
    ]


def test_an_unpopulated_materialized_view(db):
    db.run("CREATE MATERIALIZED VIEW m AS SELECT 1 v WITH NO DATA; CREATE INDEX i ON m (v)")
    for call in CALLS:
        with raises("55000", "REFRESH"):
            db.run(f"SELECT {call}")


def test_executor_hooks_never_get_an_empty_list_of_parameters(cluster, db, user):
    db.run(f"""CREATE TABLE m AS SELECT generate_series(1, 9) v; CREATE INDEX i ON m (v);
               ALTER TABLE m ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON m USING (v > 4);
               GRANT SELECT ON m TO {user}; LOAD '{compile_library(cluster, "hooks")}'""")
    for role, rows in [("NONE", 9), (user, 5)]:
        db.run(f"SET ROLE {role}")
        assert db.value(f"SELECT rows_read FROM {CALLS[0]}") == rows
        assert f"{rows} rows" in column(db, f"SELECT {CALLS[1]}")[0]
        assert db.value(f"SELECT row_count FROM {CALLS[2]}") == rows


def test_a_table_whose_rows_are_in_shards_is_refused(db):
    """Citus lists such tables in this catalog, and leaves stale rows in their files."""
    db.run("""CREATE TABLE m AS SELECT 1 v; CREATE INDEX i ON m (v); CREATE TABLE shard AS TABLE m;
              SET allow_system_table_mods = on;
              CREATE TABLE pg_catalog.pg_dist_partition AS SELECT 'm'::regclass logicalrelid""")
    for call in CALLS:
        with raises("42809", "Citus", "run_command_on_shards"):
            db.run(f"SELECT {call}")
    assert db.value("SELECT rows_read FROM table_sortedness('shard')") == 1
