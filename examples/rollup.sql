-- Stores a sketch of each hour of a table events (arrived_at timestamptz, happened_at timestamptz),
-- and rolls the hours up into days. Run it with psql. It installs everything or nothing, and can
-- be run again, also over its 0.2.0 version. See docs/sketches.md.
\set ON_ERROR_STOP on
BEGIN;
SET LOCAL client_min_messages = warning;
SET LOCAL inversions_example.objects = '{hourly_disorder, store_hourly_disorder, daily_disorder}';
SELECT 'events'::pg_catalog.regclass::pg_catalog.oid AS events_oid \gset
\ir safe_path.sql
SELECT :events_oid::regclass AS events \gset

CREATE TABLE IF NOT EXISTS :"home".hourly_disorder (
    hour timestamptz PRIMARY KEY,
    sketch :"extension".inversion_sketch NOT NULL
);

-- The 0.2.0 version stored hours that had not begun. Each is sketched again when it comes.
DELETE FROM :"home".hourly_disorder WHERE hour > now();

-- Sketches each hour from that of "since", by default the last one stored, to the present one. An
-- hour is replaced, never merged, since more rows for it would overlap those that it has. A row
-- dated in a later hour waits for it, or the next call would start there and skip those between.
CREATE OR REPLACE PROCEDURE :"home".store_hourly_disorder(since timestamptz DEFAULT NULL)
BEGIN ATOMIC
    INSERT INTO :"home".hourly_disorder
    SELECT date_trunc('hour', arrived_at, 'UTC'),
           :"extension".inversion_sketch_agg(happened_at, arrived_at)
    FROM :events
    WHERE arrived_at >= date_trunc('hour',
            coalesce(since, (SELECT max(hour) FROM :"home".hourly_disorder), '-infinity'), 'UTC')
      AND arrived_at < date_trunc('hour', now(), 'UTC') + interval '1 hour'
      AND happened_at IS NOT NULL
    GROUP BY 1
    ON CONFLICT (hour) DO UPDATE SET sketch = excluded.sketch;
END;

CREATE OR REPLACE VIEW :"home".daily_disorder AS
SELECT day, row_count, low, estimate, high, ratio
FROM (
    SELECT date_trunc('day', hour, 'UTC') AS day, :"extension".inversion_sketch_merge(sketch) AS sketch
    FROM :"home".hourly_disorder GROUP BY 1
) AS days, :"extension".inversion_bounds(sketch);
COMMIT;
