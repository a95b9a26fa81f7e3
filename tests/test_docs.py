"""The README and the docs. test_shards.py checks the page that needs more servers."""

import re
import statistics

import pytest
from helpers import raises
from pages import check_page

from harness import ROOT, Cluster

PAGES = [ROOT / f"{it}.md" for it in ["README", "CHANGELOG", "CONTRIBUTING"]]
PAGES += sorted((ROOT / "docs").glob("*.md"))
WITH_SQL = [
    page for page in PAGES if "```sql" in page.read_text() and page.name != "distributed.md"
]


@pytest.mark.heavy
@pytest.mark.parametrize("page", WITH_SQL, ids=lambda page: page.name)
def test_examples_give_the_output_shown(cluster, demo, page):
    if "CREATE EXTENSION inversions" in page.read_text():
        cluster.psql("-d", demo, "-c", "DROP EXTENSION inversions")
    check_page(cluster, demo, page)


@pytest.mark.heavy
def test_brin_really_reads_what_the_readme_says(cluster, demo):
    (claim,) = re.findall(r"reads ([\d,]+) of the ([\d,]+) pages", PAGES[0].read_text())
    read, pages = (int(it.replace(",", "")) for it in claim)
    with cluster.connect(demo) as db:
        db.set(max_parallel_workers_per_gather=0)
        times = db.rows("SELECT taken_at::text FROM readings WHERE id % 10000 = 5000")

        def mean_pages():
            scans = [db.analyze(f"SELECT * FROM readings WHERE taken_at = '{t}'") for (t,) in times]
            return statistics.mean(scan["Lossy Heap Blocks"] for scan in scans)

        assert db.value("SELECT relpages FROM pg_class WHERE relname = 'readings'") == pages
        assert mean_pages() == pytest.approx(read, rel=0.02)
        db.run(db.value("SELECT ddl FROM brin_health('readings_taken_at')"))
        db.run("DROP INDEX readings_taken_at")
        assert mean_pages() < 0.01 * pages


@pytest.mark.heavy
def test_the_slow_query_really_reads_what_the_readme_says(cluster, demo):
    readme = PAGES[0].read_text()
    (query,) = re.findall(r"query_advice\(ARRAY\['(.*)'\]\)", readme)
    steps = re.findall(r"limit_walk +\| +(\d+) \| +(\d+) \| (.*)", readme)
    assert "locality_analyze" in steps[0][2]
    with cluster.connect(demo) as db:

        def pages():
            db.run(query)
            plan = db.analyze(query)
            return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]

        for before, after, ddl in steps:
            assert pages() == pytest.approx(int(before), rel=0.01, abs=5)
            db.run(ddl)
            assert pages() == pytest.approx(int(after), rel=0.1, abs=1)


@pytest.mark.heavy
def test_from_the_servers_statistics_and_log_to_advice():
    """The manual's way from pg_stat_statements and the slow log, with a client that binds $1."""
    page = (ROOT / "docs/queries.md").read_text()
    rank, capture, advise = re.findall(r"```pgsql\n(.*?)```", page, re.DOTALL)
    with Cluster() as cluster:
        cluster.start("-o", "-c shared_preload_libraries=pg_stat_statements")
        with cluster.connect() as db:
            db.run("""CREATE EXTENSION inversions; CREATE EXTENSION pg_stat_statements;
                      CREATE TABLE jobs AS SELECT g id, g / 4000 batch, repeat('.', 100) payload
                      FROM generate_series(1, 400000) g;
                      CREATE INDEX ON jobs (id); CREATE INDEX ON jobs (batch); ANALYZE jobs;
                      SELECT pg_stat_statements_reset()""")
            cluster.psql(stdin=capture.replace("100ms", "0"))
            with cluster.connect() as application:
                for _ in range(3):
                    application.run(
                        "SELECT * FROM jobs WHERE batch = %s ORDER BY id LIMIT 20", [95]
                    )
            worst = db.records(rank)[0]
            assert worst["calls"] == 3
            with raises("42P02"):
                db.run("SELECT query_locality(%s)", [worst["query"]])
            logged = re.findall(
                r"execute <unnamed>: (.*)\n.*[Pp]arameters: \$1 = (.*)", cluster.log()
            )
            query = logged[0][0].replace("$1", logged[0][1])
            assert query in advise
            assert "limit_walk" in cluster.psql(stdin=advise)


def test_the_commands_for_citus_shards_run_beside_any_index(db):
    db.run("""CREATE TABLE shard AS SELECT g id, -g score FROM generate_series(1, 1000) g;
              CREATE INDEX ranges ON shard USING brin (id); CREATE INDEX tree ON shard (score);
              CREATE INDEX hashed ON shard USING hash (id)""")
    page = (ROOT / "docs/distributed.md").read_text()
    commands = re.findall(r"run_command_on_shards\('events', \$\$(.*?)\$\$", page, re.DOTALL)
    # Citus puts each shard's name into a command with format().
    columns, indexes = (db.value(db.value("SELECT format(%s, 'shard')", [it])) for it in commands)
    assert [(it["column_name"], it["score"]) for it in columns] == [("id", 1), ("score", -1)]
    assert [(it["index"], it["row_count"]) for it in indexes] == [("tree", 1000)]


def test_the_changelog_starts_with_the_current_version():
    (version,) = re.findall(r"default_version = '(.*)'", (ROOT / "inversions.control").read_text())
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == version


def test_the_architecture_page_names_every_hook():
    source = " ".join(path.read_text() for path in (ROOT / "src").rglob("*.rs"))
    hooks = set(re.findall(r"pg_sys::(\w+_hook|Register[A-Z]\w+)\b", source))
    page = (ROOT / "docs/architecture.md").read_text()
    assert hooks and not [hook for hook in hooks if f"`{hook}`" not in page]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
