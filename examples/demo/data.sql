-- The tables of the demo and of the examples in the docs. A hash stands in for random numbers,
-- so that every server gives the same results.
CREATE FUNCTION noise(n bigint, salt int) RETURNS float8 IMMUTABLE PARALLEL SAFE
    RETURN (hashint8extended(n, salt) & 9007199254740991) / 9007199254740992::float8;

-- Scores that rise with id, give or take a thousand positions.
CREATE TABLE results (id bigint PRIMARY KEY, score float8);
INSERT INTO results SELECT n, n + 1000 * noise(n, 0) FROM generate_series(1, 1000000) AS n;

-- One column for each way of being out of order.
CREATE TABLE readings (id int, taken_at timestamptz, serial_no int, sensor int);
INSERT INTO readings
SELECT n,
       -- Sorted, but for about one row in 2,000.
       timestamptz '2026-01-01 00:00+00' + interval '1 s' *
           CASE WHEN noise(n, 1) < 0.00048 THEN floor(500000 * noise(n, 2)) ELSE n END,
       -- Ten sorted batches, loaded out of order.
       (ARRAY[6, 1, 8, 3, 9, 0, 4, 7, 2, 5])[n / 50000 + 1] * 50000 + n % 50000,
       floor(1000 * noise(n, 3))
FROM generate_series(0, 499999) AS n;
CREATE INDEX readings_taken_at ON readings USING brin (taken_at) WITH (pages_per_range = 32);
CREATE INDEX readings_sensor ON readings (sensor);

-- The index was built early, and nothing has summarized the rows that came since.
CREATE TABLE orders (id int PRIMARY KEY, placed_at timestamptz, note text)
    WITH (autovacuum_enabled = off);
CREATE INDEX orders_placed_at ON orders USING brin (placed_at) WITH (pages_per_range = 32);
INSERT INTO orders
SELECT n, timestamptz '2026-01-01 00:00+00' + interval '10 s' * n, repeat('.', 200)
FROM generate_series(1, 200000) AS n;

-- A queue. The jobs of a batch lie together, and the planner does not know it.
CREATE TABLE jobs (id int PRIMARY KEY, batch int, payload text);
INSERT INTO jobs SELECT n, n / 4000, repeat('.', 100) FROM generate_series(1, 400000) AS n;
CREATE INDEX jobs_batch ON jobs (batch);

-- A sample as large as the table makes pg_stats the same every time.
SET default_statistics_target = 10000;
VACUUM ANALYZE results, readings, jobs;
ANALYZE orders;
RESET default_statistics_target;
