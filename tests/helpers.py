"""Oracles that share no code with the extension, and ways to steer and check plans."""

import bisect
import contextlib
import itertools
import subprocess

import psycopg
import pytest

from harness import ROOT, pg_config


def self_join(db, table, value="v", key="id"):
    """The inversions of `value` in the order of `key`, by their definition."""
    rows = f"(SELECT {value} AS v, {key} AS k FROM {table})"
    return db.value(f"SELECT count(*) FROM {rows} a, {rows} b WHERE a.k < b.k AND a.v > b.v")


def inversions(values):
    """For lists too long for the self-join: those within each half, and those across."""
    if len(values) < 8:
        return sum(a > b for a, b in itertools.combinations(values, 2))
    left, right = values[: len(values) // 2], values[len(values) // 2 :]
    ordered = sorted(right)
    across = sum(bisect.bisect_left(ordered, value) for value in left)
    return inversions(left) + inversions(right) + across


def column(db, sql):
    return [value for (value,) in db.rows(sql)]


def create_without_spare_pages(db, table, select, options=""):
    """From PostgreSQL 16 on, a bulk load leaves up to 63 empty pages at a table's end."""
    db.run(f"CREATE TABLE {table} {options} AS {select} WITH NO DATA")
    db.run(f"INSERT INTO {table} {select}")


@contextlib.contextmanager
def raises(sqlstate, *words):
    """Expects an error with this SQLSTATE whose message or hint has these words."""
    with pytest.raises(psycopg.Error) as caught:
        yield caught
    assert caught.value.sqlstate == sqlstate, caught.value
    for word in words:
        assert word in str(caught.value)


def force_parallel(db, workers=2):
    db.set(
        max_parallel_workers_per_gather=workers,
        parallel_setup_cost=0,
        parallel_tuple_cost=0,
        min_parallel_table_scan_size=0,
    )


def require_icu(db):
    if not db.value("SELECT count(*) FROM pg_collation WHERE collname = 'und-x-icu'"):
        pytest.skip("this server has no ICU")


def create_nondeterministic_collation(db):
    """Creates the case-blind collation `blind`, or skips the test on a server without ICU."""
    require_icu(db)
    db.run(
        "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
    )


def require_extension(db, name):
    if not db.value("SELECT count(*) FROM pg_available_extensions WHERE name = %s", [name]):
        pytest.skip(f"this server has no {name}")
    db.run(f"CREATE EXTENSION {name}")


def compile_library(cluster, name):
    """Builds a C file of this folder for the server, and returns the library's path."""
    library, source = cluster.directory / f"{name}.so", ROOT / f"tests/{name}.c"
    include = pg_config("--includedir-server")
    subprocess.run(["cc", "-shared", "-fPIC", "-I", include, "-o", library, source], check=True)
    library.chmod(0o755)
    return library


def nodes(plan):
    yield plan
    for below in plan.get("Plans", []):
        yield from nodes(below)


def page_scans(plan):
    return [it for it in nodes(plan) if it.get("Custom Plan Provider") == "InversionsPageScan"]


def analyze_as_few_groups(db):
    """Tells the planner that each column has two values, so that it takes the page scan for any
    number of groups."""
    db.run("""DO $$ DECLARE it record; BEGIN
              FOR it IN SELECT attrelid::regclass, attname FROM pg_attribute
                        JOIN pg_class c ON c.oid = attrelid
                        WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')
                          AND attnum > 0 AND NOT attisdropped LOOP
                  EXECUTE format('ALTER TABLE ONLY %s ALTER %I
                                  SET (n_distinct = 2, n_distinct_inherited = 2)',
                                 it.attrelid, it.attname);
              END LOOP;
              FOR it IN SELECT oid::regclass FROM pg_class WHERE NOT relispartition
                        AND relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') LOOP
                  EXECUTE format('ANALYZE %s', it.oid);
              END LOOP; END $$""")
