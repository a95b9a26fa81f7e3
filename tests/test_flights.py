"""Real data, with answers from SciPy."""

import pytest
from helpers import column, inversions

pytestmark = pytest.mark.heavy

COUNTS = {
    "month * 100 + day": 19006160160,
    "time_hour": 19011686441,
    "dep_delay": 25228213839,
    'tailnum COLLATE "C"': 28138815421,
}


@pytest.fixture(params=["64kB", "1GB"])
def db(flights, request):
    flights.set(work_mem=request.param)
    return flights


@pytest.mark.parametrize("value", COUNTS)
@pytest.mark.parametrize("rewrite", ["on", "off"])
def test_counts(db, value, rewrite):
    db.run(f"LOAD 'inversions'; SET inversions.rewrite_order_by = {rewrite}")
    assert db.value(f"SELECT inversion_count({value} ORDER BY id) FROM flights") == COUNTS[value]


@pytest.mark.parametrize("value", COUNTS)
def test_estimates(db, value):
    found = db.value(f"SELECT approx_inversion_count({value} ORDER BY id) FROM flights")
    assert found == pytest.approx(COUNTS[value], rel=0.01)
    found, line = db.with_method(
        f"SELECT approx_inversion_count({value}, id, 0.1, 0.01) FROM flights"
    )
    assert found == pytest.approx(COUNTS[value], rel=0.1)
    # The dates and hours are so nearly two runs that counting them can cost less.
    assert "sampling" in line or value in ("month * 100 + day", "time_hour")


def test_kendall(db):
    tau = db.value("SELECT kendall_tau(dep_delay, arr_delay) FROM flights")
    assert tau == pytest.approx(0.4722554643083137, rel=1e-14)


def test_sortedness(db):
    (found,) = db.records("SELECT (sortedness(month * 100 + day, id)).* FROM flights")
    assert (found["runs"], found["misplaced_rows"], found["max_displacement"]) == (2, 84292, 225480)


def test_the_oracle_for_long_lists(flights):
    days = column(flights, "SELECT month * 100 + day FROM flights ORDER BY id")
    assert inversions(days) == COUNTS["month * 100 + day"]
