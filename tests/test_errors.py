"""An error of PostgreSQL's, or of a user's function, passes through the extension unchanged."""

import psycopg
import pytest
from conftest import create_database

FIELDS = b"SVCMDHPpqWstcdnFLR"

EVERYTHING = """RAISE 'no' USING ERRCODE = 'U0001', DETAIL = 'd', HINT = 'h', SCHEMA = 's',
                TABLE = 't', COLUMN = 'c', DATATYPE = 'y', CONSTRAINT = 'n'"""

# The body of a function that fails, and the SQLSTATE that it fails with.
ERRORS = {
    "every field": (EVERYTHING, "U0001"),
    "a bare RAISE": ("RAISE 'no'", "P0001"),
    "raised again": (f"BEGIN {EVERYTHING}; EXCEPTION WHEN OTHERS THEN RAISE; END", "U0001"),
    "after another was caught": (
        f"""BEGIN {EVERYTHING}; EXCEPTION WHEN OTHERS THEN
            BEGIN PERFORM inversion_count(point(1, 1)); EXCEPTION WHEN OTHERS THEN NULL; END;
            RAISE; END""",
        "U0001",
    ),
    "a long message": ("RAISE '%', repeat('long ', 9000)", "P0001"),
    "a percent sign": ("RAISE '%', '%s%n'", "P0001"),
    "an assertion": ("ASSERT false, 'no'", "P0004"),
    "division by zero": ("PERFORM 1 / 0", "22012"),
    "a bad number": ("PERFORM 'x'::text::int", "22P02"),
    "a syntax error": ("EXECUTE 'SELEC 1'", "42601"),
    "an unknown function": ("EXECUTE 'SELECT nothing(1)'", "42883"),
    "an unknown column": ("PERFORM idd FROM other", "42703"),
    "a domain's check": ("PERFORM (-1)::positive", "23514"),
    "bad JSON": ("PERFORM '{1'::text::jsonb", "22P02"),
    "a JSON date": ("""PERFORM jsonb_path_query('"x"', '$.datetime()')""", "22031"),
    "a JSON cast": ("RAISE 'no' USING ERRCODE = '2203G'", "2203G"),
    "an idle session": ("RAISE 'no' USING ERRCODE = '57P05'", "57P05"),
    "a cancel": ("RAISE 'no' USING ERRCODE = '57014'", "57014"),
    "too many rows": ("PERFORM (SELECT id FROM other)", "21000"),
    "a write": ("INSERT INTO other VALUES (1)", "0A000"),
    "within one of our own": (
        "PERFORM inversion_count(id) FROM other WHERE id > (SELECT (-1)::positive)",
        "23514",
    ),
}

# A type whose comparison calls the function.
ORDERED_TYPE = """
    CREATE TYPE odd AS (n int);
    CREATE FUNCTION odd_order(odd, odd) RETURNS int STABLE LANGUAGE plpgsql
        AS $$ BEGIN RETURN boom(); END $$;
    CREATE FUNCTION odd_test(odd, odd) RETURNS bool STABLE RETURN odd_order($1, $2) < 0;
    CREATE OPERATOR < (FUNCTION = odd_test, LEFTARG = odd, RIGHTARG = odd);
    CREATE OPERATOR = (FUNCTION = odd_test, LEFTARG = odd, RIGHTARG = odd);
    CREATE OPERATOR CLASS odd_ops DEFAULT FOR TYPE odd USING btree
        AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 odd_order(odd, odd)"""


def create(db, body):
    db.run(f"""CREATE TABLE t AS SELECT g id, -g v FROM generate_series(1, 500) g;
               CREATE TABLE other AS SELECT generate_series(1, 2) id;
               CREATE DOMAIN positive AS int CHECK (VALUE > 0);
               CREATE FUNCTION boom() RETURNS int STABLE LANGUAGE plpgsql SET search_path = public
                   AS $$ BEGIN {body}; RETURN 0; END $$""")


def fields(db, sql):
    """Each field of the query's error, as the bytes that the server sent."""
    with pytest.raises(psycopg.Error) as caught:
        db.run(sql)
    return {chr(code): caught.value.pgresult.error_field(code) for code in FIELDS}


@pytest.mark.parametrize("kind", ERRORS)
def test_every_field_is_that_of_a_built_in_aggregate(db, user, kind):
    body, sqlstate = ERRORS[kind]
    create(db, body)
    db.run(ORDERED_TYPE)
    db.run(f"""GRANT SELECT ON t, other TO {user}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
               CREATE POLICY p ON t USING (id > (SELECT boom()))""")
    # A function's first call differs from later ones in what it has to compile and plan.
    fields(db, "SELECT boom()")

    def check(ours, built_in):
        expected = fields(db, built_in)
        assert expected["C"].decode() == sqlstate and expected["W"]
        assert fields(db, ours) == expected, ours

    paged = "SELECT {} FROM t WHERE id > (SELECT boom())"
    assert "InversionsPageScan" in db.plan(paged.format("inversion_count(v ORDER BY id)"))
    check(paged.format("inversion_count(v ORDER BY id)"), paged.format("sum(v)"))
    compared = "SELECT {} FROM (SELECT row(id)::odd x FROM t) s"
    for call in ["inversion_count(x)", "inversion_count(x) OVER (ROWS 9 PRECEDING)"]:
        check(compared.format(call), compared.format("count(x ORDER BY x)"))
    db.run(f"SET ROLE {user}")
    for call in [
        "inversion_count(v ORDER BY id) FROM t",
        "* FROM table_sortedness('t')",
        "* FROM sortedness_plot('t', 'v')",
        "* FROM brin_advice('t')",
    ]:
        check(f"SELECT {call}", "SELECT sum(v) FROM t")


def test_names_that_are_not_utf8(cluster):
    name = create_database(cluster, "TEMPLATE template0 ENCODING LATIN1")
    with cluster.connect(name) as db:
        db.run("CREATE EXTENSION inversions")
        create(db, "RAISE 'déjà vu' USING DETAIL = 'à la', HINT = 'café', TABLE = 'crème'")
        sql = "SELECT {} FROM t WHERE id > (SELECT boom())"
        found = fields(db, sql.format("inversion_count(v ORDER BY id)"))
        assert found == fields(db, sql.format("sum(v)"))
        assert (found["M"].decode(), found["t"].decode()) == ("déjà vu", "crème")


def test_a_handler_catches_the_error_by_its_code(db):
    create(db, EVERYTHING)
    db.run("""DO $$ DECLARE name text; BEGIN FOR i IN 1..3 LOOP
              BEGIN PERFORM inversion_count(v ORDER BY id) FROM t WHERE id > (SELECT boom());
              EXCEPTION WHEN SQLSTATE 'U0001' THEN
                  GET STACKED DIAGNOSTICS name = CONSTRAINT_NAME; RAISE NOTICE '%', name;
              END; END LOOP; END $$""")
    assert db.notices == ["n"] * 3
