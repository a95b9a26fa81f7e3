\echo Use "ALTER EXTENSION inversions UPDATE" to load this file. \quit

-- This runs as a superuser, for a caller who may not be one, in a schema that the caller can
-- write to. So a name that is taken is an error, and each reference is to pg_catalog or to one of
-- the extension's own objects by its exact signature, which no look-alike can match better.

-- Locality for the planner
--
-- A publication can include a table, and its subscribers then stop for want of it. None includes a
-- materialized view, so the figures move to one. Only the library reads and writes its rows. It is
-- never populated, which also keeps out the roles that may read all data.

ALTER TABLE inversions_locality RENAME TO inversions_locality_old;
ALTER INDEX inversions_locality_heap RENAME TO inversions_locality_old_heap;

CREATE FUNCTION inversions_locality_rows() RETURNS TABLE (heap regclass, figures bytea)
    AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE;
COMMENT ON FUNCTION inversions_locality_rows() IS
    'the rows of inversions_locality, so that a REFRESH keeps them';

CREATE MATERIALIZED VIEW inversions_locality USING heap AS
    SELECT heap::pg_catalog.oid, figures FROM inversions_locality_rows() WITH NO DATA;
ALTER MATERIALIZED VIEW inversions_locality
    ALTER figures SET STORAGE PLAIN, ALTER figures SET STATISTICS 0;
CREATE INDEX inversions_locality_heap ON inversions_locality (heap);
COMMENT ON MATERIALIZED VIEW inversions_locality IS
    'the figures of locality_analyze, which are neither dumped nor published';

CREATE FUNCTION inversions_locality_adopt(pg_catalog.regclass) RETURNS void
    AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE STRICT;
SELECT inversions_locality_adopt('inversions_locality_old'::pg_catalog.regclass);
DROP FUNCTION inversions_locality_adopt(pg_catalog.regclass);
DROP TABLE inversions_locality_old;
