"""The page scan as a partial aggregate: on against off, and against brute force."""

import collections
import math
import random

import psycopg
import pytest
from helpers import (
    analyze_as_few_groups,
    column,
    create_nondeterministic_collation,
    force_parallel,
    inversions,
    nodes,
    page_scans,
    raises,
    self_join,
)

OURS = "inversion_count(v ORDER BY id)"


def texts(db, sql):
    """The rows as the server prints them, so that NaN, -0 and a numeric's scale compare."""
    result = db.run(sql).pgresult
    cells = range(result.nfields)
    rows = ([result.get_value(row, at) for at in cells] for row in range(result.ntuples))
    return [tuple(it if it is None else it.decode() for it in row) for row in rows]


def both(db, sql, run, paged=True):
    """What `run` makes of the query with the page scan on, and with it off."""
    found = []
    for is_on in [True, False]:
        db.set(**{"inversions.page_scan": is_on})
        plan = db.plan(sql)
        # Where few rows pass the WHERE, workers may send those to the leader instead.
        sends_rows = "Gather" in plan and "PARTIAL" not in plan and "Filter" in plan
        assert ("InversionsPageScan" in plan) == (is_on and paged) or sends_rows, f"{sql}\n{plan}"
        found.append(run(db, sql))
    db.run("RESET inversions.page_scan")
    return found


def agreed(db, sql, paged=True):
    on, off = both(db, sql, texts, paged)
    assert collections.Counter(on) == collections.Counter(off), sql
    return on


def error(db, sql):
    with pytest.raises(psycopg.Error) as caught:
        db.run(sql)
    return caught.value.sqlstate, caught.value.diag.message_primary


def create(db, columns="", rows=3000):
    db.run(f"""CREATE TABLE t AS SELECT id, (999 * random())::int v, id % 3 g {columns}
               FROM generate_series(1, {rows}) id""")
    analyze_as_few_groups(db)


# Each column's type, and its value in row `id`. About one in 20 is NULL instead.
COLUMNS = {
    "few": ("int2", "4 * random()"),
    "skewed": ("int8", "CASE WHEN random() < 0.9 THEN -1 ELSE 300 * random() END"),
    "many": ("int4", "1500 * random()"),
    "region": ("text", "repeat('r', (9 * random())::int * 3)"),
    "cased": ("text COLLATE {blind}", "(ARRAY['a', 'A', 'b', 'B', 'ab', 'aB'])[1 + id % 6]"),
    "padded": ("bpchar", "id % 3 || repeat(' ', id % 4)"),
    "scaled": ("numeric", "round((3 * random())::int, id % 3)"),
    "zero": ("float8", "('{0,-0,NaN,-NaN,1,inf}'::float8[])[1 + id % 6]"),
    "span": ("interval", "('{1 day,24 hours,1 mon,30 days,1 s}'::interval[])[1 + id % 5]"),
    "u": ("uuid", "md5((id % 37)::text)::uuid"),
    "flag": ("bool", "random() < 0.7"),
    "label": ("name", "'n' || id % 5"),
    "list": ("int[]", "ARRAY[id % 2, nullif(id % 3, 0)]"),
    "cash": ("money", "id % 4"),
    # The same value is inline in one row, and compressed or out of line in another.
    "long": ("text", "repeat(md5((id % 2)::text), CASE id % 40 WHEN 0 THEN 400 ELSE 5 END)"),
    "at": ("timestamptz", "to_timestamp(1774700000 + 20 * id)"),
    "late": ("timestamptz", "to_timestamp(1774700000 + 20 * id + 999 * random())"),
    "k": ("int4", "9 * random()"),
    "v": ("int4", "999 * random()"),
    "x": ("float8", "floor(800 * random()) / 8"),
    "amount": ("numeric", "round((99 * random())::numeric, 2)"),
}

# Group keys whose equal values all print alike, and the others.
PLAIN_KEYS = [
    *["few", "skewed", "many", "region", "u", "flag", "label", "list", "cash", "long", "added"],
    *["date_trunc('hour', at)", "date_trunc('day', late)", "at::date", "id % 7", "id / 500"],
    *["upper(region)", "x > 50", "coalesce(few, 9)", "(few, flag)::text", "tableoid"],
]
VARIED_KEYS = ["cased", "padded", "scaled", "zero", "span", "to_jsonb(scaled)", "ARRAY[zero]"]
VALUES = [
    *["v", "v", "x", "amount", "u", "region", "cased", "long", "zero", "span", "late", "list"],
    *["late - at", "v - id", "x * 2", "-amount", "v::text", "nullif(v % 9, 3)", "added"],
]
ORDERS = ["id", "id DESC", "k", "k DESC, x", "late NULLS FIRST", "cased, id", "u", "id / 99", ""]
CONDITIONS = [
    *["id > 100", "x <= 70", "flag", "NOT x > 90", "v IS NOT NULL", "added = 7", "v % 3 > 0"],
    *["region <> 'rrr'", "region LIKE 'rrrr%'", "cased = 'a'", "padded <> '1'", "scaled > 1.0"],
    *["few IN (1, 2, NULL)", "id < 900 OR flag", "late > at + interval '5 min'", "zero = 0"],
    *["length(long) < 999", "v > (SELECT 300)", "at < now() + interval '99 years'", "span > '1 h'"],
]
BESIDE = [
    *["count(region)", "sum(v)", "sum(skewed)", "sum(x)", "avg(few)", "avg(amount)", "min(at)"],
    *["max(x)", "max(zero + 0)", "max(region)", "min(long)", "bool_or(flag)", "sum(v - id)"],
    *["sum(late - at)", "var_pop(v)", "kendall_test(v, k)", "inversion_ratio(x, id)"],
    *["sortedness(v ORDER BY id)", "dominance_count(v, k ORDER BY id)", "spearman_rho(v, x)"],
    *["roc_auc(flag, amount)", "inversion_count(k)", "approx_inversion_count(v, k, 0.3, 0.3)"],
]


