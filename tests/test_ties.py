"""Tied rows count in one order, the one that the manual names, whatever the plan and the run."""

import collections
import itertools
import random

import pytest
from helpers import column, force_parallel, inversions, nodes

ROWS = 6000

# The tables, each with the ids that it holds. Their physical order is not that of `id`.
TABLES = {
    "one": (0, ROWS),
    "p1": (0, 2000),
    "p21": (2000, 3000),
    "p22": (3000, ROWS),
    "mother": (0, 1000),
    "child": (1000, ROWS),
}

# Each source, and the tables that it reads in turn with the condition on each.
SOURCES = {
    "one": [("one", "true")],
    "parted": [("p1", "true"), ("p21", "true"), ("p22", "true")],
    "mother": [("mother", "true"), ("child", "true")],
    "viewed": [("one", "id % 7 > 0")],
    "(TABLE one UNION ALL TABLE one) u": [("one", "true"), ("one", "true")],
    "(TABLE p2 UNION ALL TABLE p1) u": [("p21", "true"), ("p22", "true"), ("p1", "true")],
    "halves": [("one", "id >= 3000"), ("one", "id < 3000")],
    "mixed": [("p21", "v > 9"), ("p22", "v > 9"), ("child", "true"), ("p1", "k < 3")],
}
# PostgreSQL plans a branch that has a WHERE as a subquery, which makes the whole source serial.
FLATTENED = set(SOURCES) - {"halves", "mixed"}
JOINS = [
    "one JOIN (SELECT id FROM parted WHERE id % 3 = 0) o USING (id)",
    "parted LEFT JOIN (SELECT id FROM parted WHERE id % 3 = 0) o USING (id)",
    "(SELECT * FROM one WHERE EXISTS (SELECT FROM p1 WHERE p1.k = one.k)) s",
]

# Other calls. PostgreSQL sorts for the last two, and from version 16 sorts the input of all.
BESIDE = [
    "",
    ", count(*)",
    ", approx_inversion_count(v, k)",
    ", approx_inversion_count(v ORDER BY k), inversion_count(k ORDER BY id)",
    ", inversion_count(v)",
    ", count(DISTINCT v)",
    ", array_agg(v ORDER BY v DESC) IS NULL",
]
Row = collections.namedtuple("Row", "id g k v")


def create(db, rng, indexed):
    db.run("""CREATE TABLE one (id int NOT NULL, g int, k int, v int, pad text);
              CREATE TABLE parted (LIKE one) PARTITION BY RANGE (id);
              CREATE TABLE p2 PARTITION OF parted FOR VALUES FROM (2000) TO (MAXVALUE)
                  PARTITION BY RANGE (id);
              CREATE TABLE p22 PARTITION OF p2 FOR VALUES FROM (3000) TO (MAXVALUE);
              CREATE TABLE p21 PARTITION OF p2 FOR VALUES FROM (2000) TO (3000);
              CREATE TABLE p1 PARTITION OF parted FOR VALUES FROM (0) TO (2000);
              CREATE TABLE mother (LIKE one); CREATE TABLE child () INHERITS (mother);
              CREATE VIEW viewed AS SELECT * FROM one WHERE id % 7 > 0;
              CREATE VIEW halves AS SELECT * FROM one WHERE id >= 3000
                  UNION ALL SELECT * FROM one WHERE id < 3000;
              CREATE VIEW mixed AS SELECT * FROM p2 WHERE v > 9 UNION ALL TABLE child
                  UNION ALL SELECT * FROM p1 WHERE k < 3""")
    for table, (low, high) in TABLES.items():
        # Nearly in order, so that the planner finds an index on `id` cheap.
        db.run(f"""INSERT INTO {table} SELECT id, 3 * random(), 4 * random(), 99 * random(),
                   repeat('x', 100) FROM generate_series({low}, {high - 1}) id
                   ORDER BY id + 99 * random()""")
        if indexed and rng.random() < 0.8:
            unique, covering = rng.choice(["", "UNIQUE"]), rng.choice(["", "INCLUDE (g, k, v)"])
            db.run(f"CREATE {unique} INDEX ON {table} (id) {covering}")
        if indexed and rng.random() < 0.5:
            db.run(f"CREATE INDEX {table}_by_g ON {table} (g, id) INCLUDE (k, v)")
    db.run("VACUUM ANALYZE")


