-- What "make demo" shows, on the tables of data.sql.
\echo '\nWhat is wrong with the physical order of this database?\n'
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
