"""The advice shows only what SELECT could, changes nothing, and survives odd tables and types."""

import threading

import pytest
from helpers import column, raises

from harness.corpus import real_reads

CALLS = ["brin_advice('t', '{v}')", "brin_health('b')", "index_locality('i')"]
REPORT = "sortedness_report(0)"
TABLE = """CREATE TABLE t WITH (fillfactor = 10, autovacuum_enabled = off)
           AS SELECT g v, -g secret, g % 2 = 0 mine FROM generate_series(1, 5000) g;
           CREATE INDEX i ON t (v); CREATE INDEX b ON t USING brin (v) WITH (pages_per_range = 2);
           ANALYZE t"""
PARTITIONED = """CREATE TABLE p (LIKE t) PARTITION BY RANGE (v);
                 CREATE INDEX pi ON p (v); CREATE INDEX pb ON p USING brin (v)"""
PARTITIONS = """CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (2000);
                CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p TABLE t"""
ON_PARTITIONED = ["brin_advice('p')", "brin_health('pb')", "index_locality('pi')"]

# The value of row g, and some extreme values.
TYPES = {
    "numeric": ("g / 7.0", "NaN Infinity -Infinity 1e-300"),
    "float8": ("g", "NaN Infinity -Infinity -0 1e308 -1e308"),
    "float4": ("g", "NaN Infinity -Infinity"),
    "int8": ("g", "9223372036854775807 -9223372036854775808"),
    "date": ("date '2000-01-01' + g", "infinity -infinity"),
    "timestamptz": ("to_timestamp(g)", "infinity -infinity"),
    "timetz": ("timetz '00:00+03' + g * interval '9 s'", "24:00-15 00:00+15"),
    "interval": ("g * interval '1 hour'", "P178000000Y P-178000000Y"),
    "uuid": ("lpad(to_hex(g), 32, '0')", "f" * 32),
    "text": ("lpad(g::text, 6, '0')", "é " + "x" * 600),
    "varchar": ("lpad(g::text, 6, '0')", "é"),
    "char(8)": ("lpad(g::text, 6, '0')", "é"),
    "name": ("lpad(g::text, 6, '0')", "é"),
    "bytea": ("int4send(g)", r"\x"),
    "inet": ("inet '10.0.0.0' + g", "::1 ::/0 0.0.0.0/0"),
    "cidr": ("inet '10.0.0.0' + g", "::1 0.0.0.0/0"),
    "macaddr": ("lpad(to_hex(g), 12, '0')", "f" * 12),
    "macaddr8": ("lpad(to_hex(g), 16, '0')", "f" * 16),
    "tid": ("format('(%s,1)', g)", "(0,0) (4294967295,65535)"),
    "pg_lsn": ("'0/' || to_hex(g)", "FFFFFFFF/FFFFFFFF"),
    "bit(16)": ("g", "1" * 16),
    "varbit": ("g::bit(16)", "1"),
    "box": ("box(point(g, g), point(g + 1, g + 1))", "(NaN,0),(1,1) (Infinity,0),(1,1)"),
    "int4range": ("int4range(g, g + 3)", "empty (,)"),
    "numrange": ("numrange(g, g + 3)", "empty (,) [1,NaN]"),
    "amount": ("g", "NaN"),
    "span": ("int4range(g, g + 3)", "empty"),
}


@pytest.fixture(autouse=True)
def table(db):
    db.run(TABLE)


def results(db, calls=CALLS):
    return [db.rows(f"SELECT * FROM {call}") for call in calls]


def unmeasured(db, call=REPORT):
    """The table, the index and the reason's first words, of each row that gives a reason."""
    return set(
        db.rows(f"""SELECT relation::text, index::text, split_part(advice, ':', 1) FROM {call}
                    WHERE finding = 'not_measured'""")
    )


def scan(db, table):
    """The report looks at a table's columns only if it gets sequential scans."""
    db.run(f"SELECT count(*) FROM {table};" * 15 + "SELECT pg_stat_force_next_flush()")


def set_policy(db, user, condition):
    db.run(f"""ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING ({condition});
               GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user}; SET ROLE {user}""")


def test_no_grant(db, user):
    db.run(f"SET ROLE {user}")
    for call in [*CALLS, "brin_advice('t')"]:
        with raises("42501"):
            db.run(f"SELECT {call}")
    assert unmeasured(db) == {("t", None, "No grant")}


