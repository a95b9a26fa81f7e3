"""The stored snapshots, and the Prometheus and Grafana files that read them."""

import contextlib
import json
import math
import re
import shutil
import socket
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from helpers import create_without_spare_pages
from jobs import flush

from harness import ROOT

pytestmark = pytest.mark.heavy

MANUAL = (ROOT / "docs/dashboards.md").read_text()
RULES = ROOT / "examples/alerts.yaml"
SNAPSHOT = "CALL snapshot_sortedness(0, '1 minute')"
ALERTS = "SELECT relation, index, column_name FROM sortedness_alerts"
MEASURED = """SELECT index FROM sortedness_history
              WHERE taken_at = (SELECT max(taken_at) FROM sortedness_snapshots) ORDER BY 1"""
NOT_MEASURED = "SELECT DISTINCT relation FROM sortedness_latest WHERE finding = 'not_measured'"
DUE = "SELECT relation FROM sortedness_latest WHERE finding = 'figures_due'"


@pytest.fixture
def install(cluster, database):
    return lambda path="examples/history.sql": cluster.psql("-d", database, "-At", "-f", path)


def create(db, table):
    create_without_spare_pages(db, table, "SELECT generate_series(1, 30000) v")
    db.run(f"CREATE INDEX ON {table} USING brin (v) WITH (pages_per_range = 4)")
    db.run(f"ANALYZE {table}")


def decay(db, table):
    """Appends rows in order, which the index does not summarize."""
    db.run(f"INSERT INTO {table} SELECT generate_series(30001, 150000)")


def run_manual(db, pattern, role=""):
    statements = re.findall(pattern, MANUAL, re.MULTILINE)
    assert statements
    for statement in statements:
        db.run(re.sub("sortedness_(job|reader)", role, statement))


def grant(db, kind, role):
    run_manual(db, rf"^GRANT .* TO sortedness_{kind};", role)


@pytest.fixture
def troubled(cluster, database, db, install):
    """The latest snapshot has a healthy table, a decayed one and one that was locked."""
    for table in ["good", "bad", "busy"]:
        create(db, table)
    install()
    decay(db, "bad")
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK busy")
        db.run(SNAPSHOT)
        other.run("ROLLBACK")


def test_an_alert_lasts_from_decay_to_repair(db, install):
    create(db, "t")
    assert install() == ""
    decay(db, "t")
    assert install().startswith("public.t|v|")
    db.run(db.value("SELECT ddl FROM sortedness_alerts"))
    db.run(SNAPSHOT)
    assert db.rows(ALERTS) == []


@pytest.mark.parametrize("drop", ["TABLE t", "INDEX t_v_idx"])
def test_alerts_and_findings_stop_at_a_drop(db, install, drop):
    create(db, "t")
    install()
    decay(db, "t")
    db.run(SNAPSHOT)
    findings = "SELECT finding FROM sortedness_latest WHERE index = 'public.t_v_idx'"
    assert db.rows(ALERTS) == [("public.t", "public.t_v_idx", "v")]
    assert ("brin_unsummarized",) in db.rows(findings)
    db.run(f"DROP {drop}")
    assert db.rows(ALERTS) == db.rows(findings) == []


def test_a_new_table_does_not_inherit_the_past_of_its_name(db, install):
    create(db, "t")
    install()
    db.run("DROP TABLE t")
    create(db, "t")
    decay(db, "t")
    db.run(SNAPSHOT)
    assert db.rows(MEASURED) == [("public.t_v_idx",)]
    assert db.rows(ALERTS) == []


def test_each_index_is_measured_with_its_own_settings(db, install):
    value = "CASE WHEN g % 200 = 0 THEN 1000000 + g ELSE g END"
    create_without_spare_pages(db, "t", f"SELECT g, {value} v FROM generate_series(1, 50000) g")
    db.run("""CREATE INDEX plain ON t USING brin (v) WITH (pages_per_range = 4);
              CREATE INDEX multi ON t USING brin (v int4_minmax_multi_ops)
                  WITH (pages_per_range = 4);
              CREATE INDEX wide ON t USING brin (g) WITH (pages_per_range = 256);
              CREATE INDEX narrow ON t USING brin (g) WITH (pages_per_range = 4);
              CREATE INDEX expression ON t USING brin ((-g)) WITH (pages_per_range = 4);
              CREATE INDEX twice ON t USING brin (g, g int4_minmax_multi_ops)""")
    install()
    assert db.rows("SELECT index, finding, ddl FROM sortedness_latest") == [
        ("public.expression", "not_measured", "ANALYZE public.t")
    ]
    db.run("ANALYZE t; TRUNCATE sortedness_history; CALL snapshot_sortedness()")
    rows = db.rows("SELECT substr(index, 8), brin_read_fraction FROM sortedness_history")
    read = dict(rows)
    assert len(rows) == 7
    assert max(read["multi"], read["narrow"], read["expression"]) < 0.1
    assert min(read["plain"], read["wide"]) > 0.4


