-- What "make demo-flights" shows: the 336,776 flights that left New York in 2013.
SELECT inversion_count(month * 100 + day ORDER BY id) AS dates,
       inversion_count(time_hour ORDER BY id) AS hours,
       inversion_count(dep_delay ORDER BY id) AS delays
FROM flights;

SELECT kendall_tau(dep_delay, arr_delay) FROM flights;

-- The dates look almost random to a correlation, yet they are two sorted runs.
SELECT (s).score, (s).runs, (s).misplaced_rows, (s).max_displacement
FROM (SELECT sortedness(month * 100 + day, id) AS s FROM flights) AS dates;

SELECT sortedness_plot('flights', 'time_hour');

SELECT pg_correlation, advice FROM table_sortedness('flights', '{time_hour}');
