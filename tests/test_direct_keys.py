"""Keys computed from the bytes of a numeric, an interval, a uuid or a string in "C"."""

import pytest
from helpers import column, force_parallel, inversions, self_join

UUID_V7 = "(lpad(to_hex(1700000000000 + id / 50), 12, '0') || '7' || left(md5(n::text), 19))::uuid"
NUMERIC_EDGES = [
    *["NaN", "Infinity", "-Infinity", "0", "0.000", "1e-300", "-1e-300", "2e-300", "1e300"],
    *["2e300", "-1e300", "-2e300", "1.00001", "1.000011", "-1.00001", "-1.000011", "1.0", "1.00"],
    *["1e131071", "1e-16383", "9223372036854775807", "-9223372036854775808"],
    *[f"{sign}{2**61 + step}" for sign in "+-" for step in range(-10, -5)],
]
INTERVAL_EDGES = [
    *["0", "1 mon", "30 days", "720 hours", "1 mon -30 days", "-1 us", "1 day -24 hours 1 us"],
    *["178000000 years", "178000000 years 1 us", "-178000000 years", "-178000000 years -1 us"],
    *["2147483647 days", "-2147483648 days", "2562047788 hours"],
]
UUID_EDGES = [
    *[digit * 31 + last for digit in "0f" for last in "01ef"],
    *["7" + "f" * 31, "8" + "0" * 31],
]
TEXT_EDGES = [
    *["", "a", "z", "item", "item/", "item.", "item0", "item/ ", "item//", "item/:", "item/é"],
    *["item/1", "item/1 ", "item/1!", "item/1a", "item/1b", "item/2", "item/19999", "item/9~"],
    *["item/" + "1" * length + last for length in (5, 17, 70, 200) for last in "12"],
]
BYTEA_EDGES = ["\\x" + it for it in ["", "00", "0000", "0001", "ff", "ffff", "ff" * 9, "00" * 9]]

# Each has a type, a value that is made from the row's id and a random n, and some rare values.
COLUMNS = {
    "money amounts": ("numeric", "round((n - 5e8) / 1e5, 2)", NUMERIC_EDGES),
    "few numerics": ("numeric", "round(n % 7 / 2.0, n % 3 + 1)", NUMERIC_EDGES),
    "whole numerics": ("numeric", "n % 1000 - 500", NUMERIC_EDGES),
    "quotients": ("numeric", "(n - 5e8) / 7e3", NUMERIC_EDGES),
    "vast numerics": ("numeric", "n * 1e280 + n % 3", NUMERIC_EDGES),
    "tiny numerics": ("numeric", "n * -1e-290", NUMERIC_EDGES),
    "delays": ("interval", "(n - 5e8) * interval '1 us'", INTERVAL_EDGES),
    "equal spans": ("interval", "make_interval(0, n % 3, 0, n % 61, n % 2 * 24)", INTERVAL_EDGES),
    "ages": ("interval", "make_interval(months => n, secs => id % 3 / 1e6)", INTERVAL_EDGES),
    "UUIDv4": ("uuid", "md5(n::text)", UUID_EDGES),
    "UUIDv7": ("uuid", UUID_V7, UUID_EDGES),
    "few UUIDs": ("uuid", "md5((n % 9)::text)", UUID_EDGES),
    "counted UUIDs": ("uuid", "lpad(to_hex(n), 32, 'a')", UUID_EDGES),
    "twin UUIDs": ("uuid", "left(md5((id / 2)::text), 31) || n % 3", UUID_EDGES),
    "numbered text": ('text COLLATE "C"', "'item/' || n % 100000", TEXT_EDGES),
    "text in order": ('text COLLATE "POSIX"', "'item/' || lpad(id::text, 9, '0')", TEXT_EDGES),
    "hashed text": ('varchar COLLATE "C"', "'item/' || md5(n::text)", TEXT_EDGES),
    "long text": ('text COLLATE "C"', "repeat('item/', 40 + n % 2) || n", TEXT_EDGES),
    "two prefixes": ('text COLLATE "C"', "n % 2 || '://example.com/a/b/c/' || n", TEXT_EDGES),
    "one string": ('text COLLATE "C"', "'item/1'", TEXT_EDGES),
    "bytea": ("bytea", "substr(sha224(int4send(n)), 1, n % 12)", BYTEA_EDGES),
    "zero bytes": ("bytea", "decode(repeat('00', n % 80), 'hex')", BYTEA_EDGES),
}