def workers(plan):
    return sum(node.get("Workers Launched", 0) for node in nodes(plan))


def arrival(db, plan, tables, where):
    """The rows as a serial plan's scans give them: table by table, each in its scan's order."""
    scans, rows = [node for node in nodes(plan) if "Relation Name" in node], []
    for table, condition in tables:
        if not (scan := next((it for it in scans if it["Relation Name"] == table), None)):
            continue
        scans.remove(scan)
        index = scan.get("Index Name")
        order = "ctid" if not index else "g, id" if index.endswith("by_g") else "id"
        sql = f"SELECT id, g, k, v FROM ONLY {table} WHERE {condition} AND {where} ORDER BY {order}"
        rows += itertools.starmap(Row, db.rows(sql))
    return rows


def counts(rows, is_grouped, key):
    """The count of each group, after Python's sort, which is stable."""
    groups = collections.defaultdict(list)
    for row in sorted(rows, key=key):
        groups[row.g if is_grouped else 0].append(row.v)
    return {group: inversions(values) for group, values in groups.items()}


def answers(db, sql):
    """The one answer of several runs."""
    found = [{row[0]: row[1] for row in db.rows(sql)} for _ in range(3)]
    assert found[0] == found[1] == found[2], sql
    return found[0]


def choose_settings(db, rng):
    db.run("RESET ALL")
    db.set(max_parallel_workers_per_gather=0, jit="off", random_page_cost=rng.choice([1, 4]))
    db.set(work_mem=rng.choice(["64kB", "4MB"]), enable_hashagg=rng.random() < 0.7)
    db.set(enable_partitionwise_aggregate=rng.random() < 0.3, min_parallel_index_scan_size=0)
    db.set(enable_partitionwise_join=rng.random() < 0.3)
    db.set(**{"inversions.rewrite_order_by": rng.random() < 0.8})


def choose_call(rng):
    """An ORDER BY, and the same order for Python."""
    return rng.choice(
        [
            ("ORDER BY k", lambda row: row.k),
            ("ORDER BY k DESC", lambda row: -row.k),
            ("ORDER BY k::text", lambda row: row.k),
            ("ORDER BY id", lambda row: row.id),
            ("", lambda row: 0),
        ]
    )


def query(order, beside, source, where, is_grouped):
    select = f"SELECT {'g' if is_grouped else 0}, inversion_count(v {order}){beside}"
    return f"{select} FROM {source} WHERE {where} {'GROUP BY g' if is_grouped else ''}"


def seeds(light, heavy):
    return [
        *range(light),
        *(pytest.param(it, marks=pytest.mark.heavy) for it in range(light, heavy)),
    ]


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_tables_give_the_answer_of_the_serial_plan(db, seed):
    rng, indexed = random.Random(seed), seed % 2 == 1
    db.run("SELECT setseed(%s)", [seed / 100])
    create(db, rng, indexed)
    shared, kinds = set(), set()
    for source, tables in SOURCES.items():
        for turn in range(5):
            choose_settings(db, rng)
            (order, key), is_grouped = choose_call(rng), rng.random() < 0.4
            beside, where = rng.choice(BESIDE), rng.choice(["true", "id > 2500", "id < 3500"])
            if turn == 0:
                db.set(**{"inversions.rewrite_order_by": "on"})
                order, key, beside = "ORDER BY k", lambda row: row.k, ""
            sql = query(order, beside, source, where, is_grouped)
            plan = db.analyze(sql)
            kinds |= {node["Node Type"] for node in nodes(plan)}
            expected = counts(arrival(db, plan, tables, where), is_grouped, key)
            assert answers(db, sql) == expected, sql
            force_parallel(db)
            db.set(parallel_leader_participation=rng.random() < 0.5)
            shared |= {source} if workers(db.analyze(sql)) else set()
            assert answers(db, sql) == expected, sql + "\n" + db.plan(sql, "TIMING OFF")
    assert {"Index Scan", "Index Only Scan"} & kinds if indexed else shared == FLATTENED
    assert shared


