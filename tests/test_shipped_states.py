"""Serialised states that leave their query, and go to a database where OIDs differ."""

import random
import sys

import psycopg
import pytest
from conftest import create_database
from helpers import compile_library, raises, self_join

SETUP = """
CREATE TYPE mood AS ENUM ('low', 'fair', 'high'); CREATE COLLATION bytewise FROM "C";
CREATE FUNCTION relay_row(internal, oid, record) RETURNS internal AS '{library}' LANGUAGE c;
CREATE FUNCTION relay_state(internal, oid, oid, bytea) RETURNS internal AS '{library}' LANGUAGE c;
CREATE AGGREGATE ship(oid, record) (SFUNC = relay_row, STYPE = internal,
FINALFUNC = inversions_serialize);
CREATE AGGREGATE gather(oid, oid, bytea) (SFUNC = relay_state, STYPE = internal,
FINALFUNC = inversions_count)"""
SHIP = "SELECT ship('inversions_add_keyed'::regproc, (v, id)) FROM t GROUP BY id % 3"
GATHER = (
    "SELECT gather('inversions_deserialize'::regproc, 'inversions_combine'::regproc, s) "
    "FROM unnest(%s::bytea[]) s"
)


@pytest.fixture(scope="module")
def setup(cluster):
    return SETUP.format(library=compile_library(cluster, "relay"))


@pytest.fixture
def coordinator(cluster, db, setup):
    db.run(setup)
    with cluster.connect(create_database(cluster)) as session:
        session.run(setup)
        yield session


def ship(db, value, rows=1000):
    db.run(
        f"DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT id, {value} v "
        f"FROM generate_series(1, {rows}) id"
    )
    return [state for (state,) in db.rows(SHIP)]


@pytest.mark.parametrize(
    "value",
    [
        "random()",
        "time '12:00' + id * 7919 % 1000 * interval '1 minute'",
        "timestamp '1999-12-31' + id * 7919 % 1000 * interval '1 hour'",
        "md5(id::text) COLLATE bytewise",
        "nullif(id % 7, 3)::numeric",
        "(enum_range(NULL::mood))[id % 5]",
        "ARRAY[(enum_range(NULL::mood))[id % 4], 'low']",
    ],
)
def test_states_mean_the_same_elsewhere(db, coordinator, value):
    states = ship(db, value)
    expected = self_join(db, "t")
    assert coordinator.value("SELECT 'mood'::regtype::oid") != db.value(
        "SELECT 'mood'::regtype::oid"
    )
    assert coordinator.value(GATHER, [states]) == expected


@pytest.mark.parametrize("kind", ["time", "timestamp", "timestamptz"])
@pytest.mark.parametrize(
    ("aggregate", "final", "result"),
    [
        ("inversion_sketch_agg", "inversions_sketch", "inversion_sketch"),
        ("trend_test", "inversions_trend_test", "trend_test_result"),
    ],
)
def test_states_tell_the_kinds_of_time_apart(db, coordinator, kind, aggregate, final, result):
    """A final function that Citus calls is not told its aggregate's types."""
    coordinator.run(f"""
        CREATE FUNCTION untold(internal) RETURNS {result}
            AS '$libdir/inversions', '{final}' LANGUAGE c;
        DROP AGGREGATE gather(oid, oid, bytea);
        CREATE AGGREGATE gather(oid, oid, bytea) (SFUNC = relay_state, STYPE = internal,
            FINALFUNC = untold)""")
    states = ship(db, f"(timestamp '2026-01-01' + id * 7919 % 1000 * interval '1 minute')::{kind}")
    gathered = coordinator.value(f"SELECT ({GATHER})::text", [states])
    assert gathered == db.value(f"SELECT {aggregate}(v, id)::text FROM t")


def test_a_spilled_state_names_no_file(db, coordinator):
    db.set(work_mem="64kB")
    states = ship(db, "-id", 100000)
    assert coordinator.value(GATHER, [states]) == 100000 * 99999 // 2


def test_damaged_states_are_errors(db, coordinator):
    numbers, arrays = ship(db, "-id", 30), ship(db, "ARRAY[id::numeric]", 30)
    times = ship(db, "time '12:00'", 1)[0]
    short_time = times[:-20] + (7).to_bytes(4, sys.byteorder) + times[-15:]
    for states in [[b""], [numbers[0][:-1]], [numbers[0], arrays[0]], [short_time]]:
        with raises("22P03", "invalid partial state"):
            coordinator.run(GATHER, [states])
    rng, refused = random.Random(1), 0
    for _ in range(300):
        state = bytearray(arrays[0])
        state[rng.randrange(len(state))] = rng.randrange(256)
        try:
            assert 0 <= coordinator.value(GATHER, [[bytes(state)]]) <= 45
        except psycopg.Error as error:
            assert error.sqlstate is not None
            refused += 1
    assert refused > 100
