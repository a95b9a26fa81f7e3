"""Over any FROM, a count is right and is that of the serial plan, and no other column changes.

RANDOM_QUERIES sets how many queries are tried, and RANDOM_SEED the seed of the first. A failure
names its seed.
"""

import collections
import os
import random

import pytest
from helpers import force_parallel, inversions, require_icu
from sources import Generator, create_tables

QUERIES = int(os.environ.get("RANDOM_QUERIES", 240))
FIRST_SEED = int(os.environ.get("RANDOM_SEED", 0))
BATCH = 120

# The arguments of a call, its value and its keys, and whether rows that tie in those may differ.
Call = collections.namedtuple("Call", "sql value keys has_ties")
CALLS = [
    Call("v", "v", [], True),
    Call("s", "s", [], True),
    Call("v ORDER BY k", "v", ["k"], True),
    Call("v ORDER BY id", "v", ["id"], True),
    Call("v ORDER BY s", "v", ["s"], True),
    Call("s ORDER BY k, g", "s", ["k", "g"], True),
    Call("v ORDER BY k, id, v", "v", ["k", "id", "v"], False),
    Call("v, s", "v", ["s", "v"], False),
    Call("s, id", "s", ["id", "s"], False),
]
KEYED = ["v, s", "s, id"]

# None of these depends on the order of the rows.
OTHERS = [
    "count(*)",
    "sum(v)",
    "max(s)",
    "min(id + k)",
    "count(DISTINCT x)",
    "sum(hashtext(x::text))",
    "sum(hashtext(to_json(x)::text))",
    "array_agg(v ORDER BY v)",
]


def choose_settings(rng):
    return {
        "jit": "off",
        "work_mem": rng.choice(["64kB", "4MB", "4MB"]),
        "enable_hashagg": rng.random() < 0.7,
        "enable_hashjoin": rng.random() < 0.8,
        "enable_seqscan": rng.random() < 0.85,
        "enable_indexscan": rng.random() < 0.7,
        "enable_partitionwise_aggregate": rng.random() < 0.3,
        "enable_partitionwise_join": rng.random() < 0.3,
        "parallel_leader_participation": rng.random() < 0.5,
        "min_parallel_index_scan_size": 0,
        "inversions.rewrite_order_by": rng.random() < 0.85,
        "inversions.page_scan": rng.random() < 0.8,
    }


class Query:
    def __init__(self, rng, heaps):
        self.generator = Generator(rng, heaps)
        source = self.generator.source(depth=rng.choice([0, 1, 1, 2, 2, 3, 3, 4]))
        self.where, self.source = self.generator.where(source)
        self.calls = rng.sample(CALLS, rng.choice([1, 1, 2]))
        self.others = rng.sample(OTHERS, rng.choice([0, 1, 2]))
        if source.is_collated:
            # PostgreSQL cannot compare the whole rows of branches that differ in collation.
            self.others = [it.replace("DISTINCT x", "DISTINCT x::text") for it in self.others]
        self.is_grouped = rng.random() < 0.3
        self.nesting = rng.choice(["none", "none", "none", "subquery", "cte", "lateral"])

    def sql(self, calls):
        """Its rows are a group, the other columns, and then the counts."""
        columns = ["g" if self.is_grouped else "0", *self.others, "count(*)"]
        columns += [f"inversion_count({call.sql})" for call in calls]
        if calls and not self.others:
            # A count alone is the commonest query, and has plans of its own.
            columns.remove("count(*)")
        columns = ", ".join(f"{column} AS c{at}" for at, column in enumerate(columns))
        where = self.where
        if self.nesting == "lateral":
            where += f" {'AND' if where else 'WHERE'} id > lowest"
        group_by = " GROUP BY g" if self.is_grouped else ""
        select = f"SELECT {columns} FROM {self.source.sql} x{where}{group_by}"
        with_clause = self.generator.with_clause
        return {
            "none": with_clause() + select,
            "subquery": f"{with_clause()}SELECT * FROM ({select}) q",
            "cte": with_clause(f"q AS MATERIALIZED ({select})") + "TABLE q",
            "lateral": f"""SELECT q.* FROM generate_series(-1, -1) lowest,
                           LATERAL ({with_clause()}{select}) q""",
        }[self.nesting]

    def run(self, db):
        """The other columns of each group, and each call's count for each group."""
        rows = db.rows(self.sql(self.calls))
        others = {row[0]: row[1 : 1 + len(self.others)] for row in rows}
        first = -len(self.calls)
        return others, [{row[0]: row[at] for row in rows} for at in range(first, 0)]

    def others_alone(self, db):
        return {row[0]: row[1:-1] for row in db.rows(self.sql([]))}

    def merges_subqueries(self, db):
        """A UNION ALL of subqueries has the order of its plan, which may be left with no Append."""
        plan = db.plan(self.sql(self.calls))
        return "Merge Append" in plan and "Subquery Scan" in plan

    def counts(self, call):
        """By Python's sort, which is stable."""

        def field(row, name):
            return self.source.text_key(row.s) if name == "s" else getattr(row, name)

        groups = collections.defaultdict(list, {} if self.is_grouped else {0: []})
        for row in sorted(self.source.rows, key=lambda row: [field(row, it) for it in call.keys]):
            groups[row.g if self.is_grouped else 0].append(field(row, call.value))
        return {group: inversions(values) for group, values in groups.items()}


def check(cluster, database, db, query, settings, is_first):
    db.set(max_parallel_workers_per_gather=0, **settings)
    alone = query.others_alone(db)
    others, serial = query.run(db)
    assert others == alone
    is_merged = query.merges_subqueries(db)
    for call, found in zip(query.calls, serial, strict=True):
        if (query.source.is_ordered and not is_merged) or not call.has_ties:
            assert found == query.counts(call), call.sql

    # A keyed call leaves the plan alone, and SQL leaves the rows of a bare LIMIT to the plan.
    if "limit" in query.generator.shapes and all(call.sql in KEYED for call in query.calls):
        return
    force_parallel(db)
    assert query.run(db) == (others, serial)
    assert db.notices == []
    if not is_first:
        return

    # The library loads while this is planned. The manual says where ties may then count otherwise.
    with cluster.connect(database) as fresh:
        fresh.set(**settings)
        force_parallel(fresh)
        first_others, first = query.run(fresh)
    shapes = query.generator.shapes
    if fresh.notices:
        assert shapes & {"join", "cte"} and "another order" in fresh.notices[0]
        if "limit" in shapes:
            return
    assert first_others == others
    is_regrouped = query.is_grouped and not query.source.is_ordered
    ties_may_differ = fresh.notices or "join" in shapes or is_regrouped or is_merged
    for call, found, expected in zip(query.calls, first, serial, strict=True):
        assert found == expected or (call.has_ties and ties_may_differ), call.sql


@pytest.mark.parametrize("start", range(FIRST_SEED, FIRST_SEED + QUERIES, BATCH))
def test_random_sources(cluster, database, db, start):
    require_icu(db)
    heaps = create_tables(db)
    for seed in range(start, min(start + BATCH, FIRST_SEED + QUERIES)):
        rng = random.Random(seed)
        query, settings = Query(rng, heaps), choose_settings(rng)
        views = query.generator.views
        try:
            for create in views.values():
                db.run(create)
            check(cluster, database, db, query, settings, is_first=rng.random() < 0.4)
        except Exception as error:
            statements = ";\n".join([*views.values(), query.sql(query.calls)])
            error.add_note(f"seed {seed}, with {settings}:\n{statements}")
            raise
        if views:
            db.run(f"DROP VIEW {', '.join(views)}")
