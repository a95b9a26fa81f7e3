\echo Use "ALTER EXTENSION inversions UPDATE" to load this file. \quit

-- CREATE EXTENSION runs the 0.1.0 script and then this one, so no object is defined twice.
--
-- This runs as a superuser, for a caller who may not be one, in a schema that the caller can
-- write to. So it runs no query, and replaces only its own: a name that is taken is an error. Each
-- reference is to pg_catalog, which is searched first, or to one of the extension's own objects by
-- its exact signature, which no look-alike can match better.

-- Diagnostics

ALTER FUNCTION table_sortedness(regclass, text[], boolean, int) RESET ALL;
ALTER FUNCTION sortedness_plot(regclass, text, int, int) RESET ALL;

-- What the planner puts in the place of an ORDER BY
--
-- These aggregates start with the ones that they stand for, and with words that say how to sort.

CREATE FUNCTION inversions_support(internal)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_support(internal) IS
    'planner support function';

ALTER FUNCTION inversions_add_value(internal, anyelement) SUPPORT inversions_support;
ALTER FUNCTION inversions_add_value_approx(internal, anyelement, float8, float8)
    SUPPORT inversions_support;
ALTER FUNCTION inversions_add_keyed(internal, anyelement, "any") SUPPORT inversions_support;
ALTER FUNCTION inversions_add_keyed_approx(internal, anyelement, "any", float8, float8)
    SUPPORT inversions_support;
ALTER FUNCTION inversions_add_points(internal, "any", "any") SUPPORT inversions_support;
ALTER FUNCTION inversions_add_points_approx(internal, "any", "any", float8, float8)
    SUPPORT inversions_support;
ALTER FUNCTION inversions_add_xy(internal, anyelement, "any") SUPPORT inversions_support;

CREATE FUNCTION inversions_add_ordered(internal, regprocedure[], text, VARIADIC "any")
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_ordered(internal, regprocedure[], text, "any") IS
    'aggregate transition function';

CREATE FUNCTION inversions_partition(oid, oid[])
    RETURNS smallint AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_partition(oid, oid[]) IS
    'number of a row''s partition, for keeping tied rows in order';

-- Were it volatile, equal calls that sort by it would each be computed. It is added after the
-- planner has simplified expressions, so it is still called for every row.
CREATE FUNCTION inversions_arrival()
    RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_arrival() IS
    'a number that grows with each call, for keeping tied rows in order';

