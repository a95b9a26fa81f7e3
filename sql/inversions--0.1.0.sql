\echo Use "CREATE EXTENSION inversions" to load this file. \quit

-- The extension is trusted, so this runs as a superuser in a schema that the installer picks.
-- Nothing here runs a query or replaces an object, and each reference is to pg_catalog
-- or to an object created above it, by its exact signature.

-- Result types

CREATE TYPE kendall_test_result AS (
    n bigint,
    concordant bigint,
    discordant bigint,
    ties_x bigint,
    ties_y bigint,
    ties_xy bigint,
    tau_a float8,
    tau_b float8,
    tau_c float8,
    somers_d float8,
    z float8,
    p_value float8
);
COMMENT ON TYPE kendall_test_result IS 'result of kendall_test';

CREATE TYPE sortedness_result AS (
    row_count bigint,
    null_count bigint,
    inversions bigint,
    inversion_ratio float8,
    score float8,
    runs bigint,
    late_rows bigint,
    max_lateness float8,
    misplaced_rows bigint,
    max_displacement bigint
);
COMMENT ON TYPE sortedness_result IS 'result of sortedness';

-- Support functions

CREATE FUNCTION inversions_add_value(internal, anyelement)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_value(internal, anyelement) IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_value_approx(internal, anyelement, float8, float8)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_value_approx(internal, anyelement, float8, float8) IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_keyed(internal, anyelement, "any")
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_keyed(internal, anyelement, "any") IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_keyed_approx(internal, anyelement, "any", float8, float8)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_keyed_approx(internal, anyelement, "any", float8, float8) IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_points(internal, "any", "any")
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_points(internal, "any", "any") IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_points_approx(internal, "any", "any", float8, float8)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_points_approx(internal, "any", "any", float8, float8) IS
    'aggregate transition function';

CREATE FUNCTION inversions_add_xy(internal, anyelement, "any")
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_add_xy(internal, anyelement, "any") IS
    'aggregate transition function';

CREATE FUNCTION inversions_combine(internal, internal)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_combine(internal, internal) IS
    'aggregate combine function';

CREATE FUNCTION inversions_serialize(internal)
    RETURNS bytea AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_serialize(internal) IS
    'aggregate serial function';

CREATE FUNCTION inversions_deserialize(bytea, internal)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION inversions_deserialize(bytea, internal) IS
    'aggregate deserial function';

