"""What the diagnostics cost."""

from bench.report import Report
from bench.tables import Tables, seconds


def partitions(report: Report, tables: Tables) -> None:
    counts = [100, 1000]
    for count in counts:
        tables.db.run(f"CREATE TABLE parts{count} (id int, v int) PARTITION BY LIST (id)")
        for at in range(count):
            tables.db.run(
                f"CREATE TABLE parts{count}_{at} PARTITION OF parts{count} FOR VALUES IN ({at})"
            )
        tables.db.run(f"""INSERT INTO parts{count} SELECT g % {count}, g
                          FROM generate_series(1, {10 * count}) g;
                          CREATE INDEX by_v{count} ON parts{count} (v); ANALYZE parts{count}""")
    for call in [
        "table_sortedness('parts{}')",
        "index_clustering('by_v{}')",
        "sortedness_plot('parts{}', 'v')",
    ]:
        queries = [tables.query(f"SELECT count(*) FROM {call.format(count)}") for count in counts]
        few, many = seconds(*queries, rounds=9)
        measure = f"`{call.split('(')[0]}`, 1,000 partitions over 100"
        report.target("diagnostics", measure, many / few, 15)
    for count in counts:
        tables.db.run(f"DROP TABLE parts{count}")


def clustering(report: Report, tables: Tables) -> None:
    """Beside the least that SQL needs for the same figures: a sort of the places, and a scan."""
    table = tables.create(
        "indexed",
        "g AS id, random() AS score",
        tables.rows // 2,
        "CREATE INDEX by_id ON indexed (id); CREATE INDEX by_score ON indexed (score)",
    )
    for key, order in [("id", "clustered"), ("score", "random")]:
        sql = f"""SELECT (SELECT count(ctid) FROM (SELECT ctid FROM {table} ORDER BY {key},
                  ctid) s),
                         (SELECT count(ctid) FROM {table})"""
        base, ours = seconds(
            tables.query(sql), tables.query(f"SELECT index_clustering('by_{key}')")
        )
        measure = f"`index_clustering`, {order}, over sorting the rows' places in SQL"
        report.target("diagnostics", measure, ours / base, 1)
    tables.db.run(f"DROP TABLE {table}")
