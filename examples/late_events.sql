-- Late events per source and hour: a time, a series name and figures, as Grafana and Metabase
-- chart them. An event is late if one that happened after it arrived before it, in the same hour.
--
-- Drop the WITH clause to read your own table. In Grafana, add WHERE $__timeFilter(received_at).
WITH events AS (
    SELECT source,
           received_at,
           received_at - CASE WHEN source = 'mobile' AND n % 50 = 0
                              THEN n / 50 * interval '1 s' ELSE '0' END AS happened_at
    FROM unnest(ARRAY['web', 'mobile']) AS source,
         generate_series(0, 7199) AS n,
         LATERAL (SELECT timestamptz '2026-01-05 00:00+00' + n * interval '1 s') AS t (received_at)
)
SELECT time,
       source AS metric,
       (s).late_rows,
       round(100.0 * (s).late_rows / nullif((s).row_count, 0), 1) AS late_percent,
       (s).max_lateness AS max_lateness_seconds
FROM (
    SELECT date_trunc('hour', received_at) AS time, source, sortedness(happened_at, received_at) AS s
    FROM events
    GROUP BY 1, 2
) AS hourly
ORDER BY time, metric;