def test_column_grants(db, user):
    db.run("""CREATE INDEX si ON t (secret); CREATE INDEX sb ON t USING brin (v, secret);
              CREATE INDEX se ON t USING brin ((v + secret));
              CREATE INDEX sp ON t (v) WHERE secret < -9""")
    expected = results(db)
    db.run(f"GRANT SELECT (v, mine) ON t TO {user}; SET ROLE {user}")
    assert results(db) == expected
    assert column(db, "SELECT column_name FROM brin_advice('t')") == ["v", "mine"]
    for call in [
        "brin_advice('t', '{secret}')",
        *(f"brin_health('{index}')" for index in ["sb", "se"]),
        *(f"index_locality('{index}')" for index in ["si", "sp"]),
    ]:
        with raises("42501"):
            db.run(f"SELECT {call}")
    assert unmeasured(db) >= {("t", index, "No grant") for index in ["si", "sb", "se", "sp"]}


def test_the_report_says_that_a_column_has_no_grant(db, user):
    db.run(f"GRANT SELECT (v, mine) ON t TO {user}; SET ROLE {user}")
    assert unmeasured(db) == {("t", None, "No grant")}


def test_schema_usage(db, user):
    db.run(f"CREATE SCHEMA s; GRANT SELECT ON t TO {user}")
    oids = db.row("SELECT 't'::regclass::oid, 'b'::regclass::oid, 'i'::regclass::oid")
    db.run(f"ALTER TABLE t SET SCHEMA s; SET ROLE {user}")
    for call, oid in zip(CALLS, oids, strict=True):
        with raises("42501", "schema"):
            db.run(f"SELECT {call.split('(')[0]}({oid})")
    assert unmeasured(db) == {("s.t", None, "No grant")}


def test_row_security_hides_rows_and_statistics(db, user):
    db.run("CREATE INDEX e ON t USING brin ((v + 1)); ANALYZE t")
    set_policy(db, user, "v <= 500")
    scans = db.rows("SELECT scan_rows, planner_cost FROM index_locality('i')")
    assert scans == [(10, None), (100, None)]
    for index in "be":
        with raises("42501", "row-level security"):
            db.run(f"SELECT brin_health('{index}')")
    db.run("RESET ROLE; ALTER POLICY p ON t USING (false)")
    db.run(f"SET ROLE {user}")
    assert db.value(f"SELECT read_fraction FROM {CALLS[0]}") is None
    assert db.rows(f"SELECT * FROM {CALLS[2]}") == []
    assert set(column(db, f"SELECT finding FROM {REPORT}")) <= {"not_measured"}
    db.set(row_security="off")
    for call in CALLS:
        with raises("42501", "row-level security"):
            db.run(f"SELECT {call}")


def test_an_index_that_serves_the_hidden_rows_is_not_dropped(db, user):
    db.run("""DROP INDEX b; TRUNCATE t; INSERT INTO t
              SELECT g * sign(g % 20) FROM generate_series(1, 5000) g;
              CREATE INDEX b ON t USING brin (v int4_minmax_multi_ops) WITH (pages_per_range = 2);
              ANALYZE t""")
    assert "DROP" not in str(results(db, [CALLS[1], REPORT]))
    set_policy(db, user, "v = 0")
    assert "DROP" not in str(results(db, [REPORT]))


@pytest.mark.parametrize("policy", [False, True])
def test_an_indexs_expression_and_predicate_are_never_run(cluster, database, db, user, policy):
    # Opening an index for planning runs the calls that have constant arguments.
    key = "who(v)" if policy else "who(v) + who(0)"
    db.run(f"""CREATE FUNCTION who(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
               AS $$ BEGIN IF n < 2 THEN RAISE NOTICE 'ran'; END IF; RETURN n; END $$;
               CREATE INDEX ei ON t (({key})) WHERE {key} < 999;
               CREATE INDEX eb ON t USING brin (({key}), v) WHERE {key} < 999;
               ANALYZE t; GRANT SELECT ON t TO {user}""")
    if policy:
        set_policy(db, user, "true")
    with cluster.connect(database, user) as fresh:
        calls = ["index_locality('ei')", "brin_advice('t')"]
        calls += [] if policy else ["brin_health('eb', 0.1)"]
        assert all(results(fresh, calls))
        results(fresh, [REPORT])
        assert fresh.notices == []