def test_a_partitioned_index_is_one_row_and_temporary_ones_none(db, install):
    db.run("""CREATE TABLE p (v int) PARTITION BY RANGE (v);
              CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (1) TO (9000);
              CREATE TABLE p2 PARTITION OF p DEFAULT;
              INSERT INTO p SELECT generate_series(1, 20000);
              CREATE INDEX ON p USING brin (v)""")
    create(db, "pg_temp.scratch")
    install()
    assert db.rows(MEASURED) == [("public.p_v_idx",)]
    assert db.rows(NOT_MEASURED) == []


def test_a_lock_neither_aborts_a_snapshot_nor_ends_an_alert(cluster, database, db, troubled):
    assert db.rows(MEASURED) == [("public.bad_v_idx",), ("public.good_v_idx",)]
    assert db.rows(NOT_MEASURED) == [("public.busy",)]
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK bad")
        db.run(SNAPSHOT)
    assert db.rows(NOT_MEASURED) == [("public.bad",)]
    assert db.rows(ALERTS) == [("public.bad", "public.bad_v_idx", "v")]


def test_a_snapshot_keeps_no_lock_on_what_it_has_measured(db, install):
    create(db, "t")
    install()
    table = db.value("SELECT 't'::regclass::oid")
    db.run(f"BEGIN; {SNAPSHOT}")
    assert db.rows(MEASURED) == [("public.t_v_idx",)]
    assert db.rows("SELECT mode FROM pg_locks WHERE relation = %s", [table]) == []


def test_a_table_dropped_during_a_snapshot(cluster, database, db, install):
    create(db, "doomed")
    create(db, "t")
    install()
    with cluster.connect(database) as other, ThreadPoolExecutor() as pool:
        other.run("BEGIN; DROP TABLE doomed")
        snapshot = pool.submit(db.run, "CALL snapshot_sortedness()")
        while not other.value("SELECT pg_blocking_pids(%s)", [db.pid]):
            assert not snapshot.done()
        other.run("COMMIT")
        snapshot.result()
    assert db.rows(MEASURED) == [("public.t_v_idx",)]
    assert db.rows(NOT_MEASURED) == []


def test_unreadable_tables_are_not_measured(cluster, database, db, install, user):
    db.run("CREATE SCHEMA closed")
    for table in ["t", "secret", "closed.t", "guarded"]:
        create(db, table)
    install()
    db.run(f"""ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON guarded USING (v = current_setting('app.tenant')::int);
               GRANT pg_monitor TO {user}; GRANT SELECT ON t, closed.t, guarded TO {user};
               GRANT SELECT, INSERT ON sortedness_snapshots, sortedness_findings,
                   sortedness_history TO {user}""")
    with cluster.connect(database, user) as job:
        job.run(SNAPSHOT)
    assert db.rows(MEASURED) == [("public.t_v_idx",)]
    assert sorted(db.rows(NOT_MEASURED)) == [("closed.t",), ("public.guarded",), ("public.secret",)]


def test_the_documented_grants_take_a_snapshot(cluster, database, db, install, user):
    install()
    db.run(f"CREATE SCHEMA closed; GRANT pg_monitor TO {user}")
    create(db, "closed.t")
    with cluster.connect(database, user) as job:
        for statement in [SNAPSHOT, ALERTS]:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                job.run(statement)
        db.run(f"REVOKE pg_monitor FROM {user}")
        grant(db, "job", user)
        job.run("SET search_path = ''; CALL public.snapshot_sortedness()")
    assert db.rows(MEASURED) == [("closed.t_v_idx",)]
    assert db.rows(NOT_MEASURED) == []


def outdate(db, table):
    flush(db, f"SELECT locality_analyze('{table}'); REINDEX TABLE {table}")


def test_a_snapshot_refreshes_stale_figures_or_says_why_not(cluster, database, db, install, user):
    install()
    grant(db, "job", user)
    for table in ["mine", "theirs"]:
        create(db, table)
        outdate(db, table)
    db.run(f"ALTER TABLE mine OWNER TO {user}")
    with cluster.connect(database, user) as job:
        job.run(SNAPSHOT)
        assert "skipping public.theirs, which you may not analyze" in job.notices
    assert db.rows("SELECT relation::text FROM locality_stats WHERE is_stale") == [("theirs",)]
    assert db.rows(DUE) == [("public.theirs",)] and db.rows(NOT_MEASURED) == []
    db.run(db.value("SELECT ddl FROM sortedness_latest WHERE finding = 'figures_due'"))
    assert db.rows("SELECT FROM locality_stats WHERE is_stale") == []


