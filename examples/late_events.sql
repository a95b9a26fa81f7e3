-- Lateness per source and hour of arrival, in seconds: how far each event is behind the newest
-- that its source had delivered, in any hour. A watermark that trails by p99_lateness keeps 99%
-- of that hour's events. A source that falls behind as a whole shows only in max_delay.
-- An event dated over an hour after its arrival is left out, or all that follow would look late.
--
-- Run it with psql. To read your own table, select from it, with its schema, in the first query of
-- the WITH clause. Filter on time in the last query, so that the running maximum still sees the
-- earlier events.
\set ON_ERROR_STOP on
BEGIN;
\ir safe_path.sql

WITH events AS (
    SELECT source, happened_at,
           happened_at + CASE WHEN source = 'mobile' AND n % 50 = 0 THEN interval '90 s'
                              WHEN source = 'batch' AND n / 360 = 1 THEN '6 h'
                              ELSE '0' END AS received_at
    FROM unnest(ARRAY['web', 'mobile', 'batch']) AS source,
         generate_series(0, 2519) AS n,
         LATERAL (SELECT timestamptz '2026-01-05 00:00+00' + n * interval '10 s') AS t (happened_at)
), measured AS (
    SELECT source, received_at,
           extract(epoch FROM received_at - happened_at)::float8 AS delay,
           extract(epoch FROM max(happened_at) OVER arrival - happened_at)::float8 AS lateness
    FROM events
    WHERE isfinite(happened_at) AND isfinite(received_at)
      AND happened_at <= received_at + interval '1 hour'
    -- Events that arrive together do not make each other late.
    WINDOW arrival AS (PARTITION BY source ORDER BY received_at, happened_at)
)
SELECT date_trunc('hour', received_at) AS time,
       source AS metric,
       count(*) FILTER (WHERE lateness > 0) AS late_rows,
       round(100 * avg((lateness > 0)::int), 1) AS late_percent,
       percentile_disc(0.5) WITHIN GROUP (ORDER BY lateness) AS median_lateness,
       percentile_disc(0.99) WITHIN GROUP (ORDER BY lateness) AS p99_lateness,
       max(lateness) AS max_lateness,
       max(delay) AS max_delay
FROM measured
GROUP BY 1, 2
ORDER BY 1, 2;
COMMIT;
