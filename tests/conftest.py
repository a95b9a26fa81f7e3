"""One real server for the whole run, and a fresh database for each test."""

import collections
import itertools
import os
import re
import subprocess
import time

import pytest
from jobs import JOBS, MEASURE, flush

from harness import ROOT, Cluster

TROUBLE = re.compile(
    r"terminated by signal|exit code [2-9]|PANIC|TRAP|leak|not closed|VALGRIND|XX000"
)
NAMES = (f"test_{n}" for n in itertools.count())
FAULTS = collections.Counter()


def under_valgrind(cluster):
    wrapper = cluster.directory / "valgrind"
    suppressions = cluster.directory / "valgrind.supp"
    suppressions.write_text((ROOT / "tests/valgrind.supp").read_text())
    options = f"-q --error-markers=VALGRIND,END --suppressions={suppressions} --num-callers=30"
    wrapper.write_text(
        f'#!/bin/sh\nexec valgrind {options} {cluster.directory}/bin/postgres "$@"\n'
    )
    wrapper.chmod(0o755)
    return ["-p", str(wrapper)]


@pytest.fixture(scope="session")
def cluster():
    with Cluster() as cluster:
        options = under_valgrind(cluster) if os.environ.get("UNDER_VALGRIND") else []
        settings = [
            "log_line_prefix=%e:",
            "log_min_error_statement=panic",
            "statement_timeout=5min",
        ]
        cluster.start("-o", " ".join(f"-c {setting}" for setting in settings), *options)
        with cluster.connect("template1") as template:
            template.run("CREATE EXTENSION inversions")
        yield cluster


def create_database(cluster, options=""):
    name = next(NAMES)
    with cluster.connect() as admin:
        admin.run(f"CREATE DATABASE {name} {options}")
    return name


@pytest.fixture
def database(cluster):
    """The name of a database that has the extension. Checks that the test leaves no trace."""
    logged = len(cluster.log())
    name = create_database(cluster)
    yield name
    with cluster.connect() as admin:
        admin.run(f"DROP DATABASE {name} WITH (FORCE)")
    log = cluster.log()[logged:]
    assert not (found := TROUBLE.search(log)), log[max(found.start() - 200, 0) :][:4000]
    assert not cluster.temp_files()


@pytest.fixture
def db(cluster, database):
    """A session with the library loaded and, unless a test asks, no parallel plans."""
    with cluster.connect(database) as session:
        session.run("LOAD 'inversions'; SELECT setseed(0.5)")
        session.set(max_parallel_workers_per_gather=0, jit="off")
        yield session


@pytest.fixture
def user(db):
    """The name of a role that has no privileges."""
    name = next(NAMES)
    db.run(f"CREATE ROLE {name} LOGIN")
    return name


@pytest.fixture
def jobs(db):
    flush(db, JOBS)


@pytest.fixture
def measured(db, jobs):
    db.run(MEASURE)


@pytest.fixture
def connect(cluster, database, db):
    """Opens another session, which has the library preloaded."""
    db.run(f"ALTER DATABASE {database} SET session_preload_libraries = inversions")
    return lambda user="postgres": cluster.connect(database, user)


@pytest.fixture(scope="session")
def flights(cluster):
    """A session on the real flights data."""
    subprocess.run([ROOT / "scripts/setup.sh", "flights"], check=True)
    name = create_database(cluster)
    rows = (ROOT / "target/flights/flights.csv").read_text()
    cluster.psql("-d", name, "-f", "examples/demo/load_flights.sql", stdin=rows)
    with cluster.connect(name) as session:
        yield session


@pytest.fixture(scope="session")
def demo_template(cluster):
    """The name of a database with the demo's tables, to copy."""
    name = create_database(cluster)
    cluster.psql("-d", name, "-f", "examples/demo/data.sql")
    return name


@pytest.fixture
def demo(cluster, demo_template):
    name = create_database(cluster, f"TEMPLATE {demo_template}")
    yield name
    cluster.psql("-c", f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def survived(cluster):
    """Call it after each fault, with its kind. It checks for leftovers and counts the fault."""

    def check(kind, wait=False):
        # A terminated backend cleans up after its client has heard of it.
        deadline = time.monotonic() + 60
        while wait and cluster.temp_files() and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not cluster.temp_files()
        FAULTS[kind] += 1

    return check


def pytest_terminal_summary(terminalreporter):
    if FAULTS:
        kinds = ", ".join(f"{count} {kind}" for kind, count in FAULTS.most_common())
        terminalreporter.write_line(f"{FAULTS.total()} faults injected and survived: {kinds}")