@pytest.mark.parametrize("role", ["pg_maintain", "table_owner"])
def test_the_documented_grants_refresh_the_figures(cluster, database, db, install, user, role):
    if role == "pg_maintain" and db.major < 17:
        pytest.skip("pg_maintain is new in PostgreSQL 17")
    install()
    create(db, "t")
    outdate(db, "t")
    db.run(f"CREATE ROLE {user}_owner; ALTER TABLE t OWNER TO {user}_owner")
    grant(db, "job", user)
    (statement,) = re.findall(rf"`(GRANT {role} TO) sortedness_job`", MANUAL)
    db.run(f"{statement.replace('table_owner', f'{user}_owner')} {user}")
    with cluster.connect(database, user) as job:
        job.run(SNAPSHOT)
    assert db.rows("SELECT is_stale FROM locality_stats") == [(False,)] and db.rows(DUE) == []


def test_grafana_shows_figures_that_are_due(cluster, database, db, install, user):
    install()
    create(db, "t")
    outdate(db, "t")
    grant(db, "job", user)
    grant(db, "reader", user)
    with cluster.connect(database, user) as session:
        session.run(SNAPSHOT)
        panels = grafana(session)
    assert [row["relation"] for row in panels["Planner figures that are due"]] == ["public.t"]
    assert panels["Findings"] == []


def test_the_documented_pruning(db, troubled):
    db.run("""INSERT INTO sortedness_snapshots VALUES ('2001-01-01');
              INSERT INTO sortedness_findings (taken_at) VALUES ('2001-01-01');
              INSERT INTO sortedness_history VALUES ('2001-01-01', 't', 'v')""")
    run_manual(db, "^DELETE .*")
    for table in ["snapshots", "findings", "history"]:
        assert db.value(f"SELECT min(taken_at) > '2002-01-01' FROM sortedness_{table}")


def test_over_the_first_release(db, install):
    create(db, "t")
    install("tests/data/history-0.1.0.sql")
    db.run("CREATE VIEW mine AS SELECT * FROM sortedness_alerts")
    (old,) = db.records("SELECT * FROM sortedness_history")
    assert install() == ""
    assert db.records(f"SELECT {', '.join(old)} FROM sortedness_history WHERE index = ''") == [old]
    decay(db, "t")
    db.run("CALL snapshot_sortedness()")
    assert db.rows("SELECT relation, column_name FROM mine") == [("public.t", "v")]


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_over_a_later_release(db, install, release):
    create(db, "t")
    install(f"tests/data/history-{release}.sql")
    decay(db, "t")
    assert install().startswith("public.t|v|")
    assert db.value("SELECT count(*) FROM sortedness_history") == 2


def grafana(session):
    """The rows of each panel, by its title."""
    dashboard = json.loads((ROOT / "examples/grafana.json").read_text())
    assert dashboard["time"] == {"from": "now-30d", "to": "now"}
    now = datetime.now(UTC)
    macros = {"$__timeFrom()": now - timedelta(days=30), "$__timeTo()": now}
    panels = {}
    for panel in dashboard["panels"]:
        (target,) = panel["targets"]
        query = target["rawSql"]
        for macro, time in macros.items():
            query = query.replace(macro, f"'{time.isoformat()}'")
        panels[panel["title"]] = session.records(query)
    assert len(panels) == json.dumps(dashboard).count('"rawSql"')
    return panels


def test_grafana(cluster, database, db, troubled, user):
    grant(db, "reader", user)
    with cluster.connect(database, user) as reader:
        panels = grafana(reader)
    assert 0 < panels.pop("Snapshot age")[0]["age"] < 300
    assert panels.pop("Tables not measured") == [{"tables": 1}]
    assert panels.pop("Alerts") == [{"alerts": 1}]
    series = panels.pop("Share of the table that a BRIN look-up reads")
    assert list(series[0]) == ["time", "metric", "brin_read_fraction"]
    before, after = [row["brin_read_fraction"] for row in series if "bad" in row["metric"]]
    assert before < 0.1 < 0.7 < after
    assert {title: {row["relation"] for row in rows} for title, rows in panels.items()} == {
        "Decayed indexes": {"public.bad"},
        "Findings": {"public.bad"},
        "Not measured": {"public.busy"},
        "Planner figures that are due": set(),
    }


