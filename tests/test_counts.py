"""The exact aggregates on fixed-width types: their meaning, and spilling."""

import re

import pytest
from helpers import column, inversions, raises, self_join

FLOATS = "'NaN', '-NaN', 'Infinity', '-Infinity', '0', '-0', '1e-37', '-1e-37', '1.5', '-2', NULL"
EDGES = {
    "float8": FLOATS + ", '5e-324', '-5e-324', '1.7e308'",
    "float4": FLOATS,
    "int2": "-32768, 32767, 0, -1, 1, NULL",
    "int4": "-2147483648, 2147483647, 0, -1, 1, NULL",
    "int8": "-9223372036854775808, 9223372036854775807, 9007199254740992, 9007199254740993, -1",
    "bool": "true, false, NULL",
    "oid": "'0', '1', '2147483648', '4294967295'",
    "date": "'infinity', '-infinity', '2000-01-01', '1999-12-31', '0044-03-15 BC', NULL",
    "time": "'00:00', '24:00', '12:00:00.000001', '12:00'",
    "timestamp": "'infinity', '-infinity', '2000-01-01', '1999-12-31 23:59:59.999999'",
    "timestamptz": "'infinity', '-infinity', '2020-01-01 00:00+02', '2019-12-31 22:00+00'",
    "tid": "'(0,1)', '(0,65535)', '(1,0)', '(65536,1)', '(4294967295,1)'",
    "positive": "1, 2, 2147483647, NULL",
    "small_positive": "1, 2, 3",
}

SHAPES = {
    "random": "random()",
    "sorted": "g",
    "reversed": "-g",
    "jitter": "g + 32 * random()",
    "wide jitter": "g + 5000 * random()",
    "outliers": "CASE WHEN random() < 0.001 THEN 60000 * random() ELSE g END",
    "batches": "g / 3000 * 7 % 20 * 3000 + g % 3000",
    "10 values": "floor(10 * random())",
}


@pytest.mark.parametrize("type_name", EDGES)
def test_edge_values_agree_with_the_self_join(db, type_name):
    db.run(
        "CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE DOMAIN small_positive AS positive"
    )
    pick = "a[1 + floor(random() * cardinality(a))]"
    db.run(f"""CREATE TABLE t AS SELECT id, {pick} AS v, {pick} AS w
               FROM generate_series(1, 300) id, (SELECT ARRAY[{EDGES[type_name]}]::{type_name}[]
               a) x""")
    expected, n = self_join(db, "t"), db.value("SELECT count(v) FROM t")
    assert expected > 0
    assert (
        db.row("SELECT inversion_count(v ORDER BY id), inversion_count(v, id) FROM t")
        == (expected,) * 2
    )
    assert db.value("SELECT inversion_ratio(v ORDER BY id) FROM t") == expected / (n * (n - 1) / 2)
    assert db.value("SELECT inversion_count(v, w) FROM t") == self_join(db, "t", key="w")
    assert db.value("SELECT dominance_count(v, w ORDER BY id) FROM t") == db.value(
        "SELECT count(*) FROM t a, t b WHERE a.id < b.id AND a.v > b.w"
    )


@pytest.mark.parametrize(
    "rows", ["(SELECT 1 WHERE false)", "(VALUES (1))", "(VALUES (NULL::int), (NULL))"]
)
def test_fewer_than_two_rows(db, rows):
    counts = (
        "inversion_count(v), inversion_count(v, v), dominance_count(v, v), "
        "approx_inversion_count(v)"
    )
    ratios = "inversion_ratio(v), inversion_ratio(v, v), kendall_tau(v, v)"
    assert db.row(f"SELECT {counts}, {ratios} FROM {rows} t(v)") == (0, 0, 0, 0, None, None, None)


def test_group_by_filter_and_distinct(db):
    db.run(
        "CREATE TABLE t AS SELECT id, id % 7 g, floor(50 * random()) v "
        "FROM generate_series(1, 700) id"
    )
    found = db.rows("""SELECT g, inversion_count(v ORDER BY id) FILTER (WHERE id % 3 > 0),
                              inversion_count(v ORDER BY id DESC) FROM t GROUP BY g""")
    assert len(found) == 7
    for g, filtered, backwards in found:
        assert filtered == self_join(db, f"t WHERE g = {g} AND id % 3 > 0")
        assert backwards == self_join(db, f"t WHERE g = {g}", key="-id")
    assert db.value("SELECT inversion_count(DISTINCT v ORDER BY v DESC) FROM t") == 50 * 49 // 2


