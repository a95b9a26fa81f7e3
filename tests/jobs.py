"""A table whose slow query the planner's figures cure, and ways to see whether they are in use."""

import time

from helpers import column

from harness.corpus import buffers

ROWS = "SELECT g id, g / 2000 batch, repeat('x', 120) pad FROM generate_series({}, {}) g"
JOBS = f"""CREATE TABLE jobs AS {ROWS.format(1, 60_000)};
           CREATE INDEX by_id ON jobs (id); CREATE INDEX by_batch ON jobs (batch); ANALYZE jobs"""
PARTITIONED = f"""
    CREATE TABLE jobs (id int, batch int, pad text) PARTITION BY HASH (id);
    CREATE TABLE jobs_0 PARTITION OF jobs FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE jobs_1 (pad text, batch int, id int);
    ALTER TABLE jobs ATTACH PARTITION jobs_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO jobs {ROWS.format(1, 60_000)};
    CREATE INDEX by_id ON jobs (id); CREATE INDEX by_batch ON jobs (batch); ANALYZE jobs"""
MEASURE = "SELECT locality_analyze('jobs')"

# The planner takes a batch to be spread along by_id, and this one lies at its far end.
WALK = "SELECT * FROM jobs WHERE batch = 28 ORDER BY id LIMIT 20"

USED = "inversions: the planner used the measured locality of "


def pages(db, query):
    return buffers(db.analyze(query))


def explain(db, query):
    return column(db, f"EXPLAIN {query}")


def used(db, query=WALK):
    """The indexes whose figures the planner says that it used."""
    db.set(client_min_messages="debug1")
    db.notices.clear()
    explain(db, query)
    db.set(client_min_messages="notice")
    return {it.removeprefix(USED).split(".")[-1] for it in db.notices if it.startswith(USED)}


def is_cured(db, query=WALK):
    return pages(db, query) < 150


def is_left_alone(db, query=WALK):
    with_figures = explain(db, query)
    db.run("SET inversions.use_locality = off")
    without = explain(db, query)
    db.run("RESET inversions.use_locality")
    return with_figures == without


def staleness(db):
    return dict(db.rows("SELECT index::text, is_stale FROM locality_stats"))


def stored(db):
    return db.value("SELECT count(*) FROM inversions_locality_rows()")


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def flush(db, sql):
    """Runs this, and has the cumulative statistics count it."""
    db.run(sql)
    db.run("SELECT pg_stat_force_next_flush()")
