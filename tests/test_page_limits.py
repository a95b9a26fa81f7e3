"""The page scan keeps within work_mem, and stops soon after a cancel, whatever it is given."""

import time

import pytest
from helpers import analyze_as_few_groups, raises

pytestmark = pytest.mark.heavy

OURS = "inversion_count(v ORDER BY id)"


def growth_mb(cluster, database, sql, work_mem):
    """The peak growth of a new backend's private memory."""
    with cluster.connect(database) as db:
        db.set(work_mem=work_mem, hash_mem_multiplier=1, max_parallel_workers_per_gather=0)
        db.set(jit="off", enable_sort="off")
        assert "InversionsPageScan" in db.plan(sql)

        def private_peak():
            return db.memory("VmHWM") - db.memory("RssShmem") - db.memory("RssFile")

        before = private_peak()
        db.run(f"SELECT count(s::text) FROM ({sql}) s")
        return (private_peak() - before) / (1 << 20)


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT {OURS}, count(*) FROM t GROUP BY id % 1000",
        f"SELECT {OURS}, count(*) FROM t GROUP BY id / 2",
        f"SELECT {OURS}, avg(v::numeric), stddev(v::numeric) FROM t GROUP BY id % 50000",
        f"SELECT {OURS} FROM t GROUP BY repeat((id % 20000)::text, 500)",
        f"SELECT {OURS}, max(repeat(id::text, 500)) FROM t GROUP BY id % 20000",
        f"SELECT {OURS}, max(lpad(id::text, 500)), sum(v::numeric) FROM t",
        f"SELECT {OURS} FILTER (WHERE lpad(id::text, 500) > '') FROM t",
        f"SELECT {OURS} FROM t WHERE lpad(id::text, 500) = ''",
        "SELECT inversion_count(lpad(v::text, 200) ORDER BY id) FROM t GROUP BY id % 100",
    ],
)
def test_memory_with_many_rows(cluster, database, db, sql):
    db.run("""CREATE TABLE t AS SELECT id, (1e6 * random())::int v
              FROM generate_series(1, 400000) id""")
    analyze_as_few_groups(db)
    # The scan, the hash table, the states and the count may each take work_mem.
    assert growth_mb(cluster, database, sql, "2MB") < 4 * 2 + 12


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT inversion_count(s ORDER BY id) FROM t",
        "SELECT inversion_count(v ORDER BY md5(s)) FROM t",
        "SELECT inversion_count(s || 'x' ORDER BY id) FROM t",
        f"SELECT {OURS}, max(s) FROM t WHERE s <> ''",
        f"SELECT {OURS}, max(s || 'x') FROM t",
        f"SELECT {OURS} FROM t GROUP BY s",
    ],
)
def test_memory_with_wide_values(cluster, database, db, sql):
    """A page holds the pointers to 40 MB of values."""
    db.run("""CREATE TABLE t AS SELECT id, -id v, repeat(md5((id % 2)::text), 10000) s
              FROM generate_series(1, 400) id""")
    analyze_as_few_groups(db)
    assert growth_mb(cluster, database, sql, "2MB") < 4 * 2 + 12


def test_memory_over_many_partitions(cluster, database, db):
    db.run("CREATE TABLE t (id int, v float8) PARTITION BY RANGE (id)")
    for at in range(60):
        db.run(f"CREATE TABLE t{at} PARTITION OF t FOR VALUES FROM ({at}0000) TO ({at + 1}0000)")
    db.run("INSERT INTO t SELECT id, random() FROM generate_series(0, 599999) id")
    analyze_as_few_groups(db)
    sql = f"SELECT {OURS}, avg(id::numeric) FROM t GROUP BY id % 2000"
    assert growth_mb(cluster, database, sql, "2MB") < 4 * 2 + 12


def test_memory_over_many_rescans(cluster, database, db):
    db.run("CREATE TABLE t AS SELECT id, -id v, 'r' || id % 2 s FROM generate_series(1, 500) id")
    analyze_as_few_groups(db)
    inner = f"SELECT {OURS}, avg(v::numeric), max(s) FROM t WHERE s <> n::text GROUP BY s LIMIT 1"
    sql = f"SELECT * FROM generate_series(1, 20000) n, LATERAL ({inner}) i"
    assert growth_mb(cluster, database, sql, "2MB") < 8


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT {OURS} FROM t WHERE {{}} < 0",
        f"SELECT {OURS} FILTER (WHERE {{}} < 0) FROM t",
        f"SELECT {OURS} FROM t GROUP BY {{}}",
        f"SELECT {OURS}, sum({{}}) FROM t",
        "SELECT inversion_count({} ORDER BY id) FROM t",
    ],
)
def test_a_cancel_does_not_wait_for_the_end_of_a_page(db, sql):
    """Each row takes some milliseconds, in functions that do not look for a cancel."""
    db.run("""CREATE TABLE t (id int, v int, s text);
              INSERT INTO t VALUES (0, 0, repeat('x', 5000000));
              INSERT INTO t SELECT n, n, s FROM t, generate_series(1, 300) n""")
    analyze_as_few_groups(db)
    sql = sql.format("length(md5(s))")
    assert "InversionsPageScan" in db.plan(sql)
    db.set(statement_timeout=50)
    start = time.monotonic()
    with raises("57014"):
        db.run(sql)
    assert time.monotonic() - start < 0.05 + 0.5