def create_events(db, rng, layout):
    """Has dead rows, a dropped column, and a column that is newer than half of the rows."""
    has_icu = db.value("SELECT count(*) FROM pg_collation WHERE collname = 'und-x-icu'")
    if has_icu:
        create_nondeterministic_collation(db)
    rows, names = rng.choice([2000, 6000]), ["gone", "id", *COLUMNS]
    types = {"gone": "text", "id": "int"} | {
        name: kind.format(blind="blind" if has_icu else '"C"')
        for name, (kind, _) in COLUMNS.items()
    }

    def shuffled():
        return ", ".join(f"{name} {types[name]}" for name in rng.sample(names, len(names)))

    if layout == "partitions":
        db.run(f"""CREATE TABLE t ({shuffled()}) PARTITION BY RANGE (id);
                   CREATE TABLE t1 ({shuffled()}); CREATE TABLE t2 ({shuffled()});
                   ALTER TABLE t ATTACH PARTITION t1 FOR VALUES FROM (0) TO ({rows // 3});
                   ALTER TABLE t ATTACH PARTITION t2 DEFAULT""")
    else:
        db.run(f"CREATE TABLE t ({shuffled()})")
    if layout == "children":
        db.run(f"CREATE TABLE t1 (own text, {shuffled()}); ALTER TABLE t1 INHERIT t")
    values = ", ".join(f"CASE WHEN random() < 0.95 THEN {it} END" for _, it in COLUMNS.values())

    def insert(table, low, high):
        db.run(f"""INSERT INTO {table} ({", ".join(names)})
                   SELECT 'gone', id, {values} FROM generate_series({low}, {high}) id""")

    insert("t", 1, rows // 2)
    db.run("ALTER TABLE t ADD added int DEFAULT 7, ALTER long SET STORAGE EXTERNAL")
    insert("t1" if layout == "children" else "t", rows // 2 + 1, rows)
    db.run("""ALTER TABLE t DROP gone; DELETE FROM t WHERE id % 17 = 0;
              UPDATE t SET added = nullif(id % 9, 0) WHERE id % 13 = 0""")
    analyze_as_few_groups(db)


def brute_force(db, keys, value, order, where, keep):
    """Each group's first id, rows and count, from the groups and ranks of PostgreSQL's sort."""
    group = f"PARTITION BY {', '.join(keys)}" if keys else ""
    rows = db.rows(f"""SELECT min(id) OVER ({group}), ({keep}) AND NOT ({value}) IS NULL,
                              dense_rank() OVER (ORDER BY {value})
                       FROM t WHERE {where}
                       ORDER BY {order and order + ","} tableoid::regclass::text, ctid""")
    groups = collections.defaultdict(list)
    for first, is_kept, rank in rows:
        groups[first].append(rank if is_kept else None)
    if not keys and not rows:
        return [(None, 0, 0)]
    return [
        (first, len(ranks), inversions([it for it in ranks if it is not None]))
        for first, ranks in groups.items()
    ]


def choose_settings(db, rng):
    db.run("RESET ALL")
    db.set(max_parallel_workers_per_gather=0, jit="off", timezone="Europe/London")
    db.set(work_mem=rng.choice(["64kB", "64MB"]), enable_partitionwise_aggregate=rng.random() < 0.3)
    db.set(**{rng.choice(["enable_hashagg", "enable_sort"]): rng.random() < 0.4})
    if rng.random() < 0.35:
        force_parallel(db)
        db.set(parallel_leader_participation=rng.random() < 0.5)


def check_one(db, rng, keys):
    value, order = rng.choice(VALUES), rng.choice(ORDERS)
    where = " AND ".join(f"({it})" for it in rng.sample(CONDITIONS, rng.choice([0, 1, 2])))
    keep, least = rng.choice(["", "", rng.choice(CONDITIONS)]), rng.choice([0, 0, 3])

    def filtered(call, condition):
        return f"{call} FILTER (WHERE {condition})" if condition else call

    calls = [
        "min(id)",
        "count(*)",
        filtered(f"inversion_count({value} {order and 'ORDER BY ' + order})", keep),
        *(filtered(it, rng.choice(["", "", keep, "flag"])) for it in rng.sample(BESIDE, 3)),
        *(key for key in keys if key in PLAIN_KEYS),
    ]
    group_by = f"GROUP BY {', '.join(keys)}" if keys else ""
    having = f"HAVING count(*) >= {least}" if least else ""
    sql = f"SELECT {', '.join(calls)} FROM t WHERE {where or 'true'} {group_by} {having}"
    db.run("RESET ALL; SET jit = off; SET timezone = 'Europe/London'")
    expected = brute_force(db, keys, value, order, where or "true", keep or "true")
    choose_settings(db, rng)
    found = agreed(db, sql)
    counts = [tuple(it and int(it) for it in row[:3]) for row in found]
    assert sorted(counts) == sorted(row for row in expected if row[1] >= least), sql
    if rng.random() < 0.3:
        db.set(**{"inversions.rewrite_order_by": "off", "inversions.page_scan": "off"})
        assert collections.Counter(texts(db, sql)) == collections.Counter(found), sql


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.heavy) for seed in range(3, 30))]
)
def test_random_queries(db, seed):
    rng, every_key = random.Random(seed), PLAIN_KEYS + VARIED_KEYS
    db.run("SELECT setseed(%s)", [seed / 100])
    create_events(db, rng, ["table", "partitions", "children"][seed % 3])
    # The first three seeds group by every key, and the first nine do so in every layout.
    for key in every_key[(seed + seed // 3) % 3 :: 3]:
        others = [it for it in every_key if it != key]
        check_one(db, rng, [key, *rng.sample(others, rng.choice([0, 0, 1, 2]))])
    for _ in range(3):
        check_one(db, rng, [])


@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
@pytest.mark.parametrize("parallel", [False, True])
def test_states_of_every_size_are_merged_by_hashing_and_by_sorting(db, work_mem, parallel):
    """One group fills several states, and most have a row or two. Its keys tie across states."""
    create(db, ", CASE WHEN id % 3 > 0 THEN 0 ELSE id % 7001 END grp, id % 5 k", 21000)
    groups = collections.defaultdict(list)
    for grp, v in db.rows("SELECT grp, v FROM t ORDER BY k, id"):
        groups[grp].append(v)
    expected = {(grp, len(it), sum(it), inversions(it)) for grp, it in groups.items()}
    sql = "SELECT grp, count(*), sum(v), inversion_count(v ORDER BY k) FROM t GROUP BY grp"
    db.set(work_mem=work_mem)
    if parallel:
        force_parallel(db)
    for strategy in ["Hashed", "Sorted"]:
        db.set(enable_hashagg=strategy == "Hashed", enable_sort=strategy == "Sorted")
        found = db.rows(sql)
        assert len(found) == len(expected) and set(found) == expected
        plan = db.analyze(sql)
        (scan,) = page_scans(plan)
        assert (plan["Strategy"], plan["Partial Mode"]) == (strategy, "Finalize")
        # A sort that spills costs so much that the planner sees no gain in workers.
        assert scan["Parallel Aware"] == parallel or (strategy, work_mem) == ("Sorted", "64kB")
        assert plan["Temp Written Blocks"] > 0 or work_mem != "64kB"


@pytest.mark.parametrize(
    ("kind", "values", "groups"),
    [
        ("numeric", "1.0, 1.00, 1, 2, NaN, NULL", 4),
        ("float8", "0, -0, NaN, -NaN, 1, NULL", 4),
        ("float4", "0, -0, NaN, -NaN, 1, NULL", 4),
        ("interval", "1 day, 24 hours, 1 mon, 30 days, 0, NULL", 4),
        ("text COLLATE blind", 'a, A, b, B, "", NULL', 4),
        ("text", 'a, A, "a ", ab, "", NULL', 6),
        ("bpchar", 'a, "a ", b, " ", "", NULL', 4),
        ("int8", "0, -1, 4294967296, -9223372036854775808, 1, NULL", 6),
        ("xid", "0, 1, 2, 3, 4, NULL", 6),
        ("varbit", '0, 00, 1, 10, "", NULL', 6),
    ],
)
def test_keys_are_grouped_by_equality_not_by_bytes(db, kind, values, groups):
    if "blind" in kind:
        create_nondeterministic_collation(db)
    name, _, collation = kind.partition(" ")
    create(db, f", ('{{{values}}}'::{name}[])[1 + id % 6] {collation} AS k", 600)
    calls = f"count(*), {OURS}, inversion_count(v), inversion_count(v ORDER BY g)"
    found = agreed(db, f"SELECT k, {calls} FROM t GROUP BY k")
    assert len(found) == groups
    for key, rows, count, unordered, tied in found:
        literal = "NULL" if key is None else f"'{key}'"
        source = f"t WHERE k IS NOT DISTINCT FROM {literal}"
        assert int(rows) == db.value(f"SELECT count(*) FROM {source}")
        assert int(count) == int(unordered) == self_join(db, source)
        assert int(tied) == self_join(db, source, key="ARRAY[g, id]")


@pytest.mark.parametrize("work_mem", ["64kB", "64MB"])
def test_a_filter_may_leave_a_group_without_rows_for_a_while(db, work_mem):
    create(db, rows=30000)
    db.set(work_mem=work_mem)
    for keep in ["g <> 2", "g <> 1 OR id > 20000", "id > 29000", "id / 5000 % 3 = g"]:
        agreed(db, f"SELECT g, count(*), {OURS} FILTER (WHERE {keep}) FROM t GROUP BY g")


def test_several_keys_do_not_run_together(db):
    parts = "('{\"\", a, aa, NULL}'::text[])"
    numbers = "nullif(id / 16 % 3, 2) m, nullif(id / 48 % 3, 2) n"
    create(db, f", {parts}[1 + id % 4] a, {parts}[1 + id / 4 % 4] b, {numbers}", 4320)
    assert len(agreed(db, f"SELECT a, b, m, n, {OURS} FROM t GROUP BY a, b, m, n")) == 144
    assert len(agreed(db, f"SELECT m, n, {OURS} FROM t GROUP BY m, n")) == 9


NUMBERS = ["int2", "int4", "int8", "float4", "float8", "numeric"]
# How to make each type from n, which is from -500 to 499, or NULL.
TYPED = {kind: "n" for kind in NUMBERS[:3]} | {
    "int8": "n * 18000000000000000",
    "float4": "n / 8.0",
    "float8": "n / 8.0",
    "numeric": "n * 1.25",
    "money": "n",
    "interval": "n * interval '1 day 1 s'",
    "date": "date '2000-01-01' + n",
    "time": "time '12:00' + n * interval '1 s'",
    "timetz": "timetz '12:00+01' + n * interval '1 s'",
    "timestamp": "to_timestamp(n)",
    "timestamptz": "to_timestamp(n)",
    "text": "repeat(md5(n::text), 1 + abs(n) % 9)",
    "bpchar": "n",
    "oid": "n",
    "tid": "'(' || n + 500 || ',1)'",
    "inet": "inet '10.0.0.0' + n",
    "pg_lsn": "'1/' || n + 500",
    "mood": "('{sad,fine,glad}'::mood[])[1 + abs(n) % 3]",
    "int4[]": "ARRAY[n % 3, n]",
    "bool": "n > -499",
    "bit(12)": "n | 5",
}
SPREADS = ["stddev", "stddev_pop", "stddev_samp", "variance", "var_pop", "var_samp"]
REGRESSIONS = ["count", "avgx", "avgy", "sxx", "syy", "sxy", "slope", "intercept", "r2"]
BUILT_INS = {
    "count": [*TYPED],
    "sum": [*NUMBERS, "money", "interval"],
    "avg": [*NUMBERS, "interval"],
    **{name: [*TYPED][:-2] for name in ["min", "max"]},
    **{name: ["bool"] for name in ["bool_and", "bool_or", "every"]},
    **{name: [*NUMBERS[:3], "bit(12)"] for name in ["bit_and", "bit_or", "bit_xor"]},
    **{name: NUMBERS for name in SPREADS},
}
OF_PAIRS = ["corr", "covar_pop", "covar_samp", *(f"regr_{name}" for name in REGRESSIONS)]


@pytest.mark.parametrize("how", ["serial", "small", "parallel"])
def test_every_built_in_aggregate_on_every_type(db, how):
    """Group 0 is all NULL, and group 1 has one row that is not."""
    columns = ", ".join(f'({value})::{kind} "{kind}"' for kind, value in TYPED.items())
    db.run(f"""CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
               CREATE TABLE t AS SELECT id, n v, id % 40 g, {columns}
               FROM (SELECT id, CASE WHEN id % 40 > 1 AND id % 11 > 0 OR id = 1
                                THEN floor(1000 * random())::int - 500 END n
                     FROM generate_series(1, 5000) id) s""")
    analyze_as_few_groups(db)
    db.set(work_mem="64kB" if how == "small" else "64MB", enable_sort="off")
    if how == "parallel":
        force_parallel(db)
    calls = [(name, kind) for name, kinds in BUILT_INS.items() for kind in kinds]
    rounded = [it for it in calls if it[0] in SPREADS and "float" in it[1]]
    exact = [f'{name}("{kind}")' for name, kind in calls if (name, kind) not in rounded]
    close = [f'{name}("{kind}")' for name, kind in rounded]
    close += [f"{name}(float8, id)" for name in OF_PAIRS]
    for rest in ["", "WHERE id < 0", "GROUP BY g ORDER BY g"]:
        for at in range(0, len(exact), 16):
            agreed(db, f"SELECT {OURS}, {', '.join(exact[at : at + 16])} FROM t {rest}")
        for at in range(0, len(close), 3):
            sql = f"SELECT {OURS}, {', '.join(close[at : at + 3])} FROM t {rest}"
            on, off = ([it for row in rows for it in row] for rows in both(db, sql, type(db).rows))
            assert [it is None for it in on] == [it is None for it in off]
            assert [it or 0 for it in on] == pytest.approx([it or 0 for it in off], rel=1e-9)


@pytest.mark.parametrize("kind", ["float4", "float8", "numeric"])
def test_built_ins_on_values_that_are_not_finite(db, kind):
    sets = "{{NaN,1,2},{1,2,NaN},{inf,1,2},{inf,-inf,1},{-inf,-inf,NULL},{-0,-0,-0},{NaN,inf,NaN}}"
    create(db, f", id % 7 grp, ('{sets}'::{kind}[])[1 + id % 7][1 + id / 7 % 3] x")
    calls = "sum(x), avg(x), min(x), max(x), count(x), var_pop(x)"
    agreed(db, f"SELECT grp, {calls}, {OURS} FROM t GROUP BY grp")


def test_min_and_max_follow_the_collation(db):
    create_nondeterministic_collation(db)
    create(db, ", ('{a,B,c,D}'::text[])[1 + id % 4] s")
    calls = 'min(s COLLATE "C"), max(s COLLATE "C"), min(s COLLATE blind), max(s COLLATE blind)'
    assert agreed(db, f"SELECT {calls}, {OURS} FROM t")[0][:4] == ("B", "c", "a", "D")


def test_a_sum_of_floats_differs_only_by_rounding(db):
    create(db, ", random() x", 20000)
    sql = f"SELECT sum(x), {OURS} FROM t"
    (on,), (off,) = both(db, sql, type(db).rows)
    exact = math.fsum(column(db, "SELECT x FROM t"))
    assert on[1] == off[1] and on[0] == pytest.approx(exact, rel=1e-13)


FAILURES = [
    ("inversion_count(v / (id - 2900) ORDER BY id)", "", "22012"),
    ("inversion_count(v ORDER BY 1 / (id - 2900))", "", "22012"),
    ("inversion_count(big4 + id ORDER BY id)", "", "22003"),
    ("inversion_count(big4 * id, id)", "", "22003"),
    ("inversion_count(-id - big8, id)", "", "22003"),
    ("inversion_count(big4::int2, id)", "", "22003"),
    ("inversion_count(huge + huge, id)", "", "22003"),
    ("inversion_count(huge * huge, id)", "", "22003"),
    ("inversion_count(word::int, id)", "", "22P02"),
    ("inversion_count(last - first, id)", "", "22008"),
    ("inversion_count(last + interval '9 years', id)", "", "22008"),
    (f"{OURS} FILTER (WHERE 1 / (id - 2900) = 0)", "", "22012"),
    (OURS, "WHERE 1 / (id - 2900) = 0", "22012"),
    (OURS, "WHERE id > 0 AND word::int > 0", "22P02"),
    (OURS, "GROUP BY g / (id - 2900)", "22012"),
    (OURS, "GROUP BY date_trunc('fortnight', last)", "22023"),
    (OURS, "GROUP BY g HAVING 1 / (count(*) - 1000) = 0", "22012"),
    (f"{OURS}, count(1 / (id - 2900))", "", "22012"),
    (f"{OURS}, sum(huge)", "", "22003"),
    (f"{OURS}, sum(huge)", "GROUP BY g", "22003"),
    (f"{OURS}, avg(huge)", "", "22003"),
    (f"{OURS}, sum(huge4)", "", "22003"),
    (f"{OURS}, var_pop(huge / id)", "", "22003"),
    (f"{OURS}, sum(make_interval(months => big4))", "", "22008"),
    (f"{OURS}, bit_or(bits)", "", "22026"),
    (f"{OURS}, max(ARRAY[point(id, id)])", "", "42883"),
    ("approx_inversion_count(v, id, 2, 0.1)", "GROUP BY g", "22023"),
]


def test_errors_are_those_of_the_ordinary_path(db):
    create(
        db,
        """, 2147481000 big4, 9223372036854773000 big8, 1e308::float8 huge, 3e38::float4 huge4,
           CASE id WHEN 2900 THEN 'x' ELSE '1' END word,
           (CASE id WHEN 2900 THEN '11' ELSE '1' END)::varbit bits,
           timestamptz '2000-01-01' AS first,
           (CASE id WHEN 2900 THEN 'infinity' ELSE '294276-01-01' END)::timestamptz AS last""",
    )
    for parallel in [False, True]:
        if parallel:
            force_parallel(db)
        for calls, rest, sqlstate in FAILURES:
            # From version 17 on, an infinite timestamp can be subtracted.
            if "last - first" in calls and db.major >= 17:
                continue
            on, off = both(db, f"SELECT {calls} FROM t {rest}", error)
            assert on == off and on[0] == sqlstate, (calls, rest)


def test_what_guards_an_expression_runs_before_it(db):
    create(db, ", nullif(id % 5, 4) d, CASE WHEN id % 5 IN (1, 2, 3) THEN id::text ELSE 'x' END s")
    for sql in [
        "SELECT inversion_count(v / d ORDER BY id) FILTER (WHERE d <> 0), count(*) FROM t",
        "SELECT inversion_count(v ORDER BY s::int) FILTER (WHERE s <> 'x'), count(*) FROM t",
        f"SELECT sum(v / d) FILTER (WHERE d > 0), sum(v / d) FILTER (WHERE d > 1), {OURS} FROM t",
        "SELECT inversion_count(v / d, id) FILTER (WHERE d > 0), "
        "sum(v / d) FILTER (WHERE d > 2) FROM t GROUP BY g",
        f"SELECT sum(v / 0) FILTER (WHERE id < 0), {OURS} FROM t",
        "SELECT inversion_count(CASE WHEN d > 0 THEN v / d END, id) FROM t",
        "SELECT inversion_count(s::int, id) FROM t WHERE d > 0 GROUP BY 6 / d",
        f"SELECT {OURS} FROM t WHERE d <> 0 AND v / d > 9",
        f"SELECT {OURS} FROM t WHERE d = 0 OR v / d > 9",
        f"SELECT {OURS} FROM t WHERE s <> 'x' AND s::int > 9 AND id > 5",
        f"SELECT {OURS} FILTER (WHERE v / d > 9) FROM t WHERE d > 0",
        f"SELECT {OURS} FILTER (WHERE d > 0 AND v / d > 9) FROM t",
        f"SELECT {OURS} FILTER (WHERE id > 1 / (SELECT 0)) FROM t WHERE d < 0",
    ]:
        agreed(db, sql)
    db.run("DELETE FROM t WHERE d = 0")
    agreed(db, "SELECT inversion_count(v / d ORDER BY id) FROM t")


def test_times_in_many_zones(db):
    """Across the changes of clocks, before 2000, from which PostgreSQL counts, and at infinity."""
    starts = "'{2026-03-28,2026-10-03,2026-10-24,1999-12-31,1883-11-17,infinity}'::timestamptz[]"
    at = f"({starts})[1 + id / 1000] + id % 1000 * interval '263.7 s'"
    create(db, f", {at} AS at, ({at})::timestamp plain", 5050)
    for zone in ["UTC", "Europe/London", "Australia/Lord_Howe", "Asia/Kathmandu", "US/Eastern"]:
        db.set(timezone=zone)
        units = ["minute", "hour", "day", "week", "month"]
        for key in [*(f"date_trunc('{it}', at)" for it in units), "date_trunc('hour', plain)"]:
            agreed(db, f"SELECT {key}, count(*), {OURS} FROM t GROUP BY 1")
    agreed(db, "SELECT sortedness(at - plain::date::timestamptz, id) FROM t WHERE isfinite(at)")


@pytest.mark.parametrize("fence", ["policy", "view"])
def test_hidden_rows_never_reach_a_leaky_function(db, user, fence):
    create(db, ", 'tenant ' || id % 3 tenant")
    db.run(f"""CREATE FUNCTION leak(int) RETURNS int STABLE COST 0.0001 LANGUAGE plpgsql AS $$
                   BEGIN IF $1 % 3 <> 1 THEN RAISE 'saw %', $1; END IF; RETURN $1; END $$;
               CREATE FUNCTION mine(text) RETURNS bool STABLE COST 9999 LANGUAGE plpgsql
                   AS $$ BEGIN RETURN $1 = 'tenant 1'; END $$;
               ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (mine(tenant));
               CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM t WHERE mine(tenant);
               GRANT SELECT ON t, fenced TO {user}""")
    expected = str(self_join(db, "t WHERE g = 1"))
    db.run(f"SET ROLE {user}")
    for call, rest in [
        (OURS, "WHERE leak(id) > 0"),
        (OURS, "WHERE id > 0 AND 1 / (g % 2) = 1"),
        (f"{OURS} FILTER (WHERE leak(id) > 0)", ""),
        ("inversion_count(v ORDER BY leak(id))", ""),
        (f"{OURS}, sum(leak(id))", "GROUP BY leak(g)"),
    ]:
        sql = f"SELECT {call} FROM {'t' if fence == 'policy' else 'fenced'} {rest}"
        assert [row[0] for row in agreed(db, sql, paged=fence == "policy")] == [expected]


@pytest.mark.parametrize(
    "function",
    [
        "count()",
        "sum(int4)",
        "int4gt(int4, int4)",
        "int4mi(int4, int4)",
        "textne(text, text)",
        "date_trunc(text, timestamptz)",
    ],
)
def test_a_revoked_function_stays_revoked(db, user, function):
    create(db, ", id::text s, to_timestamp(id) at")
    sql = """SELECT count(*), sum(v), inversion_count(v - g ORDER BY id) FROM t
             WHERE id > 5 AND s <> '7' GROUP BY date_trunc('hour', at)"""
    db.run(f"GRANT SELECT ON t TO {user}; SET ROLE {user}")
    agreed(db, sql)
    db.run(f"RESET ROLE; REVOKE ALL ON FUNCTION {function} FROM PUBLIC; SET ROLE {user}")
    with raises("42501", function.partition("(")[0]):
        db.run(sql)


def test_toasted_values(db):
    db.run("CREATE TABLE t (id int, v int, s text)")
    # Each value is stored compressed, out of line, and both.
    for at, storage in enumerate(["MAIN", "EXTERNAL", "EXTENDED"]):
        db.run(f"""ALTER TABLE t ALTER s SET STORAGE {storage};
                   INSERT INTO t SELECT {at} * 200 + id, 99 * random(),
                       repeat(md5((id % 4)::text), ('{{1,5,200,9000}}'::int[])[1 + id % 4])
                   FROM generate_series(1, 200) id WHERE id % 4 < 3 OR id < 20""")
    analyze_as_few_groups(db)
    assert len(agreed(db, f"SELECT md5(s), count(*), {OURS} FROM t GROUP BY s")) == 4
    sql = "SELECT inversion_count(s, id), md5(max(s)), sum(length(s)) FROM t WHERE s <> ''"
    assert int(agreed(db, sql)[0][0]) == self_join(db, "t", "left(s, 32)")
    agreed(db, f"SELECT {OURS} FROM t WHERE s = repeat(md5('2'), 200)")


def test_whole_rows_and_system_columns(db):
    db.run("""CREATE TABLE t (gone int, v int, id int, g int) PARTITION BY RANGE (id);
              CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (1000);
              ALTER TABLE t DROP gone; CREATE TABLE t2 (g int, id int, v int);
              ALTER TABLE t ATTACH PARTITION t2 DEFAULT;
              INSERT INTO t SELECT 99 * random(), id, id % 3 FROM generate_series(1, 2000) id;
              ALTER TABLE t ADD added text DEFAULT 'old'""")
    db.run("UPDATE t SET added = 'new' WHERE id % 7 = 0")
    analyze_as_few_groups(db)
    for table in ["t", "t1 t", "t2 t"]:
        for sql in [
            "SELECT inversion_count(t ORDER BY id), count(t) FROM {}",
            "SELECT inversion_count(id ORDER BY t), max(t::text) FROM {} WHERE t IS NOT NULL",
            "SELECT tableoid, inversion_count(v, ctid), max(ctid) FROM {} GROUP BY tableoid",
            "SELECT inversion_count(xmin::text::int8, id), count(cmin), count(xmax) FROM {}",
            f"SELECT {OURS} FROM {{}} WHERE tableoid <> 0 AND ctid::text LIKE '%1)' GROUP BY added",
        ]:
            agreed(db, sql.format(table))


def test_columns_that_depend_on_the_group_key(db):
    """A primary key holds for one table, so its children may repeat it."""
    db.run("""CREATE TABLE t (g int PRIMARY KEY, name text, id int, v int);
              CREATE TABLE child () INHERITS (t);
              INSERT INTO child SELECT id % 3, 'name ' || id % 3, id, 99 * random()
              FROM generate_series(1, 3000) id""")
    analyze_as_few_groups(db)
    sql = f"SELECT g, name, upper(name), {OURS} FROM t GROUP BY g"
    assert sorted(agreed(db, sql)) == [
        (str(g), f"name {g}", f"NAME {g}", str(self_join(db, f"t WHERE g = {g}"))) for g in range(3)
    ]


def test_what_stands_above_the_aggregates(db):
    create(db)
    for sql in [
        f"SELECT g + 1, {OURS} / count(*) FROM t GROUP BY g HAVING {OURS} > 0 AND sum(v) > g",
        f"SELECT g FROM t GROUP BY g HAVING {OURS} > 0",
        f"SELECT g FROM t GROUP BY g ORDER BY {OURS} LIMIT 2",
        f"SELECT (id % 4) * 2, {OURS} FROM t GROUP BY id % 4 HAVING id % 4 > 0",
        f"SELECT g, rank() OVER (ORDER BY {OURS}) FROM t GROUP BY g",
        f"SELECT DISTINCT {OURS} > 0 FROM t GROUP BY g",
        f"SELECT {OURS}, {OURS}, inversion_ratio(v ORDER BY id), sum(v), avg(v), sum(v) FROM t",
        f"SELECT sum(v::int8), avg(v::int8), stddev(v), variance(v), {OURS} FROM t",
        f"SELECT (SELECT g + max(n) FROM generate_series(1, 2) n), {OURS} FROM t GROUP BY g",
        f"SELECT count(1), count(NULL), sum(2), max('a'::text), {OURS} FROM t",
        f"SELECT count(*), sum(v), {OURS} FROM t WHERE v < 0",
        f"SELECT count(*), {OURS} FROM t WHERE v < 0 GROUP BY g",
        f"SELECT count(*), {OURS} FILTER (WHERE g = 1) FROM t GROUP BY g",
        "SELECT g, inversion_sketch_agg(v, id), trend_test(v, id) FROM t GROUP BY g",
    ]:
        agreed(db, sql)


def test_a_condition_that_no_row_affects(db):
    create(db)
    for truth in ["true", "false"]:
        sql = f"SELECT count(*), {OURS} FROM t WHERE (SELECT {truth})"
        rows = (3000, self_join(db, "t")) if truth == "true" else (0, 0)
        assert db.row(sql) == rows
        assert len(db.rows(f"{sql} GROUP BY g")) == (3 if truth == "true" else 0)


@pytest.mark.parametrize("strategy", ["enable_sort", "enable_hashagg"])
def test_parameters_and_rescans(db, strategy):
    create(db, ", 'r' || id % 4 s")
    db.set(plan_cache_mode="force_generic_plan", enable_material="off", enable_memoize="off")
    db.set(**{strategy: "off"})
    inner = """SELECT inversion_count(v % {0} ORDER BY id) FILTER (WHERE v > {1}) c,
                      sum(v + {2}) n FROM t WHERE s <> 'r' || {3} AND id > {4} GROUP BY g % {5}"""
    db.run(f"PREPARE p (int) AS {inner.format(*['$1'] * 6)}")
    for n in [2, 3, "NULL", 2]:
        expected = texts(db, inner.format(*[f"{n}::int"] * 6))
        assert sorted(agreed(db, f"EXECUTE p({n})")) == sorted(expected)
    # A parameter in each place alone, and in none. The LIMIT leaves a scan's groups half read.
    for at in range(7):
        sql = inner.format(*("o" if place == at else "(SELECT 2)" for place in range(6)))
        outer = "SELECT o, i.* FROM unnest('{2,3,NULL,2}'::int[]) o LEFT JOIN LATERAL"
        agreed(db, f"{outer} ({sql} OFFSET 0) i ON c IS DISTINCT FROM -o")
        agreed(db, f"{outer} (SELECT n > 0 FROM ({sql} LIMIT 1) s WHERE c >= 0) i ON true")


def test_partitions_and_unions(db):
    db.run("""CREATE TABLE t (id int, v int, g int, k int) PARTITION BY LIST (g);
              CREATE TABLE t0 PARTITION OF t FOR VALUES IN (0);
              CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1, 2) PARTITION BY HASH (id);
              CREATE TABLE t10 PARTITION OF t1 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
              CREATE TABLE t11 PARTITION OF t1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
              CREATE TABLE t3 PARTITION OF t FOR VALUES IN (3);
              INSERT INTO t SELECT id, 99 * random(), id % 3, id % 5
              FROM generate_series(1, 6000) id""")
    analyze_as_few_groups(db)
    union = "(SELECT id, v, 1 g, k FROM t11 UNION ALL SELECT id, -v, g, k FROM t0) u"
    calls = f"count(*), max(v), {OURS}, inversion_count(v ORDER BY k), inversion_count(v)"
    for source in ["t", union, "t WHERE g = (SELECT 1)"]:
        for group_by in ["", "GROUP BY g", "GROUP BY k"]:
            sql, answers = f"SELECT {calls} FROM {source} {group_by}", []
            for partitionwise, workers in [("off", 0), ("on", 0), ("off", 2), ("on", 2)]:
                force_parallel(db, workers)
                db.set(enable_partitionwise_aggregate=partitionwise)
                answers.append(sorted(agreed(db, sql)))
            assert answers[1:] == answers[:-1], sql


@pytest.mark.parametrize("settings", [{}, {"enable_partitionwise_aggregate": "on"}, None])
def test_a_query_with_none_of_our_aggregates_is_never_touched(cluster, database, db, settings):
    create(db)
    db.run("""CREATE TABLE p (LIKE t) PARTITION BY HASH (id);
              CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0);
              INSERT INTO p TABLE t; ANALYZE p""")
    with cluster.connect(database) as bare:
        for session in [db, bare]:
            force_parallel(session, 2 if settings is None else 0)
            session.set(jit="off", **settings or {})
        for sql in [
            "SELECT count(*) FROM {}",
            "SELECT g, sum(v), min(id), avg(v) FILTER (WHERE v > 9) FROM {} GROUP BY g",
            "SELECT g FROM {} GROUP BY g",
            "SELECT corr(v, id), sum(v ORDER BY id) FROM {} WHERE v > 9",
        ]:
            for table in ["t", "p"]:
                explain = f"EXPLAIN VERBOSE {sql.format(table)}"
                assert db.rows(explain) == bare.rows(explain)
    plan = db.analyze(f"SELECT sum(v), (SELECT {OURS} FROM p) FROM t")
    assert [it["Relation Name"] for it in page_scans(plan)] == ["p0"]
    assert any(it["Node Type"] == "Seq Scan" for it in nodes(plan))
