CREATE TABLE quotes (at int, bid int, ask int);
INSERT INTO quotes VALUES (3, NULL, 11), (1, 10, 12), (4, 8, 9), (2, 13, 14);

SELECT inversion_count(ask ORDER BY at), inversion_count(ask, at) FROM quotes;
SELECT round(inversion_ratio(ask ORDER BY at)::numeric, 3), round(inversion_ratio(ask, at)::numeric, 3) FROM quotes;
SELECT approx_inversion_count(ask ORDER BY at), approx_inversion_count(ask, 0.1, 0.1 ORDER BY at) FROM quotes;
SELECT approx_inversion_count(ask, at), approx_inversion_count(ask, at, 0.1, 0.1) FROM quotes;
SELECT dominance_count(bid, ask ORDER BY at) FROM quotes;
SELECT approx_dominance_count(bid, ask ORDER BY at), approx_dominance_count(bid, ask, 0.1, 0.1 ORDER BY at) FROM quotes;
SELECT round(kendall_tau(at, ask)::numeric, 3), (kendall_test(at, ask)).discordant FROM quotes;
SELECT (sortedness(ask ORDER BY at)).runs, (sortedness(ask, at)).late_rows FROM quotes;
SELECT at, inversion_count(ask) OVER (ORDER BY at ROWS 2 PRECEDING) FROM quotes;

-- Past work_mem. A descending list of n has n(n-1)/2 inversions.
SET work_mem = '64kB';
SELECT inversion_count(-g) FROM generate_series(1, 100000) g;

DROP TABLE quotes;

SELECT (t).s, round((t).slope::numeric, 4) AS slope, (t).slope_high, auc, round(rho::numeric, 4) AS rho
FROM (
    SELECT trend_test(v, at) AS t, roc_auc(at > 4, v) AS auc, spearman_rho(at, v) AS rho
    FROM unnest('{3,0,1,1,2,5,6,5}'::int[]) WITH ORDINALITY AS u (v, at)
) AS statistics;

SELECT (inversion_bounds(inversion_sketch_merge(part))).*
FROM (
    SELECT inversion_sketch_agg(v, at) AS part
    FROM unnest('{3,0,1,1,2,5,6,5}'::int[]) WITH ORDINALITY AS u (v, at) GROUP BY at / 3
) AS parts;
