"""Types without a fixed-width key, and collations."""

import itertools

import pytest
from helpers import (
    create_nondeterministic_collation,
    force_parallel,
    raises,
    require_extension,
    self_join,
)

# Each makes a value from n, a random number below 200.
TYPES = {
    "numeric": "CASE n WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' ELSE round(n / 8.0, n % 3) END",
    "long numeric": "1e30 + n * 1e-20",
    "text": "md5(n::text)",
    "text with a long prefix": "repeat('x', 40) || n",
    "empty text": "repeat('a', n % 3)",
    "varchar": "n::varchar(3)",
    "bpchar": "(n / 4 || repeat(' ', n % 4))::bpchar",
    "name": "n::text::name",
    "char": 'chr(n % 90 + 33)::"char"',
    "bytea": "int4send(n * 9999991)",
    "uuid": "md5(n::text)::uuid",
    "interval": "make_interval(months => n % 3, days => n % 61 - 30, hours => n % 2 * 24)",
    "timetz": "(n % 24 || ':00+' || n % 7)::timetz",
    "money": "(n - 100)::money",
    "inet": "'10.0.0.0'::inet + n * 999",
    "macaddr": "left(md5(n::text), 12)::macaddr",
    "jsonb": "jsonb_build_array(n % 5, n::text)",
    "enum": "(enum_range(NULL::mood))[n % 4 + 1]",
    "array": "ARRAY[n % 5, nullif(n % 7, 0)]",
    "array of text": "string_to_array(n::text, NULL)",
    "row": "ROW(n % 9, nullif(n % 4, 0)::text)::couple",
    "range": "numrange(n % 10, 10 + n)",
    "domain": "n::text::word",
    "compressed": "repeat('ab', 2000) || n",
}
SETUP = """CREATE TYPE mood AS ENUM ('low', 'high');
           ALTER TYPE mood ADD VALUE 'fair' BEFORE 'high';
           ALTER TYPE mood ADD VALUE 'awful' BEFORE 'low';
           CREATE TYPE couple AS (a int, b text); CREATE DOMAIN word AS text"""


def create(db, value, rows=400):
    side = (
        f"(SELECT CASE WHEN random() < 0.95 THEN {value} END "
        "FROM (SELECT floor(200 * random())::int + 0 * id n) r)"
    )
    db.run(f"CREATE TABLE t AS SELECT id, {side} v, {side} w FROM generate_series(1, {rows}) id")


def check(db):
    expected, by_w = self_join(db, "t"), self_join(db, "t", key="w")
    dominance = db.value("SELECT count(*) FROM t a, t b WHERE a.id < b.id AND a.v > b.w")
    assert min(expected, by_w, dominance) > 0
    keyed = (
        "SELECT inversion_count(v, id), inversion_count(id, v), inversion_count(v, w), "
        "(kendall_test(v, w)).discordant FROM t"
    )
    for work_mem, page_scan in [("64kB", "on"), ("4MB", "on"), ("64kB", "off"), ("4MB", "off")]:
        db.set(work_mem=work_mem, max_parallel_workers_per_gather=0)
        db.set(**{"inversions.page_scan": page_scan})
        ordered = "SELECT inversion_count(v ORDER BY id), dominance_count(v, w ORDER BY id) FROM t"
        assert db.row(ordered) == (expected, dominance)
        assert db.row(keyed) == (expected, expected, by_w, by_w)
        force_parallel(db)
        assert ("Finalize" if page_scan == "on" else "Partial Aggregate") in db.plan(keyed)
        assert db.row(keyed) == (expected, expected, by_w, by_w)


@pytest.mark.parametrize("name", TYPES)
def test_agrees_with_the_self_join(db, name):
    db.run(SETUP)
    create(db, TYPES[name], rows=100 if name == "compressed" else 400)
    check(db)


def test_values_stored_out_of_line(db):
    create(
        db, "(SELECT string_agg(md5(g::text), '') FROM generate_series(1, 3000) g) || n", rows=30
    )
    assert (
        db.value("SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = 't'") > 1e6
    )
    check(db)


