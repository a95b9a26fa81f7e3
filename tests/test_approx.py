"""The approximate aggregates. The core's own tests calibrate them over many seeds."""

import itertools

import pytest
from helpers import force_parallel, raises

N = 300000


def create(db, value):
    db.run(f"CREATE TABLE t AS SELECT g id, ({value})::float8 v FROM generate_series(1, {N}) g")


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("value", "work_mem", "regime"),
    [
        ("g", "1GB", "in-memory count"),
        ("g", "256kB", "capped count"),
        ("CASE WHEN g % 100000 = 1 THEN -g ELSE g END", "256kB", "capped count"),
        ("g + 3000 * random()", "1GB", "sampling within cells"),
        ("random()", "1GB", "sampling of uniform pairs"),
        ("random()", "256kB", "sampling of uniform pairs"),
        ("floor(3 * random())", "1GB", "sampling of uniform pairs"),
    ],
)
def test_each_regime_keeps_the_promise(db, value, work_mem, regime):
    create(db, value)
    db.set(work_mem=work_mem)
    exact = db.value("SELECT inversion_count(v) FROM t")
    estimates = set()
    for seed in range(10):
        db.run(f"SET inversions.seed = {seed}")
        found, line = db.with_method("SELECT approx_inversion_count(v, 0.1, 0.001) FROM t")
        assert regime in line
        assert abs(found - exact) <= 0.1 * exact
        estimates.add(found)
    assert len(estimates) > 5 if "sampling" in regime else estimates == {exact}


def test_dominance_is_sampled(db):
    create(db, "random()")
    points = "v, CASE WHEN id % 3 > 0 THEN 1 - v END"
    exact = db.value(f"SELECT dominance_count({points}) FROM t")
    found, line = db.with_method(f"SELECT approx_dominance_count({points}, 0.1, 0.01) FROM t")
    assert "sampling" in line
    assert found == pytest.approx(exact, rel=0.1)
    assert db.value(f"SELECT approx_dominance_count({points}) FROM t") == pytest.approx(
        exact, rel=0.01
    )


def test_the_same_rows_give_the_same_estimate_in_every_form_and_plan(db):
    create(db, "random()")
    first, line = db.with_method("SELECT approx_inversion_count(v, 0.1, 0.01 ORDER BY id) FROM t")
    assert "sampling" in line
    keyed = "SELECT approx_inversion_count(v, id, 0.1, 0.01) FROM t"
    assert db.value(keyed) == first
    force_parallel(db)
    for page_scan, node in [("on", "Parallel Custom Scan"), ("off", "Partial Aggregate")]:
        db.set(**{"inversions.page_scan": page_scan})
        assert node in db.plan(keyed)
        assert db.value(keyed) == first


def test_counts_exactly_where_that_is_cheaper(db):
    create(db, "random()")
    for call, rows in [
        ("v, 1e-300, 1e-300", N),
        ("v", 1000),
        ("v, id", 1000),
        ("v, 0.999, 0.999", 3),
    ]:
        sql = (
            f"SELECT approx_inversion_count({call}) = inversion_count(v) FROM t WHERE id <= {rows}"
        )
        assert db.value(sql)


@pytest.mark.parametrize(
    "call", ["inversion_count(g", "inversion_count(g, g", "dominance_count(g, g"]
)
@pytest.mark.parametrize("bad", ["NULL", "NaN", "0", "1", "-0.5", "Infinity"])
def test_bad_parameters(db, call, bad):
    literal = bad if bad == "NULL" else f"'{bad}'"
    late = f"CASE WHEN g < 3 THEN 0.5::float8 ELSE {literal} END"
    for name, both in [
        ("epsilon", f"{literal}, 0.5"),
        ("delta", f"0.5, {literal}"),
        ("delta", f"0.5, {late}"),
    ]:
        with raises("22023", name, f"not {bad}", "between 0 and 1"):
            db.run(f"SELECT approx_{call}, {both}) FROM generate_series(1, 3) g")


def test_parameters_must_not_change_within_a_group(db):
    rows = "(VALUES (1, 1, 0.1), (1, NULL, 0.1), (2, 1, 0.2), (2, 0, 0.2)) t(g, v, e)"
    assert db.rows(
        f"SELECT approx_inversion_count(v, e, 0.1) FROM {rows} GROUP BY g ORDER BY g"
    ) == [(0,), (1,)]
    with raises("22023", "epsilon", "0.1 and 0.2"):
        db.run(f"SELECT approx_inversion_count(v, e, 0.1) FROM {rows}")