@pytest.mark.parametrize("seed", seeds(2, 6))
def test_a_join_gives_the_answer_of_the_serial_plan(db, seed):
    rng = random.Random(seed)
    db.run("SELECT setseed(%s)", [seed / 100])
    create(db, rng, indexed=seed % 2 == 1)
    for source, _ in itertools.product(JOINS, range(4)):
        choose_settings(db, rng)
        # One way to join, so that the oracle's query gets the rows in the same order.
        db.set(enable_partitionwise_aggregate="off", work_mem="4MB", join_collapse_limit=1)
        db.set(enable_mergejoin="off", enable_nestloop="off", enable_indexscan="off")
        (order, key), is_grouped = choose_call(rng), rng.random() < 0.4
        sql = query(order, rng.choice(BESIDE), source, "true", is_grouped)
        rows = list(itertools.starmap(Row, db.rows(f"SELECT id, g, k, v FROM {source}")))
        expected = counts(rows, is_grouped, key)
        assert answers(db, sql) == expected, sql
        force_parallel(db)
        assert answers(db, sql) == expected, sql


@pytest.mark.parametrize("cast", ["int", "text"])
def test_every_call_agrees_with_its_ordinary_path_on_a_join(db, cast):
    create(db, random.Random(0), indexed=False)
    v, w = f"v::{cast}", f"nullif(id % 99, 7)::{cast}"
    sql = f"""SELECT sortedness({v} ORDER BY k)::text, dominance_count({v}, {w} ORDER BY k),
              approx_inversion_count({v}, 0.3, 0.3 ORDER BY k) FROM {JOINS[0]}"""
    expected = db.row(sql)
    force_parallel(db)
    for rewrite in ["on", "off"]:
        db.set(**{"inversions.rewrite_order_by": rewrite})
        assert db.row(sql) == expected


@pytest.mark.parametrize(
    "source, key, may_tie",
    [
        ("facts JOIN kinds USING (kind)", "id", False),
        ("facts LEFT JOIN kinds USING (kind)", "id", False),
        ("facts WHERE kind IN (SELECT kind FROM repeated)", "id", False),
        ("facts JOIN kinds USING (kind)", "kinds.kind", True),
        ("facts JOIN repeated USING (kind)", "id", True),
        ("facts RIGHT JOIN kinds USING (kind)", "id", True),
        ("(SELECT id / 9 AS part, max(v) v FROM facts GROUP BY 1) s", "part", False),
        ("(SELECT id / 9 AS part, kind, max(v) v FROM facts GROUP BY 1, 2) s", "part", True),
    ],
)
def test_a_source_whose_keys_are_unique_keeps_its_workers(db, source, key, may_tie):
    db.run("""CREATE TABLE facts (id int PRIMARY KEY, kind int, v int);
              INSERT INTO facts SELECT g, g % 9, hashint4(g) FROM generate_series(1, 20000) g;
              CREATE TABLE kinds (kind int PRIMARY KEY); INSERT INTO kinds VALUES (1), (2), (77);
              CREATE TABLE repeated AS SELECT g % 2 AS kind FROM generate_series(1, 4) g;
              ANALYZE""")
    sql = f"SELECT inversion_count(v ORDER BY {key}) FROM {source}"
    expected = db.value(sql)
    force_parallel(db)
    assert bool(workers(db.analyze(sql))) != may_tie
    assert db.value(sql) == expected