@pytest.mark.parametrize(
    "points",
    [
        ("9007199254740993", "9007199254740992.5"),
        ("9007199254740993", "9007199254740992::int8 + 0 * g::int2"),
        ("g::int2", "5000000000 * (g - 1)"),
        ("0.1::real * g::real", "0.1 * g"),
        ("0.1::real", "0.1"),
        ("16777220::real", "16777219 + 0 * g"),
        ("g::real", "g::int2"),
        ("'a '::varchar", "'a'::char(3)"),
        ("E'a\\t'::char(3)", "'a '::text"),
        ("repeat('a', 63)::name", "repeat('a', 61 + g)"),
        ("date '2020-01-01' + g", "timestamptz '2020-01-02 12:00+00'"),
        ("g", "'2'"),
        ("g::text", "NULL"),
    ],
)
def test_red_and_blue_of_different_types_compare_as_greater_than_does(db, points):
    for red, blue in [points, points[::-1]]:
        reds, blues = (re.sub(r"\bg\b", name, point) for name, point in [("a", red), ("b", blue)])
        pairs = "generate_series(1, 4) a, generate_series(1, 4) b WHERE a < b"
        expected = db.value(f"SELECT count(*) FROM {pairs} AND {reds} > {blues}")
        for over in ["", "OVER ()"]:
            sql = (
                f"SELECT dominance_count({red}, {blue}) {over} FROM generate_series(1, 4) g LIMIT 1"
            )
            assert db.value(sql) == expected


def test_red_and_blue_that_cannot_be_compared(db):
    for points, state in [
        ("1, 'a'::text", "42883"),
        ("1, 'a'", "22P02"),
        ("ARRAY[1], ARRAY[1.5]", "42883"),
    ]:
        with raises(state):
            db.run(f"SELECT dominance_count({points})")


@pytest.mark.parametrize("shape", SHAPES)
def test_every_work_mem_gives_the_same_count(db, shape):
    db.run(
        f"CREATE TABLE t AS SELECT g id, ({SHAPES[shape]})::float8 v "
        "FROM generate_series(0, 59999) g"
    )
    expected = inversions(column(db, "SELECT v FROM t ORDER BY id"))
    for work_mem in ["64kB", "256kB", "600kB", "1GB"]:
        db.set(work_mem=work_mem)
        found = db.row(
            "SELECT inversion_count(v), inversion_count(v, id), dominance_count(v, v) FROM t"
        )
        assert found == (expected,) * 3
        assert db.value("SELECT inversion_count(-v, -id) FROM t") == expected


@pytest.mark.parametrize(
    ("value", "work_mem", "method", "most_passes"),
    [
        ("random()", "1GB", "in-memory count", 0),
        ("g + 100 * random()", "256kB", "capped count in round 1", 2.1),
        (SHAPES["outliers"], "256kB", "capped count in round 1", 3.5),
        ("random()", "1MB", "distribution", 4.5),
    ],
)
def test_the_data_picks_the_method_and_the_blocks_moved(db, value, work_mem, method, most_passes):
    db.run(f"CREATE TABLE t AS SELECT {value} v FROM generate_series(1, 300000) g")
    db.set(work_mem=work_mem)
    _, line = db.with_method("SELECT inversion_count(v) FROM t")
    assert f"300000 values, {method}," in line
    logged = [int(n) for n in re.findall(r"(\d+) blocks", line)]
    plan = db.analyze("SELECT inversion_count(v) FROM t")
    assert logged == pytest.approx([plan["Temp Read Blocks"], plan["Temp Written Blocks"]], abs=2)
    assert sum(logged) <= most_passes * 300000 / 1024


@pytest.mark.heavy
@pytest.mark.parametrize("n", [65537, 77937, 1664511, 5000000])
def test_counts_past_narrow_integers(db, n):
    sql = (
        f"SELECT inversion_count(v), inversion_ratio(v) FROM (SELECT generate_series({n}, 1, "
        "-1) v) t"
    )
    assert db.row(sql) == (n * (n - 1) // 2, 1)


def test_temp_tablespaces_are_obeyed(cluster, db):
    db.set(allow_in_place_tablespaces="on", work_mem="64kB")
    db.run("CREATE TABLESPACE scratch LOCATION ''")
    db.run("SET temp_tablespaces = scratch; BEGIN")
    db.run("""DECLARE c CURSOR FOR SELECT inversion_count(ln(v))
              FROM (SELECT generate_series(20000, 1, -1) v) t""")
    assert db.value("FETCH c") == 20000 * 19999 // 2
    files = "SELECT count(*) FROM pg_tablespace, pg_ls_tmpdir(oid) WHERE spcname = 'scratch'"
    assert db.value(files) == len(cluster.temp_files()) == 1
    db.run("COMMIT")
    db.run("DROP TABLESPACE scratch")
