"""Eight pgbench clients run mixed queries with checked answers, and are cancelled at random."""

import os
import re
import statistics
import subprocess
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.heavy

SECONDS = int(os.environ.get("SOAK_SECONDS", "30"))
CLIENTS = 8

QUERIES = [
    "SELECT inversion_count(v ORDER BY id) FROM t",
    "SELECT inversion_count(v::text, k) FROM t WHERE id < 5000",
    "SELECT approx_inversion_count(v, 0.3, 0.3) FROM t",
    "SELECT dominance_count(v, k) FROM t",
    "SELECT kendall_test(v, k)::text FROM big",
    "SELECT sortedness(v::numeric)::text FROM t WHERE id < 5000",
    "SELECT sum(c) FROM (SELECT inversion_count(v, k) c FROM t GROUP BY id % 50) g",
    "SELECT sum(c) FROM (SELECT inversion_count(v::text) OVER (ROWS 99 PRECEDING) c FROM t "
    "WHERE id < 5000) w",
    "SELECT sum(c) FROM (SELECT inversion_count(v - k ORDER BY id) FILTER (WHERE k > 9) + avg(v) "
    "+ length(max(k::text)) c FROM t WHERE v::text <> '7' GROUP BY (id > 5000)::text) g",
    "SELECT score FROM table_sortedness('t', '{v}')",
    "SELECT ratio FROM index_clustering('t_pkey')",
]

# pgbench gives up at any error, so a cancel has to be caught in the server. A client that is to
# be cancelled says so with an advisory lock, and then repeats its query until the cancel comes.
SETUP = """
CREATE TABLE t AS SELECT id, (1e6 * random())::int v, (1e6 * random())::int k
FROM generate_series(1, 20000) id;
ALTER TABLE t ADD PRIMARY KEY (id);
CREATE TABLE big WITH (parallel_workers = 2) AS SELECT v + n v, k FROM t, generate_series(1, 3) n;
ANALYZE;
CREATE TABLE answers (n int, query text, answer text);
CREATE SEQUENCE checked; CREATE SEQUENCE cancelled; CREATE SEQUENCE tickets;
CREATE FUNCTION try(which int, doomed bool) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    wanted answers;
    got text;
BEGIN
    SELECT * INTO wanted FROM answers WHERE n = which;
    IF doomed THEN PERFORM pg_advisory_xact_lock(nextval('tickets')); END IF;
    LOOP
        EXECUTE wanted.query INTO got;
        IF got IS DISTINCT FROM wanted.answer THEN RAISE 'wrong answer % to %', got,
        wanted.query; END IF;
        PERFORM nextval('checked');
        EXIT WHEN NOT doomed;
    END LOOP;
EXCEPTION WHEN query_canceled THEN
    PERFORM nextval('cancelled');
END $$"""

SCRIPT = f"""\\set which random(0, {len(QUERIES) - 1})
\\set luck random(1, 5)
SELECT try(:which, :luck = 1);
"""


def private_kb(pid):
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def test_soak(cluster, database, db, tmp_path):
    db.run(SETUP)
    db.set(work_mem="64kB")
    for n, query in enumerate(QUERIES):
        db.run(f"INSERT INTO answers SELECT %s, %s, ({query.replace('%', '%%')})::text", [n, query])
    db.run(
        f"ALTER DATABASE {database} SET work_mem = '64kB'; "
        f"ALTER DATABASE {database} SET parallel_setup_cost = 0"
    )
    (tmp_path / "script").write_text(SCRIPT)
    options = f"-n -c {CLIENTS} -T {SECONDS} --random-seed=1 -f {tmp_path / 'script'} {database}"
    pgbench = subprocess.Popen(
        cluster.client("pgbench", *options.split()), stdout=subprocess.DEVNULL
    )

    start, used_tickets, memory = time.monotonic(), set(), []
    clients = """SELECT pid FROM pg_stat_activity
                 WHERE application_name = 'pgbench' AND backend_type = 'client backend'"""
    while pgbench.poll() is None:
        time.sleep(0.05)
        for ticket, pid in db.rows("SELECT objid, pid FROM pg_locks WHERE locktype = 'advisory'"):
            if ticket not in used_tickets:
                used_tickets.add(ticket)
                db.run("SELECT pg_cancel_backend(%s)", [pid])
        if SECONDS / 3 < time.monotonic() - start < SECONDS - 2:
            memory.append(statistics.mean(private_kb(pid) for (pid,) in db.rows(clients)))

    checked, cancelled = db.row("SELECT c.last_value, x.last_value FROM checked c, cancelled x")
    early, late = (
        statistics.median(memory[: len(memory) // 4]),
        statistics.median(memory[-len(memory) // 4 :]),
    )
    print(
        f"\n{SECONDS} s: {checked} answers checked, {cancelled} cancels, "
        f"{early:.0f} then {late:.0f} kB a backend"
    )
    assert pgbench.returncode == 0
    assert cancelled == len(used_tickets) > 10 and checked > 100
    assert late - early < 1024
