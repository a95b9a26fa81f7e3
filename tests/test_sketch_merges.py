"""Merges that are hard to keep tight: running totals, shared keys, long numbers, mixed types."""

import itertools

import pytest
from helpers import column, inversions, raises
from test_sketch import MERGED

SHAPES = {
    "random": "random()",
    "sorted": "g",
    "reversed": "-g",
    "jitter": "g + 32 * random()",
    "outliers": "CASE WHEN random() < 0.001 THEN {rows} * random() ELSE g END",
    "batches": "g * 40 / {rows} * 17 % 40 * {rows} + g",
    "ten values": "floor(10 * random())",
    "quotients": "g / 700 / 3.0",
}


def create(db, value, key="g", rows=10000, size=1000):
    """Makes the rows and a sketch of each part, and returns their exact count."""
    db.run(f"""CREATE TABLE t AS SELECT g, {key} k, {value} v FROM generate_series(0, {rows - 1}) g;
               CREATE TABLE parts AS SELECT g / {size} n, inversion_sketch_agg(v, k) s
               FROM t GROUP BY 1""")
    return inversions(column(db, "SELECT rank() OVER (ORDER BY v) FROM t ORDER BY k, v"))


def upsert_all(db, order="n"):
    """Merges the parts into one stored row in turn, and leaves only that."""
    db.run(f"""CREATE TABLE total (id int PRIMARY KEY, s inversion_sketch);
        DO $$ DECLARE part inversion_sketch; BEGIN
            FOR part IN SELECT s FROM parts ORDER BY {order} LOOP
                INSERT INTO total VALUES (1, part) ON CONFLICT (id) DO UPDATE
                SET s = (SELECT inversion_sketch_merge(s)
                         FROM (VALUES (total.s), (excluded.s)) two (s));
            END LOOP;
        END $$;
        TRUNCATE parts; INSERT INTO parts (s) SELECT s FROM total""")


def check_tight(db, exact):
    _, low, high, estimate, _ = db.row(MERGED)
    assert low <= exact <= high and estimate == pytest.approx(exact, rel=0.01)
    assert high - estimate <= 0.1 * estimate
    assert db.value("SELECT max(pg_column_size(s)) FROM parts") <= 16000


