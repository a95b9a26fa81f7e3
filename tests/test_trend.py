"""trend_test's line against exact rational arithmetic, and the manual's recipes for its traps."""

import itertools
import math
import random
import re
import statistics
from collections import Counter
from decimal import Decimal
from fractions import Fraction

import pytest

from harness import ROOT

TOLERANCE = Fraction(1, 10**12)
DAY = 86_400_000_000
# The first and last timestamps, in microseconds from 1970.
FIRST, LAST = -2_440_588 * DAY, 106_762_940 * DAY - 1


def exact_line(values, times):
    """The middle slopes, the limits and the medians, as Sen defines them."""
    pairs = itertools.combinations(zip(times, values, strict=True), 2)
    slopes = sorted((w - v) / (u - t) for (t, v), (u, w) in pairs if t != u)

    def term(n):
        return n * (n - 1) * (2 * n + 5)

    ties = sum(term(n) for column in (values, times) for n in Counter(column).values())
    reach = statistics.NormalDist().inv_cdf(0.975) * math.sqrt((term(len(times)) - ties) / 18)
    total = len(slopes)
    low, high = max(round((total - reach) / 2) - 1, 0), min(round((total + reach) / 2), total - 1)
    middle = slopes[(total - 1) // 2], slopes[total // 2]
    return middle, (slopes[low], slopes[high]), statistics.median(values), statistics.median(times)


def spread(rng, least, greatest, shape, at):
    """An integer of this range."""
    return {
        "anywhere": rng.randint(least, greatest),
        "near the top": greatest - 7 * at - rng.randrange(20),
        "near the bottom": least + 3 * at,
        "both ends": least + at if at % 10 == 0 else greatest - 5 * at - rng.randrange(9),
    }[shape]


def bigint(rng, shape, at):
    number = spread(rng, -(2**63), 2**63 - 1, shape, at)
    return f"'{number}'::bigint", Fraction(number)


def timestamp(rng, shape, at, kind="timestamp"):
    number = spread(rng, FIRST, LAST, shape, at)
    days, rest = divmod(number, DAY)
    sql = f"(date '1970-01-01' + {days} + interval '{rest} us')::{kind}"
    return sql, Fraction(number, 10**6)


def timestamptz(rng, shape, at):
    return timestamp(rng, shape, at, "timestamptz")


def date(rng, shape, at):
    days = spread(rng, -2_440_588, 2_145_042_905, shape, at)
    return f"date '1970-01-01' + {days}", Fraction(days * 86_400)


def time(rng, shape, at):
    number = spread(rng, 0, DAY - 1, shape, at)
    return f"time '00:00' + interval '{number} us'", Fraction(number, 10**6)


def numeric(rng, shape, at):
    digits = spread(rng, -(10**27) - 10**18, -(10**27), shape, at)
    number = Decimal(digits).scaleb(-6).normalize()
    return f"'{number}'::numeric", Fraction(number)


def float8(rng, shape, at):
    number = {
        "anywhere": (rng.random() - 0.5) * 10.0 ** rng.randint(-130, 130),
        "near the top": 1e140 * (1 + 1e-15 * rng.randrange(999)),
        "near the bottom": 1e-140 * at,
        "both ends": 1e140 * at if at % 10 == 0 else 1e-140 * (at + rng.random()),
    }[shape]
    return f"'{number!r}'::float8", Fraction(number)


KINDS = [bigint, timestamp, timestamptz, date, time, numeric, float8]
SHAPES = ["anywhere", "near the top", "near the bottom", "both ends"]


@pytest.mark.parametrize("kind", KINDS, ids=lambda it: it.__name__)
def test_the_line_is_that_of_exact_arithmetic(db, kind):
    rng = random.Random(kind.__name__)
    for value_shape, time_shape in itertools.product(SHAPES, repeat=2):
        kinds = rng.sample([kind, rng.choice([kind, *KINDS])], 2)
        # Over 91 rows have more pairs than are listed at once.
        size = rng.choice([7, 30, 100])
        rows = [
            (kinds[0](rng, value_shape, at), kinds[1](rng, time_shape, at)) for at in range(size)
        ]
        rng.shuffle(rows)
        listed = ", ".join(f"({value[0]}, {time[0]})" for value, time in rows)
        (found,) = db.records(f"SELECT (trend_test(v, t)).* FROM (VALUES {listed}) u (v, t)")
        middle, limits, value, at = exact_line(*([row[n][1] for row in rows] for n in (0, 1)))
        slope, size = sum(middle) / 2, max(map(abs, middle))
        intercept = value - slope * at
        for name, right, scale in [
            ("slope", slope, size),
            ("slope_low", limits[0], limits[0]),
            ("slope_high", limits[1], limits[1]),
            ("intercept", intercept, max(abs(intercept), abs(size * at))),
        ]:
            case = name, kinds, value_shape, time_shape, float(right)
            assert abs(Fraction(found[name]) - right) <= TOLERANCE * abs(scale), case


@pytest.mark.parametrize(
    "value, time, slope, intercept",
    [
        ("1750000000000000000 + g", "g", 1, 1.75e18),
        ("1750000000000000005 + g", "1750000000000000000 + g", 1, 5),
        ("1750000000000000000.5 + g", "1750000000000000000 + g", 1, 0.5),
        ("g", "timestamptz '2026-01-01' + g * interval '10 us'", 1e5, -1767225600e5),
        ("g", "extract(epoch FROM interval '900 years' + g * interval '1 us')", 1e6, -284018400e8),
        ("(ARRAY[1e-160, 2e-160, 3e-160, 1e160])[g]::float8", None, 1, 0),
        ("(ARRAY[-1.7e308, 5e-324, 1e-323, 1.7e308])[g]::float8", None, 1, 0),
        ("g / 3.0", "g", 1 / 3, 0),
    ],
)
def test_known_lines(db, value, time, slope, intercept):
    sql = f"SELECT (trend_test({value}, {time or value})).* FROM generate_series(1, 100) g"
    (found,) = db.records(sql)
    slopes = [found[it] for it in ["slope", "slope_low", "slope_high"]]
    assert slopes == pytest.approx([slope] * 3, rel=1e-12)
    assert found["intercept"] == pytest.approx(intercept, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    "odd", ["timestamp 'infinity'", "timestamptz '-infinity'", "date 'infinity'", "numeric 'NaN'"]
)
def test_an_infinite_time_leaves_no_line(db, odd):
    finite = ["'1'", "'2'"] if "NaN" in odd else ["'2001-01-01'", "'2002-01-01'"]
    rows = f"(VALUES (1, {odd}), (2, {finite[0]}), (3, {finite[1]})) u (v, t)"
    assert db.row(f"SELECT (trend_test(v, t)).n, (trend_test(v, t)).slope FROM {rows}") == (3, None)


def recipe(word):
    blocks = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/reference.md").read_text(), re.DOTALL)
    (block,) = [it for it in blocks if "trend_test" in it and word in it]
    return block


def test_the_recipe_for_nan(db):
    with_nan, without = db.row(recipe("NaN"))
    # All 1,225 pairs of the 50 numbers fall.
    assert with_nan > 3 and float(without) == round(-1224 / math.sqrt(50 * 49 * 105 / 18), 1)


def test_the_recipe_for_autocorrelation(db):
    blocks = "WITH " + recipe("blocks").split("), ", 1)[1]
    rng, plain, blocked, found = random.Random(1), 0, 0, 0
    series = "unnest(%s::float8[]) WITH ORDINALITY u (level, n), LATERAL (SELECT n - 1) s (step)"
    blocks = blocks.replace("FROM series", f"FROM {series}").replace("::numeric, 2", "::numeric, 9")
    for _ in range(300):
        noise = (rng.gauss() for _ in range(400))
        levels = list(itertools.accumulate(noise, lambda last, new: 0.5 * last + new))
        plain += db.value(f"SELECT (trend_test(level, n)).p_value FROM {series}", [levels]) < 0.05
        blocked += db.value(blocks, [levels]) < 0.05
        found += db.value(blocks, [[it + at / 200 for at, it in enumerate(levels)]]) < 0.05
    assert 0.18 < plain / 300 < 0.33 and 0.02 < blocked / 300 < 0.09 and found / 300 > 0.95