CREATE FUNCTION inversions_count(internal)
    RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_count(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_ratio(internal)
    RETURNS float8 AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_ratio(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_estimate(internal)
    RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_estimate(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_tau(internal)
    RETURNS float8 AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_tau(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_kendall_test(internal)
    RETURNS kendall_test_result AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_kendall_test(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_sortedness(internal)
    RETURNS sortedness_result AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_sortedness(internal) IS
    'aggregate final function';

CREATE FUNCTION inversions_frame_add(internal, anyelement)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_add(internal, anyelement) IS
    'aggregate moving transition function';

CREATE FUNCTION inversions_frame_remove(internal, anyelement)
    RETURNS internal AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_remove(internal, anyelement) IS
    'aggregate inverse transition function';

CREATE FUNCTION inversions_frame_count(internal)
    RETURNS bigint AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_count(internal) IS
    'aggregate moving final function';

CREATE FUNCTION inversions_frame_ratio(internal)
    RETURNS float8 AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION inversions_frame_ratio(internal) IS
    'aggregate moving final function';

-- Aggregates
--
-- SSPACE is a state with its first buffer. Only the keyed forms can be combined: the others
-- depend on the order of arrival.

CREATE AGGREGATE inversion_count(value anyelement) (
    SFUNC = inversions_add_value, FINALFUNC = inversions_count,
    MSFUNC = inversions_frame_add, MINVFUNC = inversions_frame_remove,
    MFINALFUNC = inversions_frame_count, MSTYPE = internal,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_count(anyelement) IS
    'number of pairs in which the earlier value is greater';

CREATE AGGREGATE inversion_count(value anyelement, key "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_count,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_count(anyelement, "any") IS
    'number of pairs in which the value with the smaller key is greater';

CREATE AGGREGATE inversion_ratio(value anyelement) (
    SFUNC = inversions_add_value, FINALFUNC = inversions_ratio,
    MSFUNC = inversions_frame_add, MINVFUNC = inversions_frame_remove,
    MFINALFUNC = inversions_frame_ratio, MSTYPE = internal,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_ratio(anyelement) IS
    'inversions as a share of all pairs';

CREATE AGGREGATE inversion_ratio(value anyelement, key "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_ratio,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE inversion_ratio(anyelement, "any") IS
    'inversions as a share of all pairs, with rows sequenced by key';

CREATE AGGREGATE dominance_count(red "any", blue "any") (
    SFUNC = inversions_add_points, FINALFUNC = inversions_count,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE dominance_count("any", "any") IS
    'number of pairs in which an earlier red is greater than a later blue';

CREATE AGGREGATE approx_inversion_count(value anyelement) (
    SFUNC = inversions_add_value, FINALFUNC = inversions_estimate,
    MSFUNC = inversions_frame_add, MINVFUNC = inversions_frame_remove,
    MFINALFUNC = inversions_frame_count, MSTYPE = internal,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_inversion_count(anyelement) IS
    'inversion_count to within 1%';

CREATE AGGREGATE approx_inversion_count(value anyelement, epsilon float8, delta float8) (
    SFUNC = inversions_add_value_approx, FINALFUNC = inversions_estimate,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_inversion_count(anyelement, float8, float8) IS
    'inversion_count to within a share epsilon, with probability at least 1 - delta';

CREATE AGGREGATE approx_inversion_count(value anyelement, key "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_estimate,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_inversion_count(anyelement, "any") IS
    'inversion_count to within 1%, with rows sequenced by key';

CREATE AGGREGATE approx_inversion_count(value anyelement, key "any", epsilon float8, delta float8) (
    SFUNC = inversions_add_keyed_approx, FINALFUNC = inversions_estimate,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_inversion_count(anyelement, "any", float8, float8) IS
    'inversion_count by key to within a share epsilon, with probability at least 1 - delta';

CREATE AGGREGATE approx_dominance_count(red "any", blue "any") (
    SFUNC = inversions_add_points, FINALFUNC = inversions_estimate,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_dominance_count("any", "any") IS
    'dominance_count to within 1%';

CREATE AGGREGATE approx_dominance_count(red "any", blue "any", epsilon float8, delta float8) (
    SFUNC = inversions_add_points_approx, FINALFUNC = inversions_estimate,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE approx_dominance_count("any", "any", float8, float8) IS
    'dominance_count to within a share epsilon, with probability at least 1 - delta';

CREATE AGGREGATE kendall_tau(x anyelement, y "any") (
    SFUNC = inversions_add_xy, FINALFUNC = inversions_tau,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE kendall_tau(anyelement, "any") IS
    'Kendall''s rank correlation, tau-b';

CREATE AGGREGATE kendall_test(x anyelement, y "any") (
    SFUNC = inversions_add_xy, FINALFUNC = inversions_kendall_test,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE kendall_test(anyelement, "any") IS
    'Kendall''s pair counts, coefficients and two-sided test';

CREATE AGGREGATE sortedness(value anyelement) (
    SFUNC = inversions_add_value, FINALFUNC = inversions_sortedness,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sortedness(anyelement) IS
    'report on how far the values are from sorted';

CREATE AGGREGATE sortedness(value anyelement, key "any") (
    SFUNC = inversions_add_keyed, FINALFUNC = inversions_sortedness,
    COMBINEFUNC = inversions_combine,
    SERIALFUNC = inversions_serialize, DESERIALFUNC = inversions_deserialize,
    STYPE = internal, SSPACE = 512, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sortedness(anyelement, "any") IS
    'report on how far the values are from sorted, with rows sequenced by key';

-- Diagnostics
--
-- These run queries as the caller, and do not depend on the search path.
-- Samples are read by many short TID range scans, which must be neither planned as whole scans
-- nor compiled.

CREATE FUNCTION table_sortedness(
    relation regclass,
    columns text[] DEFAULT NULL,
    exact boolean DEFAULT false,
    pages_per_range int DEFAULT 128
) RETURNS TABLE (
    relation regclass,
    column_name text,
    rows_read bigint,
    sampled boolean,
    pg_correlation float8,
    score float8,
    score_error float8,
    brin_read_fraction float8,
    brin_read_error float8,
    advice text
) AS 'MODULE_PATHNAME', 'inversions_table_sortedness' LANGUAGE c STABLE ROWS 10
SET enable_tidscan = on
SET jit = off;
COMMENT ON FUNCTION table_sortedness(regclass, text[], boolean, int) IS
    'physical order of each column, and how well a BRIN index on it would work';

CREATE FUNCTION index_clustering(index regclass) RETURNS TABLE (
    index regclass,
    relation regclass,
    row_count bigint,
    page_switches bigint,
    ideal_page_switches bigint,
    ratio float8
) AS 'MODULE_PATHNAME', 'inversions_index_clustering' LANGUAGE c STABLE STRICT ROWS 1;
COMMENT ON FUNCTION index_clustering(regclass) IS
    'heap page changes when reading in index order, now and after CLUSTER';

CREATE FUNCTION sortedness_plot(
    relation regclass,
    column_name text,
    width int DEFAULT 64,
    height int DEFAULT 16
) RETURNS SETOF text
AS 'MODULE_PATHNAME', 'inversions_sortedness_plot' LANGUAGE c STABLE ROWS 20
SET enable_tidscan = on
SET jit = off;
COMMENT ON FUNCTION sortedness_plot(regclass, text, int, int) IS
    'text picture of value against physical position';