@pytest.mark.parametrize("policy", [False, True])
def test_calls_are_not_counted_as_scans(db, user, policy):
    if policy:
        set_policy(db, user, "mine")
    results(db, [*(CALLS[::2] if policy else CALLS), REPORT])
    db.run("RESET ROLE; SELECT pg_stat_force_next_flush()")
    uses = """SELECT idx_scan, idx_tup_read FROM pg_stat_user_indexes
              WHERE relname <> 'inversions_locality'"""
    assert db.rows(uses) == [(0, 0)] * 2


def test_bad_arguments(db):
    db.run("CREATE VIEW w AS TABLE t; CREATE SEQUENCE s; CREATE INDEX h ON t USING hash (v)")
    fractions = ["-0.1", "1.1", "'NaN'", "'Infinity'", "NULL"]
    for sqlstate, calls in {
        "22023": [
            *(f"brin_advice('t', NULL, {it})" for it in fractions),
            *(f"brin_health('b', {it})" for it in fractions),
            *(f"sortedness_report({it})" for it in ["-1", "NULL", "0, '-1 s'", "0, NULL"]),
            "brin_advice('t', '{v,NULL}')",
            "brin_advice('t', exact => NULL)",
            "index_locality('i', NULL)",
        ],
        "42809": [
            *(f"brin_advice('{it}')" for it in "ibws"),
            *(f"brin_health('{it}')" for it in "tihws"),
            *(f"index_locality('{it}')" for it in "tbhws"),
        ],
        "42703": [f"brin_advice('t', '{{{it}}}')" for it in ["V", "ctid", '""']],
        "42P01": ["brin_advice(0)", "brin_health(0)", "index_locality(0)"],
    }.items():
        for call in calls:
            with raises(sqlstate):
                db.run(f"SELECT {call}")
    empty = ["brin_advice(NULL)", "brin_health(NULL)", "index_locality(NULL)"]
    empty += ["brin_advice('t', '{}')", f"sortedness_report({2**63 - 1}, '178000000 years')"]
    assert not any(results(db, empty))


@pytest.mark.parametrize(
    ("lock", "name"),
    [
        ("LOCK t", "t"),
        ("REINDEX INDEX b", "t"),
        ("LOCK ONLY p", "p"),
        ("LOCK p2", "p"),
        ("REINDEX INDEX p2_v_idx", "p"),
    ],
)
def test_the_report_waits_for_no_lock_and_keeps_none(cluster, database, db, lock, name):
    db.run(f"{PARTITIONED}; {PARTITIONS}; SET statement_timeout = '20s'; SET lock_timeout = '1h'")
    with cluster.connect(database) as other:
        other.run(f"BEGIN; {lock}")
        db.run("BEGIN")
        assert {(row[0], row[2]) for row in unmeasured(db)} == {(name, "A lock")}
        held = "SELECT relation FROM pg_locks WHERE pid = %s AND relation >= 16384"
        assert db.rows(held, [db.pid]) == []
        assert db.value("SHOW lock_timeout") == "1h"


def test_a_locked_table_that_has_grown_is_listed(cluster, database, db):
    db.run("INSERT INTO t SELECT t.* FROM t, generate_series(1, 2)")
    size = db.value("SELECT pg_relation_size('t')")
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK t")
        assert unmeasured(db, f"sortedness_report({size // 2})") == {("t", None, "A lock")}


def test_out_of_time(db):
    db.run(f"{PARTITIONED}; {PARTITIONS}; SET work_mem = '64kB'; BEGIN")
    late = {(name, None, "Out of time") for name in "tp"}
    assert unmeasured(db, "sortedness_report(0, '0')") == late
    for micros in range(50, 8000, 150):
        reasons = {row[2] for row in unmeasured(db, f"sortedness_report(0, '{micros} us')")}
        assert reasons <= {"Out of time"}
    db.run("COMMIT")
    assert (unmeasured(db), db.notices) == (set(), [])


@pytest.mark.parametrize("call", CALLS[::2])
def test_a_timeout_and_a_cancel_are_passed_on(db, user, call):
    set_policy(db, user, "pg_sleep(0.01) IS NOT NULL")
    timer = threading.Timer(0.2, db.connection.cancel)
    timer.start()
    with raises("57014", "user request"):
        db.run(f"SELECT {call}")
    timer.join()
    db.run("BEGIN; SET LOCAL statement_timeout = 100")
    with raises("57014", "statement timeout"):
        db.run(f"SELECT {call}")
    db.run("ROLLBACK")


