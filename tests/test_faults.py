"""Faults while each family of function spills.

After each, the SQLSTATE is right, no temp file is left and the same query gives the right answer.
The `database` fixture then checks the log for crashes and leak warnings.
"""

import threading
import time

import psycopg
import pytest
from helpers import analyze_as_few_groups, force_parallel, page_scans, raises

pytestmark = pytest.mark.heavy

ROWS = 40000

DASHBOARD = """SELECT sum(c) FROM (
    SELECT inversion_count({v} - k ORDER BY id) FILTER (WHERE k > 9) + count(*) + sum(id::numeric)
           + length(max(k::text)) + (sortedness(k::numeric, id)).runs c
    FROM t WHERE id::text <> '7' GROUP BY 'region ' || id % 5) g"""

# {v} is the value, which some tests replace by one that fails.
FAMILIES = {
    "count": "SELECT inversion_count({v}) FROM t",
    "ordered": "SELECT inversion_ratio({v} ORDER BY -id) FROM t",
    "keyed": "SELECT inversion_count({v}, k) FROM t",
    "paged in parallel": "SELECT inversion_count({v} ORDER BY k DESC) FROM t WHERE id > 0",
    "sampled rows": "SELECT approx_inversion_count({v}::text, 0.2, 0.1 ORDER BY k) FROM t",
    "dominance": "SELECT dominance_count({v}, k) FROM t",
    "estimate": "SELECT approx_inversion_count({v}, 0.2, 0.1) FROM t",
    "kendall": "SELECT kendall_tau({v}, k) FROM t",
    "sortedness": "SELECT sortedness({v}::numeric)::text FROM t",
    "text": "SELECT inversion_count({v}::text, k::text) FROM t",
    "hashed": "SELECT sum(c) FROM (SELECT inversion_count({v}, k) c FROM t GROUP BY id % 16) g",
    "window": (
        "SELECT sum(c) FROM (SELECT inversion_count({v}::text) OVER (ORDER BY id) c FROM t) w"
    ),
    "sketches": (
        "SELECT inversion_sketch_merge(s)::text "
        "FROM (SELECT inversion_sketch_agg({v}, id) s FROM t GROUP BY id / 400) parts"
    ),
    "trend": "SELECT trend_test({v}, id)::text FROM t",
    "spearman": "SELECT spearman_rho({v}, k) FROM t",
    "parallel": "SELECT inversion_count({v}, k) FROM t",
    "table": "SELECT sum(score) FROM table_sortedness('t')",
    "dashboard": DASHBOARD,
    "dashboard, sorted": DASHBOARD,
    "dashboard in parallel": DASHBOARD,
    "many groups": (
        "SELECT sum(c) FROM (SELECT inversion_count({v} ORDER BY k) + count(*) c FROM t "
        "GROUP BY (id % 3000)::text) g"
    ),
}
FAMILIES |= {f"{name}, by rows": FAMILIES[name] for name in ["count", "text", "hashed", "parallel"]}
AGGREGATES = [family for family in FAMILIES if family != "table"]
FAILING = f"(v + 0 / (id - {ROWS - 9}))"


class Family:
    def __init__(self, db, name, survived):
        self.db, self.name, self.survived = db, name, survived
        self.sql, self.failing = (FAMILIES[name].format(v=v) for v in ["v", FAILING])
        # An estimate depends on work_mem. Any other answer is taken from a run that does not spill.
        self.configure(db, work_mem="64kB" if name == "estimate" else "1GB")
        self.expected = db.value(self.sql)
        self.configure(db)
        start = time.monotonic()
        plan = db.analyze(self.sql)
        self.seconds = time.monotonic() - start
        assert plan["Temp Written Blocks"] > 0
        is_paged = name not in ["window", "table"] and "by rows" not in name
        assert bool(page_scans(plan)) == is_paged

    def configure(self, db, work_mem="64kB"):
        db.set(work_mem=work_mem, max_parallel_workers_per_gather=0, jit="off")
        is_sorted = self.name.endswith(", sorted")
        db.set(enable_sort=is_sorted, enable_hashagg=not is_sorted)
        db.set(**{"inversions.page_scan": "by rows" not in self.name})
        if "parallel" in self.name:
            force_parallel(db)
            db.set(parallel_leader_participation="off")

    def recovered(self, kind, wait=False):
        self.survived(kind, wait)
        assert self.db.value(self.sql) == self.expected

    def delays(self, count):
        """Moments spread over the query's run, so that every stage is hit."""
        return [self.seconds * (at + 0.5) / count for at in range(count)]

    def repeat_until_stopped(self, db):
        """Runs the query back to back, so that a signal is sure to land in it."""
        db.run(f"DO $$ BEGIN LOOP EXECUTE $q$ {self.sql} $q$; END LOOP; END $$")


