"""Every aggregate as a window function, against the same aggregate over the frame's rows."""

import pytest
from helpers import inversions

FRAMES = [
    "",
    "ORDER BY id",
    "ORDER BY id / 7",
    "PARTITION BY id % 3 ORDER BY id",
    "ORDER BY id ROWS 20 PRECEDING",
    "ORDER BY id ROWS BETWEEN 3 PRECEDING AND 300 FOLLOWING",
    "ORDER BY id ROWS BETWEEN 9 PRECEDING AND 4 PRECEDING",
    "ORDER BY id ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    "ORDER BY id / 5 RANGE BETWEEN 2 PRECEDING AND 1 FOLLOWING",
    "ORDER BY id / 5 GROUPS 2 PRECEDING",
    "ORDER BY id ROWS BETWEEN 5 PRECEDING AND 5 FOLLOWING EXCLUDE CURRENT ROW",
]


def create(db, rows, cast):
    db.run("CREATE TYPE digit AS ENUM ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')")
    value = f"nullif(floor({10 if cast == 'digit' else 60} * random()), 3)::text::{cast}"
    db.run(f"CREATE TABLE t AS SELECT id, {value} v FROM generate_series(1, {rows}) id")


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("cast", ["float8", "text", "digit"])
def test_counts_agree_with_recounting(db, frame, cast):
    create(db, 350, cast)
    found = db.rows(f"""SELECT array_agg(v::text) OVER w, inversion_count(v)
                        OVER w, inversion_ratio(v) OVER w,
                               array_agg(v::text) FILTER (WHERE id % 4 > 0) OVER w,
                               inversion_count(v) FILTER (WHERE id % 4 > 0) OVER w
                        FROM t WINDOW w AS ({frame})""")

    def present(values):
        return [float(v) if cast == "float8" else v for v in values or [] if v is not None]

    for values, count, ratio, filtered, filtered_count in found:
        n = len(present(values))
        assert count == inversions(present(values))
        assert ratio == (count / (n * (n - 1) / 2) if n > 1 else None)
        assert filtered_count == inversions(present(filtered))


@pytest.mark.parametrize("frame", ["ORDER BY id", "ORDER BY id ROWS 9 PRECEDING"])
@pytest.mark.parametrize("cast", ["float8", "numeric"])
@pytest.mark.parametrize(
    "call",
    [
        "inversion_count(v, id % 9)",
        "dominance_count(v, v + 3)",
        "approx_inversion_count(v, 0.1, 0.1)",
        "kendall_test(id, v)",
        "sortedness(v)",
    ],
)
def test_the_other_aggregates(db, call, cast, frame):
    create(db, 60, cast)
    found = db.rows(f"""SELECT found, (SELECT {call} FROM t WHERE id BETWEEN first AND last)
                        FROM (SELECT {call} OVER w found, min(id) OVER w first, id last
                              FROM t WINDOW w AS ({frame})) frames""")
    assert len(found) == 60 and all(a == b for a, b in found)


# PostgreSQL itself is quadratic in a sliding frame that does not fit in work_mem.
@pytest.mark.parametrize(("size", "work_mem"), [(None, "64kB"), (10000, "16MB")])
@pytest.mark.parametrize("cast", ["float8", "numeric"])
@pytest.mark.parametrize("call", ["inversion_count", "approx_inversion_count"])
def test_long_frames_are_updated_and_not_recounted(db, call, cast, size, work_mem):
    create(db, 20000, cast)
    db.set(work_mem=work_mem, client_min_messages="debug1")
    frame = f"ROWS {size - 1} PRECEDING" if size else ""
    found = db.rows(f"SELECT v, {call}(v) OVER (ORDER BY id {frame}) FROM t ORDER BY id")
    assert len([line for line in db.notices if line.startswith("inversions:")]) <= 1
    for end in [5000, 13001, 20000]:
        rows = found[max(0, end - (size or end)) : end]
        assert found[end - 1][1] == inversions([v for v, _ in rows if v is not None])


def test_calls_in_one_window_keep_their_own_arguments(db):
    calls = [f"dominance_count(g::float8, {blue})" for blue in ["5", "10", "g", "'5'", "'10'"]]
    rows = "FROM generate_series(1, 20) g"
    together = db.row(f"SELECT {', '.join(call + ' OVER ()' for call in calls)} {rows} LIMIT 1")
    assert together == (105, 45, 0, 105, 45)