@pytest.mark.parametrize(
    "source",
    [
        "(TABLE one OFFSET 0) s",
        "kept",
        "(SELECT * FROM one ORDER BY ctid) s",
        "(SELECT id::int8, k, v FROM one WHERE id >= 0 UNION ALL SELECT 1, 1, 1 WHERE false) u",
        "barrier",
    ],
)
@pytest.mark.parametrize(
    "call", ["inversion_count(v ORDER BY k)", "inversion_count(v)", "generate_series(0, 0) + {}"]
)
def test_a_table_behind_a_fence_keeps_its_order(db, source, call):
    create(db, random.Random(0), indexed=False)
    db.run("CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM one WHERE id >= 0")
    call = call.format("inversion_count(v ORDER BY k)")
    sql = f"WITH kept AS MATERIALIZED (TABLE one) SELECT {call} FROM {source}"
    expected = db.value(sql)
    force_parallel(db)
    db.set(parallel_leader_participation="off")
    assert [db.value(sql) for _ in range(3)] == [expected] * 3


def test_a_unique_key_leaves_every_plan_open(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, loose int UNIQUE, v int, pad text);
              INSERT INTO t SELECT g, g, -g, repeat('x', 300) FROM generate_series(1, 9000) g;
              CREATE INDEX ON t (v) INCLUDE (id, loose); SET enable_seqscan = off""")
    db.run("VACUUM ANALYZE t")
    force_parallel(db)
    db.set(min_parallel_index_scan_size=0, enable_bitmapscan="off")
    for key, may_tie in [("id", False), ("loose", True)]:
        sql = f"SELECT inversion_count(v ORDER BY {key}) FROM t WHERE v < 0"
        assert ("Parallel Index Only Scan" in db.plan(sql)) != may_tie
        assert db.value(sql) == 9000 * 8999 // 2


@pytest.mark.heavy
def test_default_settings_on_a_large_table(db):
    db.run("""CREATE TABLE e AS SELECT i id, i / 100000 AS day, i v
              FROM generate_series(1, 2000000) i; CREATE INDEX ON e (id)""")
    db.run("VACUUM ANALYZE e")
    db.run("RESET ALL")
    halves = "SELECT * FROM e WHERE id <= 1000000 UNION ALL SELECT * FROM e WHERE id > 1000000"
    for source in [
        "e WHERE id > 1100000",
        f"({halves}) u",
        "e JOIN (SELECT id FROM e) o USING (id)",
    ]:
        for _ in range(3):
            assert db.value(f"SELECT inversion_count(v ORDER BY day) FROM {source}") == 0


@pytest.mark.heavy
@pytest.mark.parametrize(
    "sql",
    [
        "SELECT inversion_count(v) FROM wide",
        "SELECT inversion_count(v ORDER BY k) FROM wide JOIN generate_series(0, 0) k USING (k)",
    ],
)
def test_a_scan_that_gives_no_tids_does_not_start_in_mid_table(db, sql):
    db.run("CREATE TABLE wide WITH (fillfactor = 10) AS SELECT generate_series(1, 150000) v, 0 k")
    db.run("SELECT FROM wide WHERE v > 70000 LIMIT 1")
    assert db.value("SELECT v FROM wide LIMIT 1") > 1
    assert db.value(sql) == 0
    assert db.value("SHOW synchronize_seqscans") == "on"


def test_an_estimate_beside_an_exact_count_does_not_change_it(db):
    db.run("""CREATE TABLE s AS SELECT i id, 0 k, i v FROM generate_series(10000, 1, -1) i;
              CREATE INDEX ON s (id); ANALYZE s""")
    for beside in ["", ", approx_inversion_count(v, k)", ", approx_inversion_count(v ORDER BY k)"]:
        assert db.row(f"SELECT inversion_count(v ORDER BY k){beside} FROM s WHERE id <= 10")[0] == 0


@pytest.mark.parametrize("call", ["v, k", "v ORDER BY k"])
@pytest.mark.parametrize("group_by", ["", "GROUP BY g"])
def test_an_estimate_keeps_an_index_only_scan(db, call, group_by):
    db.run("""CREATE TABLE w AS SELECT i % 100 g, i k, random() v, repeat('x', 400) pad
              FROM generate_series(1, 20000) i ORDER BY random();
              CREATE INDEX ON w (g, k) INCLUDE (v)""")
    db.run("VACUUM ANALYZE w")
    for name in ["inversion_count", "approx_inversion_count"]:
        plan = db.analyze(f"SELECT {name}({call}) FROM w {group_by}")
        (scan,) = [node for node in nodes(plan) if "Relation Name" in node]
        assert (scan["Node Type"], scan["Heap Fetches"]) == ("Index Only Scan", 0)


def test_nulls_under_a_constraint_that_is_not_valid_are_still_tied(db):
    if db.major < 18:
        pytest.skip("NOT NULL is always valid before PostgreSQL 18")
    db.run("""CREATE TABLE n (id int UNIQUE, v int); INSERT INTO n VALUES (NULL, 2), (NULL, 1);
              ALTER TABLE n ADD CONSTRAINT c NOT NULL id NOT VALID""")
    assert db.value("SELECT inversion_count(v ORDER BY id) FROM n") == 1


@pytest.mark.parametrize("page_scan", ["on", "off"])
def test_groups_by_a_unique_key_have_one_row_each(db, page_scan):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, s text);
              INSERT INTO u SELECT g, md5(g::text) FROM generate_series(1, 2000) g; ANALYZE u""")
    db.run(f"SET inversions.page_scan = {page_scan}")
    each = "SELECT inversion_count(s) c, (sortedness(s)).row_count n FROM u GROUP BY id"
    assert db.row(f"SELECT sum(c), sum(n) FROM ({each}) g") == (0, 2000)


