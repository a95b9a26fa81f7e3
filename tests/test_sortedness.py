"""Every field of `sortedness` against its definition."""

import bisect
import collections
import itertools
import math

import pytest
from helpers import column, inversions


def definition(all_values):
    values = [value for value in all_values if value is not None]
    n, count = len(values), inversions(values)
    untied = math.comb(n, 2) - sum(math.comb(c, 2) for c in collections.Counter(values).values())
    gaps = [
        peak - value for peak, value in zip(itertools.accumulate(values, max), values, strict=True)
    ]
    tops = []
    for value in values:
        at = bisect.bisect_right(tops, value)
        tops[at : at + 1] = [value]
    return {
        "row_count": n,
        "null_count": len(all_values) - n,
        "inversions": count,
        "inversion_ratio": count / math.comb(n, 2),
        "score": (untied - 2 * count) / untied,
        "runs": 1 + sum(a > b for a, b in itertools.pairwise(values)),
        "late_rows": sum(gap > 0 for gap in gaps),
        "max_lateness": float(max(gaps)),
        "misplaced_rows": n - len(tops),
        "max_displacement": max(
            abs(to - at) for to, at in enumerate(sorted(range(n), key=values.__getitem__))
        ),
    }


@pytest.mark.parametrize(
    "value",
    [
        "1e6 * random()",
        "g / 3",
        "-g",
        "g + 40 * random()",
        "5 * random()",
        "g * (1 - (random() < 0.01)::int * random())",
    ],
)
@pytest.mark.parametrize("cast", ["int", "float8", "numeric"])
def test_every_field(db, value, cast):
    db.run(f"""CREATE TABLE t AS SELECT g id, CASE WHEN random() < 0.99 THEN ({value})::{cast} END v
               FROM generate_series(1, 15000) g ORDER BY random()""")
    expected = definition(column(db, "SELECT v FROM t ORDER BY id"))
    for work_mem, call in itertools.product(["64kB", "1GB"], ["v ORDER BY id", "v, id"]):
        db.set(work_mem=work_mem)
        assert db.records(f"SELECT (sortedness({call})).* FROM t") == [expected]


@pytest.mark.parametrize(
    ("values", "cast", "lateness"),
    [
        ("2020-03-01,2020-02-28,2020-03-05", "date", 2 * 86400),
        ("infinity,2020-01-01", "date", math.inf),
        ("12:00:01.5,12:00", "time", 1.5),
        ("12:00-01,12:30+00", "timetz", 1800),
        ("2020-01-01 00:00+00,2020-01-01 00:00+01", "timestamptz", 3600),
        ("2020-01-01,-infinity", "timestamp", math.inf),
        ("1 mon,29 days 23:00", "interval", 3600),
        ("9007199254740993,9007199254740992", "int8", 1),
        ("9223372036854775807,-9223372036854775808", "int8", 2.0**64),
        ("100000000000000000000000.25,100000000000000000000000", "numeric", 0.25),
        ("1e400,0", "numeric", math.inf),
        ("9e131071,-9e131071", "numeric", math.inf),
        ("1.5,-1,0", "float4", 2.5),
        ("Infinity,-Infinity", "float8", math.inf),
        ("3,1,NaN,2", "float8", math.nan),
        ("3,1,NaN,2", "numeric", math.nan),
        ("1,NaN,NaN", "float8", 0),
        ("1,2", "numeric", 0),
        ("b,a", "text", None),
        ("a,b", "text", None),
        ("t,f", "bool", None),
    ],
)
def test_lateness_is_in_the_types_own_unit(db, values, cast, lateness):
    found = db.value(
        f"SELECT (sortedness(v::{cast})).max_lateness FROM string_to_table(%s, ',') v", [values]
    )
    assert found == lateness or (math.isnan(found) and math.isnan(lateness))


def test_degenerate_input(db):
    sql = "SELECT (sortedness(v)).* FROM unnest(%s::int[]) v"
    assert db.row(sql, [[]]) == (0, 0, 0, None, None, 0, 0, None, 0, 0)
    assert db.row(sql, [[None, None]]) == (0, 2, 0, None, None, 0, 0, None, 0, 0)
    assert db.row(sql, [[4]]) == (1, 0, 0, None, None, 1, 0, 0, 0, 0)
    assert db.row(sql, [[4, 4, 4]]) == (3, 0, 0, 0, None, 1, 0, 0, 0, 0)
    assert (
        db.value("SELECT (sortedness(1, nullif(g, 2))).null_count FROM generate_series(1, 3) g")
        == 1
    )


@pytest.mark.parametrize("cast", ["int", "text", "numeric"])
@pytest.mark.parametrize("key", ["g / 100", "-g / 7", "hashint4(g) % 5"])
def test_the_score_leaves_out_pairs_with_equal_keys(db, key, cast):
    db.run(f"""CREATE TABLE t AS SELECT ({key})::{cast} k, (g / 20 + 30 * random())::int::{cast} v
               FROM generate_series(1, 900) g""")
    expected = db.value("""SELECT avg(CASE WHEN a.v < b.v THEN 1 ELSE -1 END)::float8
                           FROM t a, t b WHERE a.k < b.k AND a.v <> b.v""")
    assert db.value("SELECT (sortedness(v, k)).score FROM t") == pytest.approx(expected)


def test_the_score_of_batches_that_share_a_key(db):
    score = "SELECT (sortedness({})).score FROM generate_series(0, 999) g"
    assert db.value(score.format("-g, g / 500")) == -1
    assert abs(db.value(score.format("hashint4(g), g / 500"))) < 0.1
    assert db.value(score.format("g, 0")) is None
    # In an ORDER BY, tied rows have the order of their arrival.
    assert db.value(score.format("g ORDER BY g / 1000")) == 1


@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
@pytest.mark.parametrize("key", ["g / 40", "-g / 40", "(g + 900 * random())::int / 3", "g % 9973"])
def test_the_score_of_long_lists_with_equal_keys(db, key, work_mem):
    db.run(f"""CREATE TABLE t AS SELECT {key} k, (g / 50 + 999 * random())::int v
               FROM generate_series(1, 40000) g; SET work_mem = '{work_mem}'""")
    down = inversions(column(db, "SELECT v FROM t ORDER BY k, v"))
    up = inversions(column(db, "SELECT -v FROM t ORDER BY k, v DESC"))
    found = db.row("SELECT (s).inversions, (s).score FROM (SELECT sortedness(v, k) s FROM t) s")
    assert found == (down, pytest.approx((up - down) / (up + down), abs=1e-12))
