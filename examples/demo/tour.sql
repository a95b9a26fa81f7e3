-- What "make demo" shows, on the tables of data.sql.
\echo '\nHow out of order are a million scores?\n'
\set ECHO queries
SELECT inversion_count(score ORDER BY id) FROM results;
\set ECHO none

\echo 'The planner finds taken_at perfectly correlated. A few outliers spoil it for BRIN all the same:\n'
\set ECHO queries
SELECT sortedness_plot('readings', 'taken_at', 48, 8);
\set ECHO none

\echo 'BRIN indexes that have decayed (examples/brin_decay.sql):\n'
\x on
\ir ../brin_decay.sql
\x off
\echo 'Columns that would suit BRIN (examples/brin_candidates.sql):\n'
\ir ../brin_candidates.sql
\echo 'What most needs reclustering (examples/recluster_candidates.sql):\n'
\ir ../recluster_candidates.sql
\echo 'Late events per source and hour (examples/late_events.sql):\n'
\ir ../late_events.sql
\echo 'How stable a ranking is (examples/ranking_stability.sql):\n'
\ir ../ranking_stability.sql