@pytest.mark.parametrize("scan", ["indexscan", "bitmapscan"])
def test_a_hot_update_does_not_make_a_count_depend_on_its_neighbours(db, scan):
    db.run("""CREATE TABLE h (v int, tag int, other int) WITH (fillfactor = 50);
              INSERT INTO h SELECT g, g / 50, g FROM generate_series(0, 4999) g;
              CREATE INDEX ON h (tag); ANALYZE h; UPDATE h SET other = 0 WHERE v = 52""")
    db.set(enable_seqscan="off", enable_indexscan="off", enable_bitmapscan="off")
    db.set(**{f"enable_{scan}": "on"})
    # The new version of the row lies at the end of its page, and its index entry has stayed.
    physical = inversions(column(db, "SELECT v FROM h WHERE tag = 1 ORDER BY ctid"))
    expected = 0 if scan == "indexscan" else physical
    assert physical > 0
    for call, beside in itertools.product(
        ["v ORDER BY tag", "v"], ["", ", inversion_count(v ORDER BY other)"]
    ):
        assert db.row(f"SELECT inversion_count({call}){beside} FROM h WHERE tag = 1")[0] == expected


@pytest.mark.heavy
def test_a_with_query_that_nothing_reads_does_not_start_in_mid_table(db):
    db.run("CREATE TABLE wide WITH (fillfactor = 10) AS SELECT generate_series(1, 150000) v")
    db.run("CREATE TABLE counted (n bigint); SELECT FROM wide WHERE v > 70000 LIMIT 1")
    assert db.value("SELECT v FROM wide LIMIT 1") > 1
    db.run("WITH unread AS (INSERT INTO counted SELECT inversion_count(v) FROM wide) SELECT")
    assert db.value("TABLE counted") == 0
    assert db.value("SHOW synchronize_seqscans") == "on"