def test_the_report_passes_on_a_timeout(db):
    db.run("CREATE TABLE large AS SELECT random() v FROM generate_series(1, 500000)")
    scan(db, "large")
    db.run("BEGIN; SET LOCAL statement_timeout = 10")
    with raises("57014", "statement timeout"):
        db.run(f"SELECT {REPORT}")
    db.run("ROLLBACK")


@pytest.mark.heavy
def test_a_timeout_is_not_mistaken_for_a_lock(cluster, database, db):
    names = [f"locked{n}" for n in range(100)]
    db.run("; ".join(f"CREATE TABLE {name} ()" for name in names))
    # The sleep keeps the statement from ending in time, however fast the report is.
    slow = f"SELECT pg_sleep(0.2) FROM (SELECT count(*) FROM {REPORT}) r"
    with cluster.connect(database) as other:
        other.run(f"BEGIN; LOCK {', '.join(names)}")
        for turn in range(100):
            db.run(f"BEGIN; SET LOCAL statement_timeout = {20 + turn % 9}")
            with raises("57014"):
                db.run(slow)
            db.run("ROLLBACK")


@pytest.mark.heavy
def test_the_report_runs_no_policy(db, user):
    db.run("CREATE TABLE u WITH (fillfactor = 10) AS TABLE t; ANALYZE u")
    scan(db, "u")
    set_policy(db, user, "1 / (v - 3000) < 9")
    assert unmeasured(db) == {("t", None, "No grant")}
    assert "u" in column(db, f"SELECT relation::text FROM {REPORT} WHERE ddl IS NOT NULL")
    assert db.notices == []


@pytest.mark.parametrize("level", ["READ COMMITTED", "SERIALIZABLE"])
def test_a_read_only_transaction(db, level):
    expected = results(db, [*CALLS, REPORT])
    db.run(f"BEGIN ISOLATION LEVEL {level} READ ONLY")
    assert results(db, [*CALLS, REPORT]) == expected
    assert db.value("SELECT pg_current_xact_id_if_assigned()") is None


@pytest.mark.parametrize(
    "change",
    [
        "TRUNCATE t",
        "DELETE FROM t",
        "UPDATE t SET v = NULL",
        "TRUNCATE t; INSERT INTO t SELECT FROM generate_series(1, 9)",
    ],
)
def test_no_values(db, change):
    db.run(f"{change}; {PARTITIONED}")
    for step in ["SELECT", PARTITIONS]:
        db.run(step)
        for call in [*CALLS[:2], "brin_advice('p', '{v}')", "brin_health('pb')"]:
            assert set(db.rows(f"SELECT read_fraction, ddl FROM {call}")) <= {(None, None)}
        assert "nan" not in str(results(db, [CALLS[2], *ON_PARTITIONED]))
        assert unmeasured(db) == set()


def test_invalid_indexes(db):
    db.run(f"""{PARTITIONED}; {PARTITIONS}; CREATE INDEX half ON ONLY p USING brin (secret);
               UPDATE pg_index SET indisvalid = false WHERE indrelid = 't'::regclass""")
    assert not any(results(db, [*CALLS[1:], "brin_health('half')"]))
    assert len(db.notices) == 3 and all("not valid" in it for it in db.notices)
    assert db.value(f"SELECT ddl FROM {CALLS[0]}")
    assert {row[1] for row in unmeasured(db)} == {"i", "b", "half"}


def test_dropped_columns(db):
    db.run(f"""ALTER TABLE t DROP secret; {PARTITIONED};
               CREATE TABLE p1 (gone text, mine bool, v int); ALTER TABLE p1 DROP gone;
               ALTER TABLE p ATTACH PARTITION p1 DEFAULT; INSERT INTO p TABLE t""")
    assert column(db, "SELECT column_name FROM brin_advice('t')") == ["v", "mine"]
    assert all(results(db, ON_PARTITIONED)) and unmeasured(db) == set()
    with raises("42703"):
        db.run("SELECT brin_advice('t', '{........pg.dropped.2........}')")


