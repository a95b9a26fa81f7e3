-- How stable a ranking is from each run to the next: 1 if no two items changed places, 0 if the
-- new order has nothing to do with the old.
--
-- Run it with psql. To read your own table, select from it, with its schema, in the first query of
-- the WITH clause.
\set ON_ERROR_STOP on
BEGIN;
\ir safe_path.sql

WITH rankings AS (
    SELECT run, item, item + (item * 7919 % 101) * 3 ^ run / 30 AS score
    FROM generate_series(1, 5) AS run, generate_series(1, 500) AS item
), runs AS (
    SELECT run, lag(run) OVER (ORDER BY run) AS previous FROM rankings GROUP BY run
)
SELECT run, (k).n AS items, (k).discordant AS swapped_pairs, round((k).tau_b::numeric, 3) AS stability
FROM (
    SELECT runs.run, :"extension".kendall_test(old.score, new.score) AS k
    FROM runs
    JOIN rankings AS new ON new.run = runs.run
    JOIN rankings AS old ON old.run = runs.previous AND old.item = new.item
    GROUP BY runs.run
) AS compared
ORDER BY run;
COMMIT;
