"""The diagnostics, as several roles and at each isolation level, against random DDL.

Beside them, one session measures the tables for the planner, and the readers plan with its figures.

One session changes the tables, and works out the right answers after each change. Every answer
that a reader gets must be that of a state which was current at some time during its transaction.
"""

import collections
import concurrent.futures
import itertools
import os
import random
import threading
import time

import psycopg
import pytest
from helpers import inversions

SECONDS = float(os.environ.get("STRESS_SECONDS", "10"))
SEED = int(os.environ.get("STRESS_SEED", "1"))

LEAVES = ["t", "p1", "p2"]
LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]

# A missing relation, a snapshot that is too old, and a deadlock.
CLEAR_ERRORS = {"42P01", "40001", "40P01"}

FILL = """INSERT INTO t (k, v) SELECT g * {n} % 701, g + {n} * 7 % (g + 1)
          FROM generate_series(1, 300 + {n} % 99) g;
          INSERT INTO p1 (k, v) SELECT k, v FROM t WHERE k < 350;
          INSERT INTO p2 (k, v) SELECT k, v FROM t WHERE k >= 350"""
SETUP = """
CREATE TABLE t (k int, v int) WITH (fillfactor = 20);
CREATE TABLE p (k int, v int) PARTITION BY RANGE (k);
CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (350) WITH (fillfactor = 20);
CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (350) TO (701) WITH (fillfactor = 20);
CREATE INDEX t_k ON t (k); CREATE INDEX p_k ON p (k); CREATE INDEX t_v ON t (v);
CREATE POLICY even ON t TO {user}_policy USING (k % 2 = 0);
CREATE POLICY even ON p TO {user}_policy USING (k % 2 = 0);
CREATE POLICY whole ON t TO {user} USING (true); CREATE POLICY whole ON p TO {user} USING (true);
ALTER TABLE t ENABLE ROW LEVEL SECURITY; ALTER TABLE p ENABLE ROW LEVEL SECURITY;
GRANT SELECT ON t, p TO {user}_policy; GRANT SELECT (k, v) ON t, p TO {user}"""

# Changes to the columns of `p` are made with `p2` attached, so that it can always come back.
ATTACH = "ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (350) TO (701)"
COLUMN_CHANGES = [
    "ALTER TABLE {table} ALTER v TYPE text",
    "ALTER TABLE {table} ALTER v TYPE int USING v::int",
    "ALTER TABLE {table} ALTER v TYPE numeric USING v::numeric",
    """ALTER TABLE {table} ADD w {type} DEFAULT '{n}'; ALTER TABLE {table} DROP v;
       ALTER TABLE {table} RENAME w TO v; GRANT SELECT (v) ON {table} TO {user}""",
    "ALTER TABLE {table} ADD extra text DEFAULT 'x'",
    "ALTER TABLE {table} DROP extra",
]
CHANGES = [
    *COLUMN_CHANGES,
    *["TRUNCATE t, p1, p2; " + FILL] * 3,
    "CREATE INDEX {table}_k ON {table} (k)",
    "CREATE INDEX {table}_k ON {table} (k)",
    "CREATE INDEX CONCURRENTLY t_k ON t (k)",
    "DROP INDEX {table}_k",
    "DROP INDEX CONCURRENTLY t_k",
    "REINDEX INDEX CONCURRENTLY t_k",
    "ALTER TABLE p DETACH PARTITION p2",
    "ALTER TABLE p DETACH PARTITION p2 CONCURRENTLY",
    ATTACH,
    "CREATE INDEX {table}_v ON {table} (v)",
    "CREATE INDEX {table}_v ON {table} USING brin (v, k) WITH (pages_per_range = 1)",
    "DROP INDEX {table}_v",
    "ANALYZE {table}",
    "SELECT locality_analyze('{table}')",
    "CLUSTER t USING t_k",
    "VACUUM {table}",
    "VACUUM FULL {leaf}",
    "ALTER TABLE {leaf} SET (autovacuum_enabled = off)",
]


