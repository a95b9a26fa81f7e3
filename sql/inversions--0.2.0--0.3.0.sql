\echo Use "ALTER EXTENSION inversions UPDATE" to load this file. \quit

-- CREATE EXTENSION runs the earlier scripts and then this one, so no object is defined twice.
--
-- This runs as a superuser, for a caller who may not be one, in a schema that the caller can
-- write to. So it runs no query, and a name that is taken is an error. Each reference is to
-- pg_catalog, which is searched first, or to one of the extension's own objects by its exact
-- signature, which no look-alike can match better.

-- Sketches as stored values
--
-- A sketch lies in memory as a bytea does, and equal sketches have equal bytes. So these are the
-- server's own functions for bytea. Their order serves indexes and DISTINCT, and means nothing.

CREATE FUNCTION inversions_sketch_eq(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'byteaeq' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_eq(inversion_sketch, inversion_sketch) IS
    'implementation of = operator';

CREATE FUNCTION inversions_sketch_ne(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'byteane' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_ne(inversion_sketch, inversion_sketch) IS
    'implementation of <> operator';

CREATE FUNCTION inversions_sketch_lt(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'bytealt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_lt(inversion_sketch, inversion_sketch) IS
    'implementation of < operator';

CREATE FUNCTION inversions_sketch_le(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'byteale' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_le(inversion_sketch, inversion_sketch) IS
    'implementation of <= operator';

CREATE FUNCTION inversions_sketch_gt(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'byteagt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_gt(inversion_sketch, inversion_sketch) IS
    'implementation of > operator';

CREATE FUNCTION inversions_sketch_ge(inversion_sketch, inversion_sketch)
    RETURNS boolean AS 'byteage' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_ge(inversion_sketch, inversion_sketch) IS
    'implementation of >= operator';

CREATE FUNCTION inversions_sketch_cmp(inversion_sketch, inversion_sketch)
    RETURNS integer AS 'byteacmp' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_cmp(inversion_sketch, inversion_sketch) IS
    'B-tree support function';

CREATE FUNCTION inversions_sketch_hash(inversion_sketch)
    RETURNS integer AS 'hashvarlena' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_hash(inversion_sketch) IS
    'hash support function';

CREATE FUNCTION inversions_sketch_hash_extended(inversion_sketch, bigint)
    RETURNS bigint AS 'hashvarlenaextended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_hash_extended(inversion_sketch, bigint) IS
    'hash support function';

CREATE OPERATOR = (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
COMMENT ON OPERATOR = (inversion_sketch, inversion_sketch) IS
    'equal, byte by byte';

CREATE OPERATOR <> (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);
COMMENT ON OPERATOR <> (inversion_sketch, inversion_sketch) IS
    'not equal, byte by byte';

CREATE OPERATOR < (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_lt,
    COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
COMMENT ON OPERATOR < (inversion_sketch, inversion_sketch) IS
    'less than, byte by byte';

CREATE OPERATOR <= (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_le,
    COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
COMMENT ON OPERATOR <= (inversion_sketch, inversion_sketch) IS
    'less than or equal, byte by byte';

CREATE OPERATOR > (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_gt,
    COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
COMMENT ON OPERATOR > (inversion_sketch, inversion_sketch) IS
    'greater than, byte by byte';

CREATE OPERATOR >= (
    LEFTARG = inversion_sketch, RIGHTARG = inversion_sketch, FUNCTION = inversions_sketch_ge,
    COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);
COMMENT ON OPERATOR >= (inversion_sketch, inversion_sketch) IS
    'greater than or equal, byte by byte';

CREATE OPERATOR CLASS inversion_sketch_ops DEFAULT FOR TYPE inversion_sketch USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 inversions_sketch_cmp(inversion_sketch, inversion_sketch);
COMMENT ON OPERATOR CLASS inversion_sketch_ops USING btree IS
    'sketches in the order of their bytes';
COMMENT ON OPERATOR FAMILY inversion_sketch_ops USING btree IS
    'sketches in the order of their bytes';

CREATE OPERATOR CLASS inversion_sketch_ops DEFAULT FOR TYPE inversion_sketch USING hash AS
    OPERATOR 1 =,
    FUNCTION 1 inversions_sketch_hash(inversion_sketch),
    FUNCTION 2 inversions_sketch_hash_extended(inversion_sketch, bigint);
COMMENT ON OPERATOR CLASS inversion_sketch_ops USING hash IS
    'sketches by a hash of their bytes';
COMMENT ON OPERATOR FAMILY inversion_sketch_ops USING hash IS
    'sketches by a hash of their bytes';

CREATE FUNCTION inversions_sketch_from_bytea(bytea)
    RETURNS inversion_sketch AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_from_bytea(bytea) IS
    'convert bytea to inversion_sketch';

-- A client that has no type for sketches can then insert one as a bytea.
CREATE CAST (bytea AS inversion_sketch)
    WITH FUNCTION inversions_sketch_from_bytea(bytea) AS ASSIGNMENT;
COMMENT ON CAST (bytea AS inversion_sketch) IS
    'the sketch that has this binary form, which is checked';

CREATE CAST (inversion_sketch AS bytea)
    WITH FUNCTION inversions_sketch_send(inversion_sketch) AS ASSIGNMENT;
COMMENT ON CAST (inversion_sketch AS bytea) IS
    'the binary form of a sketch';

-- Tied rows

COMMENT ON FUNCTION inversions_partition(oid, oid[]) IS 'not in use';

-- Advice from queries

CREATE FUNCTION query_locality(query text) RETURNS TABLE (
    relation regclass,
    index regclass,
    scan text,
    rows_returned bigint,
    rows_examined bigint,
    pages_read bigint,
    pages_needed bigint,
    finding text,
    advice text
) AS 'MODULE_PATHNAME', 'inversions_query_locality' LANGUAGE c VOLATILE ROWS 5;
COMMENT ON FUNCTION query_locality(text) IS
    'runs a SELECT, and says what each of its scans read, what it needed, and why';

CREATE FUNCTION query_advice(queries text[], calls float8[] DEFAULT NULL) RETURNS TABLE (
    step integer,
    relation regclass,
    finding text,
    pages_before float8,
    pages_after float8,
    helps integer[],
    hurts integer[],
    advice text,
    ddl text
) AS 'MODULE_PATHNAME', 'inversions_query_advice' LANGUAGE c VOLATILE ROWS 5;
COMMENT ON FUNCTION query_advice(text[], float8[]) IS
    'runs some SELECTs, and gives the statements that would make them read fewer pages';

-- Locality for the planner

-- Only the library reads and writes this. Row security without a policy also keeps out the roles
-- that may read or write all data. It has no key, so that a subscriber can take its publisher's
-- rows, which it then ignores.
CREATE TABLE inversions_locality (heap oid NOT NULL, figures bytea NOT NULL);
CREATE INDEX inversions_locality_heap ON inversions_locality (heap);
ALTER TABLE inversions_locality
    ALTER figures SET STORAGE PLAIN, REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY;
REVOKE ALL ON inversions_locality FROM PUBLIC;
COMMENT ON TABLE inversions_locality IS 'the figures of locality_analyze, which are not dumped';

CREATE FUNCTION locality_analyze(relation regclass DEFAULT NULL) RETURNS void
    AS 'MODULE_PATHNAME', 'inversions_locality_analyze' LANGUAGE c VOLATILE;
COMMENT ON FUNCTION locality_analyze(regclass) IS
    'measures a table''s physical order for the planner, or again those that are stale';

CREATE FUNCTION locality_forget(relation regclass) RETURNS void
    AS 'MODULE_PATHNAME', 'inversions_locality_forget' LANGUAGE c VOLATILE STRICT;
COMMENT ON FUNCTION locality_forget(regclass) IS 'removes what locality_analyze stored for a table';

CREATE FUNCTION inversions_locality_stats() RETURNS TABLE (
    relation regclass,
    index regclass,
    measured_at timestamptz,
    is_stale boolean,
    summary text
) AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE ROWS 20;
COMMENT ON FUNCTION inversions_locality_stats() IS 'the rows of locality_stats';

CREATE VIEW locality_stats AS SELECT * FROM inversions_locality_stats();
GRANT SELECT ON locality_stats TO PUBLIC;
COMMENT ON VIEW locality_stats IS 'the indexes that locality_analyze has measured';