def test_grafana_shows_no_zero_without_a_snapshot(db, install):
    install()
    db.run("DELETE FROM sortedness_snapshots")
    rows = [row for rows in grafana(db).values() for row in rows]
    assert rows == [{"age": None}, {"tables": None}, {"alerts": None}]


@contextlib.contextmanager
def exporter(cluster, database, user):
    """Runs the exporter, and yields a function that scrapes it."""
    subprocess.run([ROOT / "scripts/setup.sh", "exporter"], check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [
        ROOT / "target/exporter/usr/bin/prometheus-postgres-exporter",
        f"--web.listen-address={address}",
        f"--extend.query-path={ROOT}/examples/prometheus.yaml",
    ]
    source = f"host={cluster.socket} port=5432 dbname={database} user={user} sslmode=disable"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape():
        with direct.open(f"http://{address}/metrics", timeout=30) as response:
            samples = re.findall(r"^(\w+)(\{.*\})? (\S+)$", response.read().decode(), re.MULTILINE)
        metrics = {}
        for name, labels, value in samples:
            pairs = dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels))
            key = pairs.get("finding", pairs.get("index")), pairs.get("relation")
            if "relation" in pairs:
                metrics.setdefault(name, {})[key] = float(value)
            else:
                metrics[name] = float(value)
        return metrics

    with subprocess.Popen(
        command, env={"DATA_SOURCE_NAME": source}, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("Listening on" in line for line in process.stderr)
            yield scrape
        finally:
            process.kill()


@pytest.mark.skipif(not shutil.which("apt-get"), reason="the exporter is obtained with apt")
def test_prometheus(cluster, database, db, troubled, user):
    create(db, '''"o'dd; ""name"""''')
    db.run('''CREATE INDEX twice ON "o'dd; ""name""" USING brin (v, v int4_minmax_multi_ops)''')
    with exporter(cluster, database, user) as scrape:
        metrics = scrape()
        assert metrics["pg_exporter_last_scrape_error"] == 1
        assert not [name for name in metrics if name.startswith("inversions")]

        grant(db, "reader", user)
        with cluster.connect(database) as other:
            other.run("BEGIN; LOCK good, bad, busy")  # A scrape that measured would wait.
            metrics = scrape()
        assert metrics["pg_exporter_last_scrape_error"] == 0
        assert set(re.findall(r"\binversions_\w+", MANUAL + RULES.read_text())) <= set(metrics)
        assert 0 < metrics["inversions_snapshot_age_seconds"] < 300
        assert metrics["inversions_snapshot_alerts"] == 1
        assert metrics["inversions_snapshot_not_measured"] == 1
        assert metrics["inversions_finding_pages"]["brin_unsummarized", "public.bad"] > 100
        assert ("not_measured", "public.busy") in metrics["inversions_finding_pages"]
        assert metrics["inversions_brin_read_fraction"] == {
            (index, relation): value
            for index, relation, value in db.rows(
                """SELECT index, relation, brin_read_fraction FROM sortedness_history
                   WHERE taken_at = (SELECT max(taken_at) FROM sortedness_snapshots)"""
            )
        }

        db.run("DROP TABLE bad")
        assert scrape()["inversions_snapshot_alerts"] == 0
        db.run(SNAPSHOT)
        metrics = scrape()
        assert metrics["inversions_snapshot_not_measured"] == 0
        odd = r"""public.\"o'dd; \"\"name\"\"\""""
        assert ("public.twice", odd) in metrics["inversions_brin_read_fraction"]

        assert metrics["inversions_snapshot_figures_due"] == 0
        outdate(db, "good")
        grant(db, "job", user)
        with cluster.connect(database, user) as job:
            job.run(SNAPSHOT)
        assert scrape()["inversions_snapshot_figures_due"] == 1

        db.run("DELETE FROM sortedness_snapshots")
        assert scrape()["inversions_snapshot_age_seconds"] == math.inf


@pytest.mark.skipif(not shutil.which("apt-get"), reason="promtool is obtained with apt")
@pytest.mark.parametrize(
    "command, path, said",
    [("check", RULES, "5 rules found"), ("test", ROOT / "tests/data/alert_cases.yaml", "SUCCESS")],
    ids=["check", "test"],
)
def test_alerting_rules(command, path, said):
    subprocess.run([ROOT / "scripts/setup.sh", "promtool"], check=True)
    promtool = ROOT / "target/promtool/usr/bin/promtool"
    done = subprocess.run([promtool, command, "rules", path], capture_output=True, text=True)
    assert done.returncode == 0 and said in done.stdout, done.stdout + done.stderr