def test_short_compressed_and_out_of_line_values_in_one_column(db):
    tails = """ARRAY['', 'x', repeat('y', 300), repeat('ab', 2000),
                     (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 300) g)]"""
    create(db, f"n % 7 || ({tails})[n % 5 + 1]", rows=200)
    assert db.value("SELECT count(pg_column_compression(v)) BETWEEN 1 AND 100 FROM t")
    assert db.value("SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = 't'") > 0
    check(db)


def test_a_type_of_another_extension(db):
    require_extension(db, "citext")
    create(db, "(chr(65 + n % 2 * 32 + n % 13))::citext")
    check(db)


def test_a_nondeterministic_collation(db):
    create_nondeterministic_collation(db)
    create(db, "chr(65 + n % 2 * 32 + n % 13) COLLATE blind")
    assert self_join(db, "t") != self_join(db, "t", value='v COLLATE "C"')
    check(db)


def test_each_argument_keeps_its_own_collation(db):
    create_nondeterministic_collation(db)
    create(db, "chr(65 + n % 2 * 32 + n % 13)")
    db.run(
        'ALTER TABLE t ALTER v TYPE text COLLATE blind, ALTER w TYPE text COLLATE "C"; '
        "ALTER TABLE t ADD x text"
    )
    db.run("UPDATE t SET x = w")
    for key in ["w", "x"]:
        expected = self_join(db, "t", key=key)
        assert db.value(f"SELECT inversion_count(v, {key}) FROM t") == expected
        assert db.value(f"SELECT inversion_count(v, {key}) OVER () FROM t LIMIT 1") == expected
    assert db.value('SELECT inversion_count(v COLLATE "C", x) FROM t') == self_join(
        db, "t", 'v COLLATE "C"', "x"
    )
    with raises("42P22", "subquery"):
        db.run("SELECT inversion_count(v, w) OVER (), inversion_count(w, v) OVER () FROM t")
    with raises("42P22"):
        db.run("SELECT dominance_count(v, w) FROM t")


def test_anonymous_rows(db):
    create(db, "n % 9")
    expected = self_join(db, "t", value="ROW(v, w::text)")
    force_parallel(db)
    assert db.value("SELECT inversion_count((v, w::text), id) FROM t") == expected
    assert db.value("SELECT inversion_count((v, w::text) ORDER BY id) FROM t") == expected


def test_expanded_arrays(db):
    db.run("""CREATE FUNCTION built(n int) RETURNS int[] LANGUAGE plpgsql AS
              $$ DECLARE a int[] := '{}'; BEGIN a[1] := 0; a[2] := -n; RETURN a; END $$""")
    assert db.value("SELECT inversion_count(built(g)) FROM generate_series(1, 100) g") == 4950


@pytest.mark.parametrize("cast", ["numeric", "text"])
def test_spilled_values_agree_with_their_keys(db, cast):
    create(db, "100000 + n * floor(300 * random())::int", rows=40000)
    sql = (
        "SELECT inversion_count({0}), inversion_count({0}, {1}), dominance_count({0}, {1}), "
        "kendall_test({0}, {1}) FROM t"
    )
    expected = db.row(sql.format("v", "w"))
    db.set(work_mem="64kB")
    assert db.row(sql.format(f"v::{cast}", f"w::{cast}")) == expected


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize(
    ("call", "named"),
    [
        ("inversion_count(point(g, g))", "point"),
        ("inversion_count(g, to_json(g))", "json"),
        ("kendall_tau(ARRAY[point(g, g)], g)", "point[]"),
        ("sortedness(g::text::xid)", "xid"),
        ("dominance_count(to_json(g), to_json(g))", "json"),
    ],
)
def test_a_type_without_an_order_is_named(db, call, named, rows):
    with raises("42883", f"type {named}"):
        db.run(f"SELECT {call} FROM generate_series(1, {rows}) g")


