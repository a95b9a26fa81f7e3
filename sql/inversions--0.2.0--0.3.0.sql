\echo Use "ALTER EXTENSION inversions UPDATE" to load this file. \quit

-- CREATE EXTENSION runs the earlier scripts and then this one, so no object is defined twice.
--
-- This runs as a superuser, for a caller who may not be one, in a schema that the caller can
-- write to. So it runs no query, and a name that is taken is an error. Each reference is to
-- pg_catalog, which is searched first, or to one of the extension's own objects by its exact
-- signature, which no look-alike can match better.