@pytest.fixture
def family(db, survived, request):
    db.run(f"""CREATE TABLE t AS SELECT id, 1e6 * random() v, 1e6 * random() k
               FROM generate_series(1, {ROWS}) id""")
    analyze_as_few_groups(db)
    return Family(db, request.param, survived)


def over(names):
    return pytest.mark.parametrize("family", names, indirect=True)


def signal_when_running(admin, pid, function, delay):
    def send():
        running = (
            "SELECT state = 'active' AND query LIKE 'DO%%' FROM pg_stat_activity WHERE pid = %s"
        )
        while not admin.value(running, [pid]):
            time.sleep(0.001)
        time.sleep(delay)
        admin.run(f"SELECT {function}({pid})")

    thread = threading.Thread(target=send)
    thread.start()
    return thread


@over(FAMILIES)
def test_cancel_timeout_and_terminate(cluster, database, db, family):
    for delay in family.delays(8):
        with raises("57014", "statement timeout"), db.connection.transaction():
            db.run(f"SET LOCAL statement_timeout = {1 + round(1000 * delay)}")
            family.repeat_until_stopped(db)
        family.recovered("timeouts")
    with cluster.connect(database) as admin:
        for delay in family.delays(5):
            thread = signal_when_running(admin, db.pid, "pg_cancel_backend", delay)
            with raises("57014", "user request"):
                family.repeat_until_stopped(db)
            thread.join()
            family.recovered("cancels")
        for delay in family.delays(4):
            with cluster.connect(database) as victim:
                family.configure(victim)
                thread = signal_when_running(admin, victim.pid, "pg_terminate_backend", delay)
                with raises("57P01"):
                    family.repeat_until_stopped(victim)
                thread.join()
            family.recovered("terminations", wait=True)


@over(FAMILIES)
def test_temp_file_limit(db, family):
    limit, failures = 0, 0
    while True:
        try:
            with db.connection.transaction():
                db.run(f"SET LOCAL temp_file_limit = {limit}")
                assert db.value(family.sql) == family.expected
            break
        except psycopg.errors.ConfigurationLimitExceeded:
            family.recovered("temp file limits")
        limit, failures = limit + limit // 2 + 100, failures + 1
    assert failures >= 2


@over(AGGREGATES)
def test_errors_plain_caught_and_rolled_back(db, family):
    with raises("22012"):
        db.run(family.failing)
    family.recovered("errors in a worker" if "parallel" in family.name else "errors")

    db.run("BEGIN")
    for sql, limit, condition in [
        (family.failing, -1, "division_by_zero"),
        (family.sql, 150, "SQLSTATE '53400'"),
    ]:
        db.run(f"""DO $$ BEGIN SET LOCAL temp_file_limit = {limit}; EXECUTE $q$ {sql} $q$;
                   RAISE 'no error';
                   EXCEPTION WHEN {condition} THEN NULL; END $$""")
        family.recovered("caught errors")
    db.run("SAVEPOINT s")
    with raises("22012"):
        db.run(family.failing)
    db.run("ROLLBACK TO s")
    family.recovered("savepoint rollbacks")
    db.run("COMMIT")