@pytest.mark.parametrize(
    "value",
    [
        "CASE id WHEN 5 THEN 'NaN' WHEN 6 THEN '-Infinity' ELSE n - 5e6 + tail * 1e-30 END",
        "chr(200 + n % 50) || md5(n::text) || tail",
        "(left(md5(n::text), 31) || tail)::uuid",
    ],
)
def test_abbreviated_keys_that_are_mostly_unique(db, value):
    """A few rows share their abbreviation with one other, which may or may not be equal."""
    db.run(f"""CREATE TABLE t AS SELECT id, {value} v
               FROM (SELECT id, id % 17000 * 7919 % 9999991 n, floor(3 * random())::int tail
                     FROM generate_series(1, 20000) id) numbers""")
    db.run("CREATE TABLE ranked AS SELECT id, rank() OVER (ORDER BY v) v FROM t ORDER BY id")
    sql = (
        "SELECT inversion_count(v), dominance_count(v, v), kendall_test(v, id % 7), "
        "kendall_test(id % 7, v) FROM "
    )
    for work_mem in ["64kB", "64MB"]:
        db.set(work_mem=work_mem)
        assert db.row(sql + "t") == db.row(sql + "ranked")


@pytest.mark.parametrize(
    "value",
    [
        pytest.param("round(n % 40, id % 3)", id="few values, each spelt three ways"),
        pytest.param("n % 3000", id="several tables of values"),
        pytest.param("n % 25000", id="more values than the parts hold"),
        pytest.param("CASE WHEN id % 2 = 0 THEN n % 5 ELSE n END", id="a long tail"),
        pytest.param("CASE WHEN id % 10 = 0 THEN 0 ELSE n END", id="one common value"),
        pytest.param("repeat(md5((n % 900)::text), 1 + id % 997 / 996 * 2000)", id="huge values"),
        pytest.param("mac", id="fixed length"),
        pytest.param("(n % 2000)::text::many", id="passed by value"),
    ],
)
def test_values_that_repeat(db, value):
    labels = ", ".join(f"'{label * 7 % 2000}'" for label in range(2000))
    db.run(f"CREATE TYPE many AS ENUM ({labels})")
    db.run(f"""CREATE TABLE t AS SELECT id, {value} v
               FROM (SELECT id, n::numeric, lpad(to_hex(n % 5000), 16, '0')::macaddr8 mac
                     FROM generate_series(1, 50000) id, abs(hashint4(id) / 2) n) numbers""")
    db.run("CREATE TABLE ranked AS SELECT id, rank() OVER (ORDER BY v) v FROM t ORDER BY id")
    sql = (
        "SELECT inversion_count(v), dominance_count(v, v), kendall_test(v, id % 7), "
        "kendall_test(id % 7, v), (sortedness(v)).misplaced_rows FROM "
    )
    expected = db.row(sql + "ranked")
    for work_mem in ["64kB", "256kB", "64MB"]:
        db.set(work_mem=work_mem)
        assert db.row(sql + "t") == expected


def test_a_null_without_a_type(db):
    calls = """inversion_count(g, NULL), kendall_tau(g, NULL), (sortedness(g, NULL)).null_count,
               approx_inversion_count(g, NULL, 0.1, 0.1), dominance_count(NULL, NULL),
               dominance_count('b', 'a')"""
    assert db.row(f"SELECT {calls} FROM generate_series(1, 3) g") == (0, None, 3, 0, 0, 3)
    with raises("42883"):
        db.run("SELECT inversion_count(1, 'a')")


@pytest.mark.parametrize("zone", ["UTC", "America/Lima", "Asia/Tokyo"])
@pytest.mark.parametrize(
    "types", list(itertools.permutations(["date", "timestamp", "timestamptz"], 2)), ids="-".join
)
def test_times_beyond_the_other_colours_range(db, types, zone):
    shared = ["'infinity'", "'2000-01-01'", "'-infinity'"]
    extremes = {
        "date": ["'3000000-01-01'", "'4714-11-24 BC'"],
        "timestamp": ["'294276-12-31 23:59:59.999999'", "'4714-11-24 00:00 BC'"],
        "timestamptz": ["'294276-12-31 23:59:59.999999+00'", "'4714-11-24 00:00+00 BC'"],
    }
    red, blue = (f"unnest(ARRAY[{', '.join(shared + extremes[it])}]::{it}[])" for it in types)
    db.set(timezone=zone)
    db.run(f"CREATE TABLE t AS SELECT random() id, r, b FROM {red} r, {blue} b")
    pairs = db.value("SELECT count(*) FROM t x, t y WHERE x.id < y.id AND x.r > y.b")
    assert db.value("SELECT dominance_count(r, b ORDER BY id) FROM t") == pairs