def figures(rows):
    """What each function should say of these rows of a page, a key and a value."""
    values = [value for _, _, value in rows]
    tied = sum(n * (n - 1) // 2 for n in collections.Counter(values).values())
    untied = len(values) * (len(values) - 1) // 2 - tied
    score = round(1 - 2 * inversions(values) / untied, 9) if untied else None
    pages = [page for page, _, _ in sorted(rows, key=lambda row: row[1])]
    switches = sum(a != b for a, b in itertools.pairwise(pages))
    return {"table": (len(rows), score), "index": (len(rows), switches)}


def state(db):
    """The right answers, by leaf and by whether the policy applies."""
    answers = {}
    for leaf in LEAVES:
        rows = db.rows(f"SELECT (ctid::text::point)[0], k, v FROM {leaf} ORDER BY ctid")
        answers[leaf, False] = figures(rows)
        answers[leaf, True] = figures([row for row in rows if row[1] % 2 == 0])
    return answers


def change(db, user, states, stop):
    rng = random.Random(SEED)
    while not stop.is_set():
        template, table = rng.choice(CHANGES), rng.choice("tp")
        sql = template.format(
            table=table,
            leaf=rng.choice(LEAVES),
            type=rng.choice(["int", "text", "numeric"]),
            n=rng.randrange(1, 701),
            user=user,
        )
        try:
            if db.value("SELECT count(*) FROM pg_inherits WHERE inhdetachpending"):
                db.run("ALTER TABLE p DETACH PARTITION p2 FINALIZE")
            is_attached = db.value("SELECT relispartition FROM pg_class WHERE relname = 'p2'")
            if not is_attached and (template in COLUMN_CHANGES or "TRUNCATE" in template):
                db.run(ATTACH)
            # A table has room for only so many dropped columns.
            if " ADD " not in sql or db.value("SELECT max(relnatts) FROM pg_class") < 1200:
                db.run(sql)
        except psycopg.DatabaseError as error:
            # A concurrent build that loses a deadlock leaves an invalid index.
            is_clear = error.sqlstate and error.sqlstate[:2] in ("42", "40", "55", "2B")
            assert is_clear or "cannot cluster on invalid index" in str(error), error
        states.append(state(db))


def ask_about_queries(db, table, kind):
    # Even a policy that passes every row hides a query's figures.
    has_policy = db.connection.info.user != "postgres"
    if kind == "advice":
        queries = [f"SELECT v FROM {table} WHERE k < 30", f"SELECT max(k) FROM {table} WHERE k > 9"]
        queries += [f"SELECT k FROM {table} WHERE v IS NULL ORDER BY k LIMIT 1"]
        steps = db.rows("SELECT step, ddl FROM query_advice(%s)", [queries])
        assert all(step == at and ddl for at, (step, ddl) in enumerate(steps, 1))
        assert not (has_policy and steps)
        return []
    sql = "SELECT rows_returned FROM query_locality('SELECT v FROM t ORDER BY k')"
    rows = db.value(sql)
    assert (rows is None) == has_policy
    return [] if has_policy else [("t", "table", (rows,))]


def plan(db, rng, table):
    """Plans and runs queries whose costs the figures correct, and checks one against another."""
    db.run(f"SET LOCAL enable_seqscan = {rng.choice(['on', 'off'])}")
    rows = f"FROM {table} WHERE v > '{rng.randrange(400)}'"
    first, least, every = db.row(f"""SELECT ARRAY(SELECT k {rows} ORDER BY k LIMIT 3),
                                     (SELECT min(k) {rows}), ARRAY(SELECT k + 0 {rows})""")
    assert (first, least) == (sorted(every)[:3], min(every, default=None))
    db.run("EXECUTE walk; TABLE locality_stats")
    return []


def measure(db, stop):
    rng, outcomes = random.Random(SEED), collections.Counter()
    calls = ["analyze('{}')"] * 4 + ["analyze()", "forget('{}')"]
    while not stop.is_set():
        try:
            db.run(f"BEGIN ISOLATION LEVEL {rng.choice(LEVELS)}; SELECT")
            time.sleep(rng.choice([0, 0.002, 0.02]))
            db.run("SELECT locality_" + rng.choice(calls).format(rng.choice(["p", *LEAVES])))
            db.run(rng.choice(["COMMIT", "COMMIT", "ROLLBACK"]))
            outcomes["measurements"] += 1
        except psycopg.DatabaseError as error:
            assert error.sqlstate in CLEAR_ERRORS, error
            outcomes[error.sqlstate] += 1
            db.run("ROLLBACK")
    return [], outcomes


def ask(db, rng, has_policy):
    """Some leaves' names, the function that was called and what it said."""
    kinds = ["table", "index", "plot", "locality", "advice", "plan", "plan"]
    table, kind = rng.choice("tp"), rng.choice(kinds)
    if kind == "plan":
        return plan(db, rng, table)
    if kind in ("locality", "advice"):
        return ask_about_queries(db, table, kind)
    if kind == "plot":
        title = db.rows("SELECT sortedness_plot('t', 'v')")[0][0]
        return [("t", "table", (int(title.split()[3]),))]
    score = "round(score::numeric, 9)::float8"
    sql = f"rows_read, {score} FROM table_sortedness('{table}', '{{v}}')"
    if kind == "index":
        sql = f"row_count, page_switches FROM index_clustering('{table}_k')"
    return [(leaf, kind, tuple(rest)) for leaf, *rest in db.rows(f"SELECT relation, {sql}")]


def read(db, number, has_policy, states, stop):
    rng, answers, outcomes = random.Random(SEED + number), [], collections.Counter()
    db.run("PREPARE walk AS SELECT max(t.k) FROM t JOIN p USING (k) WHERE t.k < 40")
    while not stop.is_set():
        first = len(states) - 1
        try:
            db.run(f"BEGIN ISOLATION LEVEL {rng.choice(LEVELS)}; SELECT")
            time.sleep(rng.choice([0, 0, 0.002, 0.02]))
            said = ask(db, rng, has_policy)
            answers += [(first, len(states) + 1, has_policy, *found) for found in said]
            outcomes["answers"] += 1
        except psycopg.DatabaseError as error:
            assert error.sqlstate in CLEAR_ERRORS, error
            outcomes[error.sqlstate] += 1
        db.run("ROLLBACK")
    return answers, outcomes


@pytest.mark.heavy
def test_diagnostics_against_random_ddl(cluster, database, db, user):
    db.run(f"CREATE ROLE {user}_policy LOGIN; ALTER DATABASE {database} SET deadlock_timeout = 20")
    db.run(f"ALTER DATABASE {database} SET session_preload_libraries = inversions")
    db.run(f"{SETUP.format(user=user)}; {FILL.format(n=5)}; SET deadlock_timeout = 20")
    states, stop = [state(db)], threading.Event()
    readers = [cluster.connect(database, role) for role in ["postgres", user, f"{user}_policy"]]
    with concurrent.futures.ThreadPoolExecutor(5) as pool:
        tasks = [pool.submit(read, it, at, at == 2, states, stop) for at, it in enumerate(readers)]
        tasks += [pool.submit(measure, cluster.connect(database), stop)]
        writer = pool.submit(change, db, user, states, stop)
        concurrent.futures.wait([writer, *tasks], SECONDS, concurrent.futures.FIRST_EXCEPTION)
        stop.set()
    writer.result()
    total = collections.Counter()
    for answers, outcomes in (task.result() for task in tasks):
        total += outcomes
        for first, end, has_policy, leaf, kind, found in answers:
            right = [it[leaf, has_policy][kind][: len(found)] for it in states[first:end]]
            assert any(found == pytest.approx(it, abs=2e-9) for it in right), (leaf, kind, found)
    print(f"\n{total.total()} calls against {len(states)} changes: {dict(total)}")
    assert total["measurements"] and total["answers"] + total["measurements"] > total.total() / 2
