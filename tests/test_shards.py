"""Two shard servers and a coordinator, joined by postgres_fdw."""

import pytest
from helpers import require_extension

from harness import Cluster

pytestmark = pytest.mark.heavy

GROUPED = "SELECT tenant, inversion_count(v, id), kendall_tau(id, v), approx_inversion_count(v, id) FROM {} GROUP BY 1"
GLOBAL = "SELECT inversion_count(v, id), inversion_count(v ORDER BY id), kendall_tau(id, v) FROM {}"
ORDERED = "SELECT tenant, inversion_count(v ORDER BY id) FROM {} GROUP BY 1"


def test_groups_are_counted_on_the_shards(db):
    require_extension(db, "postgres_fdw")
    db.run("""CREATE TABLE whole AS SELECT id, id % 6 tenant, id + 500 * random() v FROM generate_series(1, 30000) id;
              CREATE TABLE sharded (LIKE whole) PARTITION BY HASH (tenant)""")
    with Cluster() as first, Cluster() as second:
        for n, shard in enumerate([first, second]):
            shard.start().psql(
                "-c",
                "CREATE EXTENSION inversions",
                "-c",
                "CREATE TABLE part (id int PRIMARY KEY, tenant int, v float8)",
            )
            db.run(f"""CREATE SERVER s{n} FOREIGN DATA WRAPPER postgres_fdw
                           OPTIONS (host '{shard.socket}', port '5432', dbname 'postgres', extensions 'inversions', batch_size '1000');
                       CREATE USER MAPPING FOR postgres SERVER s{n} OPTIONS (user 'postgres');
                       CREATE FOREIGN TABLE part{n} PARTITION OF sharded FOR VALUES WITH (MODULUS 2, REMAINDER {n})
                           SERVER s{n} OPTIONS (table_name 'part')""")
        db.run(
            "INSERT INTO sharded TABLE whole; ANALYZE sharded; SET enable_partitionwise_aggregate = on"
        )

        for sql, remote in [
            (GROUPED, "public.inversion_count(v, id)"),
            (ORDERED, "public.inversion_count(v ORDER BY id"),
        ]:
            sent = [
                line for line in db.plan(sql.format("sharded")).splitlines() if "Remote SQL" in line
            ]
            assert len(sent) == 2 and all(remote in line and "GROUP BY" in line for line in sent)
        assert "Remote SQL: SELECT id, v FROM" in db.plan(GLOBAL.format("sharded"))
        for sql in [GROUPED, ORDERED, GLOBAL]:
            assert sorted(db.rows(sql.format("sharded"))) == sorted(db.rows(sql.format("whole")))
