-- Stores a sketch of each hour of a table events (arrived_at timestamptz, happened_at timestamptz),
-- and rolls the hours up into days. See docs/sketches.md.
CREATE TABLE hourly_disorder (hour timestamptz PRIMARY KEY, sketch inversion_sketch NOT NULL);

-- Sketches each hour from that of "since" on, by default the last one stored. An hour is replaced,
-- never merged, since more rows for it would overlap those that it has.
CREATE PROCEDURE store_hourly_disorder(since timestamptz DEFAULT NULL)
BEGIN ATOMIC
    INSERT INTO hourly_disorder
    SELECT date_trunc('hour', arrived_at, 'UTC'), inversion_sketch_agg(happened_at, arrived_at)
    FROM events
    WHERE arrived_at >= date_trunc('hour',
        coalesce(since, (SELECT max(hour) FROM hourly_disorder), '-infinity'), 'UTC')
    GROUP BY 1
    ON CONFLICT (hour) DO UPDATE SET sketch = excluded.sketch;
END;

CREATE VIEW daily_disorder AS
SELECT day, row_count, low, estimate, high, ratio
FROM (
    SELECT date_trunc('day', hour, 'UTC') AS day, inversion_sketch_merge(sketch) AS sketch
    FROM hourly_disorder GROUP BY 1
) AS days, inversion_bounds(sketch);
