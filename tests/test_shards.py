"""Two shard servers and a coordinator, set up by the recipe in docs/distributed.md."""

import pytest
from helpers import require_extension, self_join
from pages import check_page

from harness import ROOT, Cluster

pytestmark = pytest.mark.heavy

GROUPED = (
    "SELECT tenant, inversion_count(score, id), kendall_tau(id, score), "
    "approx_inversion_count(score, id) FROM {} GROUP BY 1"
)
ORDERED = "SELECT tenant, inversion_count(score ORDER BY id) FROM {} GROUP BY 1"
GLOBAL = (
    "SELECT inversion_count(score, id), inversion_count(score ORDER BY id), kendall_tau(id, "
    "score) FROM {}"
)


def test_the_docs_recipe_counts_groups_on_the_shards(cluster, database, db):
    require_extension(db, "postgres_fdw")
    db.run("DROP EXTENSION postgres_fdw")
    with Cluster() as first, Cluster() as second:
        for shard in [first, second]:
            table = "CREATE TABLE events (id int PRIMARY KEY, tenant int, score float8)"
            shard.start().psql("-c", "CREATE EXTENSION inversions", "-c", table)
        hosts = ["-v", f"shard1={first.socket}", "-v", f"shard2={second.socket}"]
        check_page(cluster, database, ROOT / "docs/distributed.md", *hosts)

        db.run("CREATE TABLE whole AS TABLE events; SET enable_partitionwise_aggregate = on")
        for sql, remote in [
            (GROUPED, "inversion_count(score, id)"),
            (ORDERED, "inversion_count(score ORDER BY id"),
        ]:
            sent = [
                line for line in db.plan(sql.format("events")).splitlines() if "Remote SQL" in line
            ]
            assert len(sent) == 2 and all(remote in line and "GROUP BY" in line for line in sent)
        assert "Remote SQL: SELECT id, score FROM" in db.plan(GLOBAL.format("events"))
        for sql in [GROUPED, ORDERED, GLOBAL]:
            assert sorted(db.rows(sql.format("events"))) == sorted(db.rows(sql.format("whole")))
        sketches = "SELECT inversion_sketch_agg(score, id) s FROM {} GROUP BY tenant"
        assert "inversion_sketch_agg" in db.plan(sketches.format("events")).split("Remote SQL")[1]
        merged = f"SELECT inversion_sketch_merge(s)::text FROM ({sketches}) parts"
        assert db.value(merged.format("events")) == db.value(merged.format("whole"))
        assert db.row(GLOBAL.format("events"))[0] == self_join(db, "whole", "score")
