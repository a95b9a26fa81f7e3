"""Kendall's tau against SciPy, and against faults that other implementations have had."""

import itertools
import random

import pytest
from scipy import stats

INF = float("inf")
UNNEST = "unnest(%s::float8[], %s::float8[]) t(x, y)"


@pytest.mark.parametrize(
    ("x", "y", "tau", "p"),
    [
        ([3, 3, 3, 9], [8, 2, 2, 2], -1 / 3, 0.5637028616507731),
        ([1, 1, 2, 2, 3, 3, 3], [4, 9, 4, 4, 7, 9, 9], 0.3872983346207417, 0.2948019919337048),
        ([1, 2, 3, 4], [2, 4, 1, 3], 0, 1),
        (range(1, 7), [2, 1, 4, 3, 6, 5], 0.6, 0.1361111111111111),
        (range(200), range(200), 1, 0),
        ([0.0, -0.0, 1], [1, 2, 3], 0.816496580927726, 0.22067136191984693),
        ([1, 2, 3], [INF, INF, 5], -0.816496580927726, 0.22067136191984693),
        ([5, 5, 5], [1, 2, 3], None, None),
    ],
)
def test_known_answers(db, x, y, tau, p):
    x, y = [float(v) for v in x], [float(v) for v in y]
    for both in [[x, y], [y, x]]:
        found = db.row(
            f"SELECT kendall_tau(x, y), (kendall_test(x, y)).p_value FROM {UNNEST}", both
        )
        assert found == ((None, None) if tau is None else pytest.approx((tau, p), rel=1e-13, abs=0))


@pytest.mark.heavy
def test_the_variance_under_heavy_ties(db):
    (found,) = db.records("""SELECT (kendall_test(g % 7, g * g % 11)).*
                             FROM (SELECT generate_series(1::int8, 3000000) g) t""")
    assert (found["tau_b"], found["p_value"]) == pytest.approx(
        (2.674596672403321e-07, 0.9995210880786635), rel=1e-12
    )


def test_every_field_agrees_with_scipy_and_brute_force(db):
    rng = random.Random(1)
    for _ in range(150):
        n = rng.choice([3, 4, 10, 33, 34, 80])
        x, y = (
            [float(rng.randrange(top)) for _ in range(n)] for top in rng.choices([2, 5, 10**9], k=2)
        )
        if rng.random() < 0.2:
            x, y = sorted(x), sorted(y)
            y[0], y[1] = y[1], y[0]
        if len(set(x)) == 1 or len(set(y)) == 1:
            continue
        pairs = [
            (a - b, c - d) for (a, c), (b, d) in itertools.combinations(zip(x, y, strict=True), 2)
        ]
        excess = sum((dx * dy > 0) - (dx * dy < 0) for dx, dy in pairs)
        normal_p = stats.kendalltau(x, y, method="asymptotic").pvalue
        expected = {
            "n": n,
            "concordant": sum(dx * dy > 0 for dx, dy in pairs),
            "discordant": sum(dx * dy < 0 for dx, dy in pairs),
            "ties_x": sum(dx == 0 and dy != 0 for dx, dy in pairs),
            "ties_y": sum(dx != 0 and dy == 0 for dx, dy in pairs),
            "ties_xy": sum(dx == 0 and dy == 0 for dx, dy in pairs),
            "tau_a": excess / len(pairs),
            "tau_b": stats.kendalltau(x, y).statistic,
            "tau_c": stats.kendalltau(x, y, variant="c").statistic,
            "somers_d": stats.somersd(x, y).statistic,
            "z": stats.norm.isf(normal_p / 2) * (1 if excess > 0 else -1),
            "p_value": stats.kendalltau(x, y).pvalue,
        }
        (found,) = db.records(
            f"SELECT (kendall_test(x, y)).* FROM {UNNEST}", [[*x, None, 1.0], [*y, 1.0, None]]
        )
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-300)


def test_undefined_coefficients_are_null(db):
    sql = f"SELECT (kendall_test(x, y)).* FROM {UNNEST}"
    assert db.row(sql, [[], []]) == (0,) * 6 + (None,) * 6
    assert db.row(sql, [[1.0], [1.0]]) == (1,) + (0,) * 5 + (None,) * 6
    assert db.row(sql, [[1.0, 2.0], [1.0, 1.0]]) == (2, 0, 0, 0, 1, 0, 0, None, None, 0, None, None)


@pytest.mark.parametrize("work_mem", ["64kB", "1GB"])
@pytest.mark.parametrize(
    "y", ["g + 9000 * random()", "floor(3000 * random())", "greatest(random(), 0.5)"]
)
def test_long_columns_agree_with_scipy(db, work_mem, y):
    db.run(
        f"CREATE TABLE t AS SELECT g / 3 x, {y} y FROM generate_series(1, 50000) g "
        "ORDER BY random()"
    )
    db.set(work_mem=work_mem)
    expected = stats.kendalltau(*zip(*db.rows("SELECT x, y FROM t"), strict=True))
    found = db.row("SELECT kendall_tau(x, y), (kendall_test(x, y)).p_value FROM t")
    assert found == pytest.approx(tuple(expected), rel=1e-10)
