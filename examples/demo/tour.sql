-- What "make demo" shows, on the tables of data.sql.
\set slow 'SELECT * FROM jobs WHERE batch = 95 ORDER BY id LIMIT 20'

\echo '\nThis query wants 20 rows. "Buffers" counts the pages that it reads for them:\n'
\set ECHO queries
EXPLAIN (ANALYZE, BUFFERS, COSTS OFF, TIMING OFF) :slow;
\set ECHO none

\echo 'Why so many?\n'
\set ECHO queries
SELECT * FROM query_locality(:'slow') \gx
\set ECHO none

\echo 'What cures it?\n'
\set ECHO queries
SELECT * FROM query_advice(ARRAY[:'slow']) \gx
\set ECHO none

\echo 'Take only the first step, which builds no index, and run the query again:\n'
\set ECHO queries
SELECT locality_analyze('jobs');
EXPLAIN (ANALYZE, BUFFERS, COSTS OFF, TIMING OFF) :slow;
\set ECHO none

\echo 'With no query to go by: what is wrong with the physical order of this database?\n'
\set ECHO queries
SELECT * FROM sortedness_report() \gx
\set ECHO none

\echo 'The correlation of taken_at is 1.000. A few outliers spoil it for BRIN all the same:\n'
\set ECHO queries
SELECT sortedness_plot('readings', 'taken_at', 48, 8);
\set ECHO none

\echo 'How out of order are a million scores?\n'
\set ECHO queries
SELECT inversion_count(score ORDER BY id) FROM results;
\set ECHO none

\echo 'Late events (examples/late_events.sql):\n'
\ir ../late_events.sql
\echo 'How stable a ranking is (examples/ranking_stability.sql):\n'
\ir ../ranking_stability.sql
