CREATE TABLE events (id int, shuffled int);
INSERT INTO events SELECT g, g * 7919 % 10007 FROM generate_series(1, 10000) g;
CREATE INDEX events_id ON events (id);

SELECT column_name, rows_read, round(score::numeric, 1) AS score, split_part(advice, ':', 1) AS advice
FROM table_sortedness('events', pages_per_range => 1);
SELECT row_count, ratio FROM index_clustering('events_id');
SELECT * FROM sortedness_plot('events', 'id', 16, 4) LIMIT 5;

ANALYZE events;
CREATE INDEX events_shuffled ON events USING brin (shuffled) WITH (pages_per_range = 8);
SELECT column_name, opclass, ddl IS NULL AS no_ddl FROM brin_advice('events', '{id}');
SELECT key, round(read_fraction) AS reads FROM brin_health('events_shuffled');
SELECT scan_rows, round(heap_pages / ideal_pages) AS excess FROM index_locality('events_id');
SELECT index, finding FROM sortedness_report(0) WHERE relation = 'events'::regclass;

SELECT relation, index, rows_returned, finding FROM query_locality('SELECT * FROM events WHERE id = 7');
SELECT step, ddl FROM query_advice(ARRAY['SELECT * FROM events WHERE id = 7']);

-- It warns unless the server preloads the library, and the suite has to pass either way.
SET client_min_messages = error;
SELECT locality_analyze('events');
RESET client_min_messages;
SELECT index, is_stale FROM locality_stats WHERE relation = 'events'::regclass ORDER BY index;
SELECT locality_forget('events');
SELECT count(*) FROM locality_stats WHERE relation = 'events'::regclass;

DROP TABLE events;
