"""`sortedness_plot` draws each layout as it is."""

import pytest
from conftest import create_database
from helpers import column, raises


def plot(db, value, rows=6400, options=""):
    # From 16, filling a table as it is created leaves empty pages at its end.
    select = f"SELECT {value} v FROM generate_series(0, {rows - 1}) g"
    db.run(f"CREATE TABLE t {options} AS {select} WITH NO DATA; INSERT INTO t {select}")
    return column(db, "SELECT sortedness_plot('t', 'v', 16, 4)")


def cells(lines):
    return [line[1:17] for line in lines[1:5]]


DIAGONAL = ["            ####", "        ####    ", "    ####        ", "####            "]


def test_sorted_with_its_labels(db):
    assert plot(db, "date '2000-01-01' + g") == [
        "v in public.t: 6400 rows, by rank of value",
        "|            ####| 2013-02-21",
        "|        ####    | 2008-10-05",
        "|    ####        | 2004-05-19",
        "|####            | 2000-01-01",
        "+----------------+",
        "page 0     page 28",
    ]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("-g", DIAGONAL[::-1]),
        (
            "(ARRAY[2, 0, 3, 1])[g / 1600 + 1] * 1600 + g % 1600",
            [DIAGONAL[at] for at in [1, 3, 0, 2]],
        ),
        ("md5(g::text)", ["+" * 16] * 4),
        ("1", [" " * 16, "#" * 16, " " * 16, " " * 16]),
    ],
)
def test_layouts(db, value, expected):
    assert cells(plot(db, value)) == expected


def test_one_outlier_shows(db):
    assert cells(plot(db, "CASE g WHEN 0 THEN 9999 ELSE g END"))[0][0] == "."


@pytest.mark.heavy
def test_a_large_table_is_sampled(db):
    lines = plot(db, "g", 360448, "WITH (fillfactor = 10)")
    assert "180224 sampled rows" in lines[0] and cells(lines) == DIAGONAL


def test_partitions_lie_side_by_side(db):
    db.run("""CREATE TABLE t (v int) PARTITION BY RANGE (v);
              CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (800);
              CREATE TABLE t2 PARTITION OF t DEFAULT;
              INSERT INTO t SELECT generate_series(0, 1599)""")
    lines = column(db, "SELECT sortedness_plot('t', 'v', 16, 4)")
    assert cells(lines) == DIAGONAL and lines[1].endswith("| 1200")


def test_labels_stay_on_one_short_line(db):
    assert plot(db, "E'a\\n' || repeat('é', 99)", 1)[4].endswith("| a " + "é" * 27 + "...")


def test_labels_are_whole_characters_in_a_database_without_an_encoding(cluster):
    with cluster.connect(create_database(cluster, "TEMPLATE template0 ENCODING SQL_ASCII")) as db:
        db.run("CREATE EXTENSION inversions")
        assert plot(db, "repeat('é', 99)", 1)[4].endswith("| " + "é" * 29 + "...")


def test_no_values(db):
    assert cells(plot(db, "NULL::int")) == [" " * 16] * 4


@pytest.mark.parametrize("arguments", ["'v', 0", "'v', 1001", "'v', 9, -1", "'v', NULL", "NULL"])
def test_bad_parameters(db, arguments):
    db.run("CREATE TABLE t (v int)")
    with raises("22023", "must be"):
        db.run(f"SELECT sortedness_plot('t', {arguments})")