@pytest.mark.parametrize("order", ["n", "n DESC"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_running_total_stays_tight(db, shape, order):
    exact = create(db, SHAPES[shape].format(rows=40000), rows=40000, size=100)
    upsert_all(db, order)
    check_tight(db, exact)


@pytest.mark.heavy
@pytest.mark.parametrize("shape", ["random", "outliers"])
def test_a_total_survives_a_hundred_thousand_tiny_merges(db, shape):
    exact = create(db, SHAPES[shape].format(rows=300000), key="g / 2", rows=300000, size=3)
    db.run("""DO $$ DECLARE total inversion_sketch; part inversion_sketch; BEGIN
        FOR part IN SELECT s FROM parts ORDER BY n LOOP
            SELECT inversion_sketch_merge(s) INTO total FROM (VALUES (total), (part)) two (s);
        END LOOP;
        TRUNCATE parts; INSERT INTO parts (s) VALUES (total);
    END $$""")
    check_tight(db, exact)


def test_a_total_keeps_its_estimate_if_a_few_parts_come_late(db):
    exact = create(db, "random()", rows=40000, size=100)
    upsert_all(db, "CASE n WHEN 300 THEN 302.5 ELSE n END")
    check_tight(db, exact)


@pytest.mark.parametrize("key", ["(g + 1) / 2", "(g + 1) / 2 / 3.0", "(g + 2) / 5"])
@pytest.mark.parametrize("shape", ["jitter", "random", "reversed"])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_parts_may_share_a_boundary_key(db, key, shape, one_by_one):
    exact = create(db, SHAPES[shape], key)
    if one_by_one:
        upsert_all(db)
    check_tight(db, exact)


def test_parts_of_one_key_have_no_inversions(db):
    assert create(db, "random()", key="7") == 0
    assert db.row(MERGED) == (10000, 0, 0, 0, 0)


def test_there_is_no_estimate_if_shared_keys_hide_the_order(db):
    exact = create(db, "-g", key="(g + 500) / 1000")
    _, low, high, estimate, _ = db.row(MERGED)
    assert low == exact < high and estimate is None


@pytest.mark.parametrize(
    "value",
    ["1 / 3.0", "round(1 / 3.0, 20 + g % 9)", "sqrt(2::numeric(99, 90))", "1e400", "-1e-400"],
)
@pytest.mark.parametrize(("key", "size"), [("g", 1000), ("g", 1), ("g / 3000", 1000)])
def test_equal_long_numbers_are_not_inverted(db, value, key, size):
    assert create(db, value, key, size=size) == 0
    assert db.row(MERGED) == (10000, 0, 0, 0, 0)


@pytest.mark.parametrize(
    "value",
    [
        "CASE WHEN random() < 0.98 THEN 0 ELSE g / 7.0 END",
        "CASE WHEN random() < 0.98 THEN 1 / 3.0 ELSE (g - 5000) / 7.0 END",
        "floor(10 * random())::int / 3.0",
    ],
)
@pytest.mark.parametrize("one_by_one", [False, True])
def test_quotients_are_as_tight_as_other_numbers(db, value, one_by_one):
    exact = create(db, value)
    if one_by_one:
        upsert_all(db)
    check_tight(db, exact)


@pytest.mark.parametrize(
    "value", ["1 - g / 1000 * 1e-30", "1 - g * 1e-30", "1e400 * (20 - g / 1000)"]
)
def test_different_numbers_that_round_alike_are_not_taken_for_equal(db, value):
    exact = create(db, value)
    _, low, high, estimate, _ = db.row(MERGED)
    assert low <= exact == high and estimate is None


NUMBERS = ["-30000", "-1", "0", "1", "2", "30000"]
FLOATS = [*NUMBERS, "-inf", "0.1", "inf", "NaN"]
TIMES = ["-infinity", "1999-12-31", "2000-01-01", "2026-01-01", "infinity"]
SAMPLES = {
    "int2": NUMBERS,
    "int4": [*NUMBERS, "16777217"],
    "int8": [*NUMBERS, "-999999999999999"],
    "float4": FLOATS,
    "float8": FLOATS,
    "numeric": FLOATS,
    "date": TIMES,
    "timestamp": [*TIMES, "2000-01-01 12:00"],
}


@pytest.mark.parametrize(
    "kinds",
    [
        ("int4", "int8"),
        ("int2", "int4", "int8", "numeric"),
        ("int2", "float4"),
        ("int4", "float4", "int8", "float8"),
        ("date", "timestamp"),
    ],
    ids="-".join,
)
def test_sketches_merge_as_the_wider_type(db, kinds):
    db.run(f"CREATE TABLE t (n int, v {kinds[-1]}); CREATE TABLE parts (n int, s inversion_sketch)")
    for n, kind in enumerate(kinds):
        rows = f"FROM unnest(%s::{kind}[]) v"
        key = f"{n}::{'int8' if n else 'int4'}"
        db.run(f"INSERT INTO t SELECT {n}, v {rows}", [SAMPLES[kind]])
        db.run(
            f"INSERT INTO parts SELECT {n}, inversion_sketch_agg(v, {key}) {rows}", [SAMPLES[kind]]
        )
    exact = db.value("SELECT count(*) FROM t a, t b WHERE a.n < b.n AND a.v > b.v")
    assert db.row(MERGED)[1:3] == (exact, exact)
    expected = db.value("""SELECT inversion_sketch_merge(s)::text FROM
                           (SELECT inversion_sketch_agg(v, n::int8) s FROM t GROUP BY n) wide""")
    for order in itertools.permutations(range(len(kinds))):
        sql = "SELECT inversion_sketch_merge(s ORDER BY array_position(%s, n))::text FROM parts"
        assert db.value(sql, [list(order)]) == expected


@pytest.mark.parametrize(
    ("first", "second", "inverted"),
    [
        ("9007199254740993::int8", "9007199254740992::numeric", 1),
        ("9007199254740992::numeric", "9007199254740993::int8", 0),
        ("date '5000000-01-01'", "timestamp '294276-12-31'", 1),
        ("timestamp 'infinity'", "date '5000000-01-01'", 1),
        ("date '5000000-01-01'", "timestamp 'infinity'", 0),
    ],
)
def test_bounds_hold_where_the_wider_type_has_no_such_value(db, first, second, inverted):
    _, low, high, _, _ = db.row(f"""WITH parts (s) AS (SELECT inversion_sketch_agg({first}, 1)
                                    UNION ALL SELECT inversion_sketch_agg({second}, 2)) {MERGED}""")
    assert low <= inverted <= high


def test_types_with_no_wider_one_do_not_merge(db):
    for first, second in [("1.5", "1.5::float8"), ("1", "current_date"), ("now()", "current_date")]:
        with raises("42804", "cannot merge a sketch of"):
            db.run(f"""WITH parts (s) AS (SELECT inversion_sketch_agg({first}, 1)
                       UNION ALL SELECT inversion_sketch_agg({second}, 2)) {MERGED}""")