def test_parameters_must_not_change_between_partial_states(db):
    db.run("""CREATE TABLE p (d float8, v int) PARTITION BY LIST (d);
              CREATE TABLE p1 PARTITION OF p FOR VALUES IN (0.1);
              CREATE TABLE p2 PARTITION OF p DEFAULT;
              INSERT INTO p SELECT d, v FROM unnest('{0.1,0.2}'::float8[]) d, generate_series(1,
              5000) v;
              ANALYZE p; SET enable_partitionwise_aggregate = on""")
    sql = "SELECT approx_inversion_count(v, v, 0.1, d) FROM p"
    assert "Partial Aggregate" in db.plan(sql)
    with raises("22023", "delta", "0.1 and 0.2"):
        db.run(sql)


def test_an_estimate_is_never_more_than_all_pairs(db):
    create(db, "-g")
    db.set(work_mem="64kB")
    found, line = db.with_method("SELECT approx_inversion_count(v, 0.3, 0.1) FROM t")
    assert "sampling" in line and found == N * (N - 1) // 2


@pytest.mark.parametrize(
    "calls",
    [
        "approx_inversion_count(g, 0.05)",
        "approx_inversion_count(g, '0.05')",
        "approx_inversion_count(g, 0.05::real ORDER BY g)",
        "approx_inversion_count(g, 1 / 20::float8) OVER ()",
        "approx_inversion_count(g, (SELECT 0.05))",
        "inversion_count(g, 0.05), approx_inversion_count(g, 0.05)",
    ],
)
def test_an_epsilon_in_the_place_of_a_key(db, calls):
    with raises("22023", "is a key, not 0.05", "approx_inversion_count(value, 0.05, 0.001)"):
        db.run(f"SELECT {calls} FROM generate_series(1, 9) g")


def test_keys_that_are_not_an_epsilon(db):
    calls = """approx_inversion_count(-g, g / 10.0), approx_inversion_count(-g, 1),
               inversion_count(-g, 0.05), approx_inversion_count(0, random())"""
    assert db.row(f"SELECT {calls} FROM generate_series(1, 9) g") == (36, 0, 0, 0)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("call", "method"),
    [
        ("inversion_count(v{} ORDER BY k, id)", "uniform pairs"),
        ("inversion_count(v{} ORDER BY nullif(left(s, 1), 'a') DESC, k, id)", "uniform pairs"),
        ("inversion_count(v, k{})", "uniform pairs"),
        ("dominance_count(v, v / 2{} ORDER BY k, id)", "uniform pairs"),
        ("inversion_count(s{} ORDER BY id)", "rows"),
        ("inversion_count(s{} ORDER BY v)", "rows"),
        ("inversion_count(s, v{})", "rows"),
        ("inversion_count(s, k{})", "rows"),
        ("dominance_count(s, nullif(left(s, 1), 'a'){} ORDER BY v)", "rows"),
    ],
)
def test_the_same_sequence_gives_the_same_estimate_from_every_plan(db, call, method):
    db.run("""CREATE TABLE t AS SELECT id, random() v, (1e4 * random())::int k, md5(id::text) s
              FROM generate_series(1, 90000) id ORDER BY hashint4(id);
              CREATE INDEX ON t (id) INCLUDE (v, k, s); CREATE TABLE copy AS TABLE t ORDER BY s""")
    db.run("VACUUM ANALYZE")
    exact, estimates = db.value(f"SELECT {call.format('')} FROM t"), {}
    sql = f"SELECT approx_{call.format(', 0.1, 0.001')} FROM {{}} WHERE id > 0"
    for seed in range(9):
        db.run(f"SET inversions.seed = {seed}")
        found, line = db.with_method(sql.format("t"))
        assert found == pytest.approx(exact, rel=0.1)
        # A sample that falls short of the guarantee gives way to the exact count.
        if f"sampling of {method}" in line:
            estimates[found] = seed
    assert len(estimates) >= 5
    found, seed = estimates.popitem()
    db.run(f"SET inversions.seed = {seed}")
    plans = [
        ("t", {"inversions.page_scan": "off"}),
        ("t", {"inversions.rewrite_order_by": "off"}),
        ("t", {"enable_seqscan": "off"}),
        ("copy", {}),
        ("t JOIN (SELECT id FROM copy) c USING (id)", {}),
        *([("t", {"work_mem": 64})] if method == "rows" else []),
    ]
    for (source, settings), workers in itertools.product(plans, [0, 2]):
        with db.connection.transaction(force_rollback=True):
            force_parallel(db, workers)
            db.set(**settings)
            assert db.value(sql.format(source)) == found, (source, settings)


@pytest.mark.heavy
@pytest.mark.parametrize("call", ["inversion_count(s{})", "dominance_count(s, left(s, 1){})"])
def test_rows_without_keys_are_sampled_before_they_are_ranked(db, call):
    db.run("CREATE TABLE t AS SELECT md5(id::text) s FROM generate_series(1, 60000) id")
    found, line = db.with_method(f"SELECT approx_{call.format(', 0.1, 0.001')} FROM t")
    assert "sampling of rows" in line
    assert found == pytest.approx(db.value(f"SELECT {call.format('')} FROM t"), rel=0.1)
