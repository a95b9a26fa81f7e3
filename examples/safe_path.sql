-- The other examples include this in their transaction, so that no other role's object can stand
-- in for one that they mean. It leaves only PostgreSQL's own schema on the search path, and sets
-- two psql variables to qualify the rest with:
--
--   home        the schema that the session would create objects in
--   extension   the extension's schema
--
-- An example that creates objects first names them in the setting inversions_example.objects.
SELECT coalesce(pg_catalog.current_schema(), '') AS home \gset
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL inversions_example.home = :'home';

DO $$
DECLARE
    extension pg_extension := (SELECT e FROM pg_extension AS e WHERE extname = 'inversions');
    home oid := (SELECT oid FROM pg_namespace WHERE nspname = current_setting('inversions_example.home'));
    objects text[] := nullif(current_setting('inversions_example.objects', true), '');
    members oid[] := ARRAY(
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_extension'::regclass AND refobjid = extension.oid
          AND classid = 'pg_proc'::regclass AND deptype = 'e');
    stranger record;
BEGIN
    IF extension.oid IS NULL THEN
        RAISE undefined_object USING MESSAGE = 'extension "inversions" is not installed',
            HINT = 'Run CREATE EXTENSION inversions first.';
    END IF;

    -- A schema in a call is not enough: in that schema, a function for the arguments' own types
    -- wins over a polymorphic one. And an object that is there already keeps its owner.
    SELECT name, rolname INTO stranger
    FROM (
        SELECT oid::regprocedure::text, proowner FROM pg_proc
        WHERE pronamespace = home AND proname = ANY (objects)
           OR pronamespace = extension.extnamespace AND oid <> ALL (members)
              AND proname IN (SELECT proname FROM pg_proc WHERE oid = ANY (members))
        UNION ALL
        SELECT oid::regclass::text, relowner FROM pg_class
        WHERE relnamespace = home AND relname = ANY (objects)
    ) AS named (name, owner)
    JOIN pg_roles ON pg_roles.oid = owner
    WHERE rolname <> current_user AND NOT rolsuper;
    IF FOUND THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('%s belongs to role %I', stranger.name, stranger.rolname),
            HINT = 'Run this file as that role, or drop or rename the object.';
    END IF;
END $$;

SELECT nspname AS extension
FROM pg_extension JOIN pg_namespace ON pg_namespace.oid = extnamespace
WHERE extname = 'inversions' \gset