CREATE AGGREGATE inversions_ordered_count(regprocedure[], text, VARIADIC "any") (
    SFUNC = inversions_add_ordered, FINALFUNC = inversions_count,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversions_ordered_count(regprocedure[], text, "any") IS
    'the planner''s form of inversion_count and dominance_count with ORDER BY';

CREATE AGGREGATE inversions_ordered_ratio(regprocedure[], text, VARIADIC "any") (
    SFUNC = inversions_add_ordered, FINALFUNC = inversions_ratio,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversions_ordered_ratio(regprocedure[], text, "any") IS
    'the planner''s form of inversion_ratio with ORDER BY';

CREATE AGGREGATE inversions_ordered_estimate(regprocedure[], text, VARIADIC "any") (
    SFUNC = inversions_add_ordered, FINALFUNC = inversions_estimate,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversions_ordered_estimate(regprocedure[], text, "any") IS
    'the planner''s form of the approx aggregates with ORDER BY';

CREATE AGGREGATE inversions_ordered_sortedness(regprocedure[], text, VARIADIC "any") (
    SFUNC = inversions_add_ordered, FINALFUNC = inversions_sortedness,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversions_ordered_sortedness(regprocedure[], text, "any") IS
    'the planner''s form of sortedness with ORDER BY';

CREATE FUNCTION brin_advice(
    relation regclass,
    columns text[] DEFAULT NULL,
    query_fraction float8 DEFAULT 0,
    exact boolean DEFAULT false
) RETURNS TABLE (
    column_name text,
    opclass text,
    pages_per_range int,
    read_fraction float8,
    read_error float8,
    index_bytes bigint,
    advice text,
    ddl text
) AS 'MODULE_PATHNAME', 'inversions_brin_advice' LANGUAGE c STABLE ROWS 10;
COMMENT ON FUNCTION brin_advice(regclass, text[], float8, boolean) IS
    'the best BRIN index for each column, without building one';

CREATE FUNCTION brin_health(index regclass, query_fraction float8 DEFAULT 0) RETURNS TABLE (
    key text,
    read_fraction float8,
    read_error float8,
    rebuilt_read_fraction float8,
    unsummarized_fraction float8,
    advice text,
    ddl text
) AS 'MODULE_PATHNAME', 'inversions_brin_health' LANGUAGE c STABLE ROWS 1;
COMMENT ON FUNCTION brin_health(regclass, float8) IS
    'what a BRIN index reads now, and the cheapest fix';

CREATE FUNCTION index_locality(index regclass, exact boolean DEFAULT false) RETURNS TABLE (
    scan_rows bigint,
    heap_pages float8,
    ideal_pages float8,
    planner_cost float8,
    measured_cost float8
) AS 'MODULE_PATHNAME', 'inversions_index_locality' LANGUAGE c STABLE ROWS 6;
COMMENT ON FUNCTION index_locality(regclass, boolean) IS
    'heap pages under B-tree scans of each size, and the planner''s price beside the true one';

CREATE FUNCTION sortedness_report(
    min_bytes bigint DEFAULT 8388608,
    time_limit interval DEFAULT '1 minute'
) RETURNS TABLE (
    relation regclass,
    index regclass,
    column_name text,
    finding text,
    pages float8,
    advice text,
    ddl text
) AS 'MODULE_PATHNAME', 'inversions_sortedness_report' LANGUAGE c VOLATILE ROWS 20;
COMMENT ON FUNCTION sortedness_report(bigint, interval) IS
    'what is wrong with the database''s physical order, worst first, and the fixes';

-- Sketches

CREATE TYPE inversion_sketch;

CREATE FUNCTION inversions_sketch_in(cstring)
    RETURNS inversion_sketch AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_in(cstring) IS
    'I/O';

CREATE FUNCTION inversions_sketch_out(inversion_sketch)
    RETURNS cstring AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_out(inversion_sketch) IS
    'I/O';

CREATE FUNCTION inversions_sketch_recv(internal)
    RETURNS inversion_sketch AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_recv(internal) IS
    'I/O';

CREATE FUNCTION inversions_sketch_send(inversion_sketch)
    RETURNS bytea AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch_send(inversion_sketch) IS
    'I/O';

-- Its bytes are packed already, so compressing them would only cost time.
CREATE TYPE inversion_sketch (
    INPUT = inversions_sketch_in, OUTPUT = inversions_sketch_out,
    RECEIVE = inversions_sketch_recv, SEND = inversions_sketch_send,
    INTERNALLENGTH = VARIABLE, STORAGE = external
);
COMMENT ON TYPE inversion_sketch IS
    'summary of some rows that merges with others into bounds on their inversions';

CREATE TYPE inversion_bounds_result AS (
    row_count bigint,
    low bigint,
    high bigint,
    estimate bigint,
    ratio float8
);
COMMENT ON TYPE inversion_bounds_result IS
    'result of inversion_bounds';

CREATE FUNCTION inversion_bounds(sketch inversion_sketch)
    RETURNS inversion_bounds_result AS 'MODULE_PATHNAME', 'inversions_bounds'
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversion_bounds(inversion_sketch) IS
    'certain bounds on the inversions behind a sketch, and an estimate';

CREATE FUNCTION inversions_add_keyed_epsilon(internal, anyelement, "any", float8)
    RETURNS internal AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_keyed_epsilon(internal, anyelement, "any", float8) IS
    'aggregate transition function';

ALTER FUNCTION inversions_add_keyed_epsilon(internal, anyelement, "any", float8)
    SUPPORT inversions_support;

CREATE FUNCTION inversions_sketch(internal, anyelement, "any")
    RETURNS inversion_sketch AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch(internal, anyelement, "any") IS
    'aggregate final function';

CREATE FUNCTION inversions_sketch(internal, anyelement, "any", float8)
    RETURNS inversion_sketch AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sketch(internal, anyelement, "any", float8) IS
    'aggregate final function';

CREATE FUNCTION inversions_add_sketch(internal, inversion_sketch)
    RETURNS internal AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_sketch(internal, inversion_sketch) IS
    'aggregate transition function';

CREATE FUNCTION inversions_merge(internal)
    RETURNS inversion_sketch AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_merge(internal) IS
    'aggregate final function';

CREATE AGGREGATE inversion_sketch_agg(value anyelement, key "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_sketch, FINALFUNC_EXTRA,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_sketch_agg(anyelement, "any") IS
    'sketch of the rows, in order of key';

CREATE AGGREGATE inversion_sketch_agg(value anyelement, key "any", epsilon float8) (
    SFUNC = inversions_add_keyed_epsilon, FINALFUNC = inversions_sketch, FINALFUNC_EXTRA,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_sketch_agg(anyelement, "any", float8) IS
    'sketch of the rows, in order of key, with buckets of this width';

CREATE AGGREGATE inversion_sketch_merge(sketch inversion_sketch) (
    SFUNC = inversions_add_sketch, FINALFUNC = inversions_merge,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_sketch_merge(inversion_sketch) IS
    'one sketch for all the rows behind these';

-- Rank statistics

CREATE TYPE trend_test_result AS (
    n bigint,
    s bigint,
    z float8,
    p_value float8,
    slope float8,
    intercept float8,
    slope_low float8,
    slope_high float8
);
COMMENT ON TYPE trend_test_result IS
    'result of trend_test';

CREATE FUNCTION inversions_trend_test(internal, anyelement, "any")
    RETURNS trend_test_result AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_trend_test(internal, anyelement, "any") IS
    'aggregate final function';

CREATE FUNCTION inversions_roc_auc(internal)
    RETURNS float8 AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_roc_auc(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_spearman(internal)
    RETURNS float8 AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_spearman(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_add_labelled(internal, boolean, "any")
    RETURNS internal AS 'MODULE_PATHNAME', 'inversions_add_keyed'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_labelled(internal, boolean, "any") IS
    'aggregate transition function';

ALTER FUNCTION inversions_add_labelled(internal, boolean, "any") SUPPORT inversions_support;

CREATE AGGREGATE trend_test(value anyelement, "time" "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_trend_test, FINALFUNC_EXTRA,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE trend_test(anyelement, "any") IS
    'the Mann-Kendall test, with Sen''s slope';

CREATE AGGREGATE roc_auc(label boolean, score "any") (
    SFUNC = inversions_add_labelled, FINALFUNC = inversions_roc_auc,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE roc_auc(boolean, "any") IS
    'chance that a true row outscores a false one';

CREATE AGGREGATE spearman_rho(x anyelement, y "any") (
    SFUNC = inversions_add_xy, FINALFUNC = inversions_spearman,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE spearman_rho(anyelement, "any") IS
    'Spearman''s rank correlation';

CREATE FUNCTION inversions_frame_add_xy(internal, anyelement, "any")
    RETURNS internal AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_add_xy(internal, anyelement, "any") IS
    'aggregate transition function';

CREATE FUNCTION inversions_frame_remove_xy(internal, anyelement, "any")
    RETURNS internal AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_remove_xy(internal, anyelement, "any") IS
    'aggregate inverse transition function';

CREATE FUNCTION inversions_frame_tau(internal)
    RETURNS float8 AS 'MODULE_PATHNAME'
    LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_tau(internal) IS
    'aggregate final function';

-- Replacing it keeps users' views and grants. It is the extension's own, by its exact signature.
CREATE OR REPLACE AGGREGATE kendall_tau(x anyelement, y "any") (
    SFUNC = inversions_add_xy, FINALFUNC = inversions_tau,
    MSFUNC = inversions_frame_add_xy, MINVFUNC = inversions_frame_remove_xy,
    MFINALFUNC = inversions_frame_tau, MSTYPE = internal,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
