CREATE TABLE events (id int, shuffled int);
INSERT INTO events SELECT g, g * 7919 % 10007 FROM generate_series(1, 10000) g;
CREATE INDEX events_id ON events (id);

SELECT column_name, rows_read, round(score::numeric, 1) AS score, split_part(advice, ':', 1) AS advice
FROM table_sortedness('events', pages_per_range => 1);
SELECT row_count, ratio FROM index_clustering('events_id');
SELECT * FROM sortedness_plot('events', 'id', 16, 4) LIMIT 5;

DROP TABLE events;