@pytest.mark.parametrize("name", ['"Capital"', r'''"a ""b"" 'c' \d; é"''', '"select"'])
@pytest.mark.parametrize("partitioned", [False, True])
def test_the_ddl_for_odd_names_runs(db, name, partitioned):
    odd, index, leaf = f"{name}.{name}", f'{name[:-1]} I"', "WITH (fillfactor = 10)"
    if partitioned:
        leaf = f"PARTITION BY RANGE (n); CREATE TABLE p1 PARTITION OF {odd} DEFAULT {leaf}"
    db.run(f"""CREATE SCHEMA {name}; CREATE TABLE {odd} ({name} int, n int) {leaf};
               CREATE INDEX {index} ON {odd} USING brin (n) WITH (pages_per_range = 2);
               INSERT INTO {odd} SELECT v, v FROM t; DROP TABLE t; ANALYZE {odd}""")
    found = dict(db.rows(f"SELECT finding, ddl FROM {REPORT}"))
    assert set(found) == {"brin_unsummarized"}
    build = db.rows("SELECT ddl FROM brin_advice(%s::regclass)", [odd])[0][0]
    db.set(standard_conforming_strings="off")
    for ddl in [*found.values(), build]:
        db.run(ddl)
    assert db.rows(f"SELECT * FROM {REPORT}") == []


@pytest.mark.parametrize("name", TYPES)
def test_types(db, name):
    value, extremes = TYPES[name]
    db.run(f"""DROP TABLE t; CREATE DOMAIN amount numeric; CREATE DOMAIN span int4range;
               CREATE TABLE t WITH (fillfactor = 10)
               AS SELECT ({value})::{name} v FROM generate_series(1, 1000) g""")
    db.run(f"INSERT INTO t SELECT unnest(%s::text[])::{name}", [[*extremes.split(), None]])
    advice = [db.row("SELECT * FROM brin_advice('t', '{v}', %s)", [it]) for it in [0, 0.1, 1]]
    # Each class that takes the type, on the column and on an expression.
    db.run("""DO $$ DECLARE c name; BEGIN
              FOR c IN SELECT opcname FROM pg_opclass, pg_am a
                       WHERE a.oid = opcmethod AND amname = 'brin' LOOP BEGIN
                  EXECUTE format('CREATE INDEX ON t USING brin (v %1$s, coalesce(v, v) %1$s)
                                  WITH (pages_per_range = 3)', c);
              EXCEPTION WHEN datatype_mismatch THEN END; END LOOP; END $$; ANALYZE t""")
    shares = column(
        db,
        """SELECT read_fraction FROM pg_index, unnest('{0,0.1,1}'::float8[]) f,
           brin_health(indexrelid, f) WHERE indrelid = 't'::regclass AND key = 'v'""",
    )
    assert shares and all(0 < share <= 1 for share in shares)
    assert "An error" not in {row[2] for row in unmeasured(db)}
    assert not [row for row in advice if "No values" in row[6] or "nan" in str(row[3:6])]


def test_a_numeric_beyond_the_range_of_a_float(db):
    db.run("ALTER TABLE t ALTER v TYPE numeric; UPDATE t SET v = 1e400 WHERE v = 2500")
    assert all(results(db)) and unmeasured(db) == set()


def test_a_class_without_range_operators_is_not_called_useless(db):
    db.run("""ALTER TABLE t ALTER secret TYPE box USING box(point(v, v));
              CREATE INDEX boxes ON t USING brin (secret) WITH (pages_per_range = 1)""")
    real = real_reads(db, [f"secret ~= box(point({v}, {v}))" for v in range(1, 5000, 250)]).heap
    predicted = db.value("SELECT read_fraction FROM brin_health('boxes')")
    assert predicted == pytest.approx(real, abs=0.001)
    assert "DROP" not in str(results(db, ["brin_health('boxes', 0.01)"]))


def test_an_analysed_expression_is_not_told_to_analyze(db):
    db.run("CREATE INDEX e ON t USING brin (int4range(v, v + 1)); ANALYZE t")
    assert db.value("SELECT ddl FROM brin_health('e')") != "ANALYZE public.t"


def test_the_report_sees_the_index_of_a_single_partition(db):
    db.run("""CREATE TABLE p (v int) PARTITION BY RANGE (v);
              CREATE TABLE p1 PARTITION OF p DEFAULT WITH (fillfactor = 10);
              CREATE INDEX own ON p1 USING brin (v) WITH (pages_per_range = 2);
              INSERT INTO p SELECT v FROM t; ANALYZE p""")
    assert "own" in column(db, f"SELECT index::text FROM {REPORT}")
