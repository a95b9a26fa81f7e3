"""trend_test, roc_auc, spearman_rho and a rolling kendall_tau, against SciPy and brute force."""

import math
import random

import numpy as np
import pytest
from helpers import force_parallel, raises
from scipy import stats

LINE = ["slope", "intercept", "slope_low", "slope_high"]


def trend(db, values, times):
    sql = "SELECT (trend_test(v, t)).* FROM unnest(%s::float8[], %s::float8[]) u (v, t)"
    return db.records(sql, [[float(it) for it in column] for column in (values, times)])[0]


def test_known_answers(db):
    expected = [8, 16, 1.8848425873126298, 0.05945109331155363, 0.8166666666666667, -1.175, 0, 1.25]
    assert [*trend(db, [3, 0, 1, 1, 2, 5, 6, 5], range(1, 9)).values()] == pytest.approx(expected)
    found = trend(db, [2, 4, 5, 9, 30, 12], [1, 2, 2, 5, 6, 10])
    assert [found[it] for it in LINE] == pytest.approx([41 / 24, 49 / 48, 0.6, 6.5], rel=1e-14)
    scores = "unnest('{.9,.4,.4,.4,.1,.7,.2}'::numeric[]) WITH ORDINALITY u (v, n)"
    assert db.value(f"SELECT roc_auc(n < 4, v) FROM {scores}") == 0.75
    sql = "SELECT spearman_rho(x, y) FROM unnest(ARRAY[1,1,2,3,5,5], ARRAY[4,2,2,7,9,8]) u (x, y)"
    assert db.value(sql) == pytest.approx(0.8508410434878082, rel=1e-15)


SHAPES = {
    "noisy": lambda rng, at: (at + 500 * rng.random(), at),
    "ties and repeated times": lambda rng, at: (rng.randrange(5) + at // 400, at // 7),
    "collinear": lambda rng, at: (at, 3 * at),
    "nearly collinear": lambda rng, at: (0.1 * at + 0.3, 1.7e9 + at),
    "no trend": lambda rng, at: (at % 5, at),
    "mostly constant": lambda rng, at: (rng.random() < 0.1, at),
    "heavy tails": lambda rng, at: (math.exp(30 * rng.random()), rng.random()),
}


@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_line_is_scipys(db, shape, work_mem):
    rng = random.Random(1)
    values, times = np.array([SHAPES[shape](rng, at) for at in range(2500)], float).T
    db.set(work_mem=work_mem)
    found, expected = trend(db, values, times), stats.theilslopes(values, times)
    assert [found[it] for it in LINE] == pytest.approx([*expected], rel=1e-13, abs=1e-12)
    signs = np.sign(values[:, None] - values) * np.sign(times[:, None] - times)
    assert found["s"] == signs.sum() / 2


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz"])
def test_times_are_seconds_from_1970(db, kind):
    db.set(timezone="UTC")
    sql = f"""SELECT (trend_test(2.5 * g, (date '1970-01-11' + g)::{kind})).*
              FROM generate_series(0, 9) g"""
    (found,) = db.records(sql)
    assert (found["slope"], found["intercept"]) == pytest.approx((2.5 / 86400, -25))


@pytest.mark.parametrize("odd", [math.inf, -math.inf, math.nan])
def test_a_number_that_is_not_finite_leaves_only_the_test(db, odd):
    for found in [trend(db, [1, 2, odd], [1, 2, 3]), trend(db, [1, 2, 3], [1, 2, odd])]:
        assert found["s"] == (-1 if odd < 0 else 3) and [found[it] for it in LINE] == [None] * 4


def test_undefined_results_are_null_and_other_types_an_error(db):
    assert [*trend(db, [], []).values()] == [0, 0, *[None] * 6]
    assert [*trend(db, [1, 2], [5, 5]).values()] == [2, 0, *[None] * 6]
    sql = "SELECT roc_auc(true, g), spearman_rho(1, g), (kendall_test(g, 1)).somers_d"
    assert db.row(f"{sql} FROM generate_series(1, 5) g") == (None, None, 0)
    with raises("42804", "numbers, dates or times", "text"):
        db.run("SELECT trend_test('a'::text, 1)")


def test_every_plan_gives_the_same(db):
    db.run("""CREATE TABLE t AS SELECT g, (g + 9000 * random())::int v, random() < g / 4e4 AS label
              FROM generate_series(1, 40000) g; ANALYZE t""")
    sql = "SELECT trend_test(v, g)::text, roc_auc(label, v), spearman_rho(g, v) FROM t"
    expected = db.row(sql)
    assert "InversionsPageScan" in db.plan(sql)
    db.run("SET inversions.page_scan = off; SET work_mem = '64kB'")
    assert db.row(sql) == expected
    force_parallel(db)
    assert "Partial" in db.plan(sql) and db.row(sql) == expected


def test_flights(flights):
    rows = "FROM flights WHERE arr_delay IS NOT NULL"
    departure, arrival = np.array(flights.rows(f"SELECT dep_delay, arr_delay {rows}")).T
    sql = f"SELECT spearman_rho(dep_delay, arr_delay), roc_auc(arr_delay > 15, dep_delay) {rows}"
    late, others = departure[arrival > 15], departure[arrival <= 15]
    auc = stats.mannwhitneyu(late, others).statistic / len(late) / len(others)
    assert flights.row(sql) == pytest.approx((stats.spearmanr(departure, arrival).statistic, auc))
    departure, arrival = departure[::100], arrival[::100]
    found = trend(flights, arrival, departure)
    assert [found[it] for it in LINE] == pytest.approx([*stats.theilslopes(arrival, departure)])


@pytest.mark.parametrize("types", [("int", "float8"), ("numeric", "int"), ("text", "numeric")])
@pytest.mark.parametrize(
    "frame", ["g ROWS 150", "g ROWS UNBOUNDED", "g / 90 RANGE 2", "g / 9 GROUPS UNBOUNDED"]
)
def test_a_rolling_tau_is_that_of_each_frame(db, types, frame):
    db.run(f"""CREATE TABLE t AS SELECT g, (40 * random())::int::{types[0]} x,
               nullif((g / 9 + 9 * random())::int % 30, 3)::{types[1]} y
               FROM generate_series(1, 700) g""")
    rows = db.rows(f"""SELECT kendall_tau(x, y) OVER w, (kendall_test(x, y) OVER w).tau_b
                       FROM t WINDOW w AS (ORDER BY {frame} PRECEDING)""")
    assert all(rolling == afresh for rolling, afresh in rows) and rows[-1][0]


def test_a_rolling_tau_keeps_each_collation(db):
    db.run("""CREATE TABLE t (g int, x text COLLATE "C", y text COLLATE "POSIX");
              INSERT INTO t SELECT g, md5(g::text), md5(-g || '') FROM generate_series(1, 50) g""")
    sql = "SELECT kendall_tau(x, y) OVER (ORDER BY g ROWS 9 PRECEDING) FROM t ORDER BY g DESC"
    assert db.rows(sql)[0] == db.row("SELECT kendall_tau(x, y) FROM t WHERE g > 40")