@over([name for name in AGGREGATES if "parallel" not in name])
def test_cursors(cluster, database, db, family):
    # Without the outer sum, the first row comes back while states and files are still alive.
    sql = family.sql.replace("sum(c)", "c")
    first = db.rows(sql)[0]

    def open_cursor(session, options=""):
        session.run(f"DECLARE c CURSOR {options} FOR {sql}")
        assert session.row("FETCH c") == first

    for ending in ["ROLLBACK", "COMMIT", "CLOSE c; COMMIT"]:
        db.run("BEGIN")
        open_cursor(db)
        assert cluster.temp_files()
        db.run(ending)
        family.recovered("abandoned cursors")

    db.run("BEGIN; SAVEPOINT s")
    open_cursor(db)
    db.run("ROLLBACK TO s")
    family.recovered("savepoint rollbacks")

    # A cursor outlives a savepoint in which it began to spill, and fails alone in another.
    db.run(f"DECLARE kept CURSOR FOR {sql}; DECLARE bad CURSOR FOR {family.failing}")
    db.run("SAVEPOINT s; FETCH kept; ROLLBACK TO s")
    with raises("22012"):
        db.run("FETCH bad")
    db.run("ROLLBACK TO s")
    assert db.rows("FETCH ALL kept") == db.rows(sql)[1:]
    db.run("COMMIT")
    family.recovered("savepoint rollbacks")

    db.run("BEGIN")
    open_cursor(db, "WITH HOLD")
    db.run("COMMIT")
    assert db.rows("FETCH ALL c") == db.rows(sql)[1:]
    db.run("CLOSE c")
    family.recovered("held cursors")

    with cluster.connect(database) as gone:
        family.configure(gone)
        gone.run("BEGIN")
        open_cursor(gone)
    family.recovered("abandoned cursors", wait=True)


@over(AGGREGATES)
def test_rescans(db, family):
    db.set(enable_material="off", enable_memoize="off")
    # A hashed aggregate finalises the same states again, unless a parameter makes it start over.
    for inner in [family.sql, FAMILIES[family.name].format(v="(v + 0 * n)")]:
        sql = (
            f"SELECT x FROM generate_series(1, 3) n LEFT JOIN LATERAL ({inner} OFFSET 0) i(x) "
            "ON true"
        )
        assert db.rows(sql) == [(family.expected,)] * 3
        family.recovered("rescans")


def test_an_error_from_a_comparison_function(db, survived):
    db.set(work_mem="64kB")
    for call in [
        "inversion_count((g / 9000, point(g, g)))",
        "inversion_count((0, point(g, g))) OVER (ROWS 9 PRECEDING)",
    ]:
        with raises("42883", "point"):
            db.run(f"SELECT {call} FROM generate_series(1, 20000) g")
        survived("errors")


@over(FAMILIES)
def test_a_memory_cap(cluster, database, db, family):
    db.run(f"INSERT INTO t SELECT id + n * {ROWS}, k + n, v FROM t, generate_series(1, 3) n")
    family.configure(db, work_mem="1GB")
    failures, expected = 0, db.value(family.sql)
    for spare_kb in [0, 300, 1000, 2000, 3500, 6000, 10000, 20000]:
        with cluster.connect(database) as capped:
            family.configure(capped, work_mem="1GB")
            capped.set(max_parallel_workers_per_gather=0)
            # Fills the caches, so that what runs out is the query's own memory.
            capped.run("LOAD 'inversions'; EXPLAIN " + family.sql)
            limit = capped.memory("VmData") + 1024 * spare_kb
            cluster.script("run", "prlimit", f"--pid={capped.pid}", f"--data={limit}:")
            try:
                assert capped.value(family.sql) == expected
                break
            except psycopg.errors.OutOfMemory:
                failures += 1
            cluster.script("run", "prlimit", f"--pid={capped.pid}", "--data=unlimited:")
            assert capped.value(family.sql) == expected
            family.survived("allocation failures")
    assert failures >= 2


def test_a_memory_cap_on_a_sliding_frame(cluster, db, survived):
    sql = """SELECT max(c) FROM (SELECT inversion_count(-g) OVER (ROWS 999999 PRECEDING) c
                                 FROM (SELECT generate_series(1, 400000) g) t) w"""
    db.set(work_mem="64kB")
    cluster.script(
        "run", "prlimit", f"--pid={db.pid}", f"--data={db.memory('VmData') + (1 << 20)}:"
    )
    for _ in range(3):
        with raises("53200"):
            db.run(sql)
        survived("allocation failures")
    cluster.script("run", "prlimit", f"--pid={db.pid}", "--data=unlimited:")
    assert db.value(sql) == 400000 * 399999 // 2