def create(db, name, rows, rare):
    """A table of such values, of which a share is `rare`, with copies of a few and some NULLs."""
    type_name, value, edges = COLUMNS[name]
    if type_name == "interval" and db.major >= 17:
        edges = [*edges, "infinity", "-infinity"]
    base = type_name.split()[0]
    listed = ", ".join(f"'{edge}'" for edge in edges)
    db.run(f"""CREATE TABLE t (id int, g int, v {type_name});
        INSERT INTO t SELECT id, id % 50,
            CASE WHEN r < {rare} THEN (ARRAY[{listed}]::{base}[])[1 + n % {len(edges)}]
                 WHEN r < 0.98 THEN ({value})::{base} END
        FROM (SELECT id, (random() * 1e9)::int n, random() r FROM generate_series(1, {rows}) id) s;
        INSERT INTO t SELECT id + {rows}, g, v FROM t WHERE random() < 0.01;
        CREATE TABLE ranked AS
        SELECT id, g, CASE WHEN v IS NOT NULL THEN rank() OVER (ORDER BY v) END v FROM t ORDER BY id
    """)


CALLS = """inversion_count(v ORDER BY id), inversion_count(v ORDER BY id DESC),
    inversion_count(id ORDER BY v, id), inversion_count(id ORDER BY v DESC NULLS LAST, id),
    inversion_count(id ORDER BY g, v NULLS FIRST, id), (kendall_test(v, g))::text"""


@pytest.mark.parametrize("name", COLUMNS)
def test_a_few_rows_count_as_in_the_self_join(db, name):
    create(db, name, 600, rare=0.1)
    assert db.value("SELECT inversion_count(v ORDER BY id) FROM t") == self_join(db, "t")
    for groups in ["g", "g % 3", "id / 3"]:
        sql = f"SELECT {CALLS} FROM {{}} GROUP BY {groups} ORDER BY {groups}"
        assert db.rows(sql.format("t")) == db.rows(sql.format("ranked"))


@pytest.mark.parametrize("rare", [0, 0.001, 0.03])
@pytest.mark.parametrize("name", COLUMNS)
def test_values_that_the_sample_misses_count_as_their_ranks_do(db, name, rare):
    create(db, name, 12_000, rare)
    expected = db.row(f"SELECT {CALLS} FROM ranked")
    ranks = column(db, "SELECT v FROM ranked WHERE v IS NOT NULL ORDER BY id")
    assert expected[0] == inversions(ranks)
    for work_mem in ["64kB", "4MB"]:
        db.set(work_mem=work_mem)
        assert db.row(f"SELECT {CALLS} FROM t") == expected
    force_parallel(db)
    keyed = "SELECT inversion_count(v, id) FROM t"
    assert "Gather" in db.plan(keyed)
    assert db.value(keyed) == expected[0]


def test_more_ties_than_memory_holds(db):
    """A tenth of the rows differ from their neighbour only in the last bit."""
    value = "left(md5((id - (id % 10 = 1)::int)::text), 31) || (id % 2 + id / 10) % 2"
    db.run(f"CREATE TABLE t AS SELECT id, ({value})::uuid v FROM generate_series(1, 60000) id")
    expected = inversions(column(db, "SELECT rank() OVER (ORDER BY v) FROM t ORDER BY id"))
    for work_mem in ["64kB", "4MB"]:
        db.set(work_mem=work_mem)
        assert db.value("SELECT inversion_count(v ORDER BY id) FROM t") == expected


@pytest.mark.parametrize("rows", [10, 5000])
@pytest.mark.parametrize("keys", ["id", "id DESC", "shuffled", "id % 7, shuffled"])
def test_a_key_with_no_ties_to_break_is_not_compared(db, rows, keys):
    """A record with a json in it passes for ordered, but comparing two raises an error."""
    db.run(f"""CREATE TABLE t AS SELECT id, id * 7919 % 10007 shuffled, random() v
               FROM generate_series(1, {rows}) id""")
    unordered = "ROW('1'::json, id)"
    expected = db.value(f"SELECT inversion_count(v ORDER BY {keys}) FROM t")
    assert db.value(f"SELECT inversion_count(v ORDER BY {keys}, {unordered}) FROM t") == expected


def test_a_key_that_is_always_null(db):
    for type_name in ["numeric", "interval", "uuid", "text"]:
        call = f"inversion_count(-id ORDER BY nullif(id, id)::text::{type_name}, id)"
        assert db.value(f"SELECT {call} FROM generate_series(1, 300) id") == 300 * 299 // 2
