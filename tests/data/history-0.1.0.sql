-- A history of the physical order of every column that has a BRIN index, and an alert on it.
--
-- Take a snapshot each night, with pg_cron:
--     SELECT cron.schedule('sortedness', '0 3 * * *', 'CALL snapshot_sortedness()');
-- or from a crontab:
--     0 3 * * * psql -d mydb -c 'CALL snapshot_sortedness()'

CREATE TABLE IF NOT EXISTS sortedness_history (
    taken_at timestamptz NOT NULL,
    relation text NOT NULL,
    column_name text NOT NULL,
    score float8,
    brin_read_fraction float8,
    brin_read_error float8,
    advice text,
    PRIMARY KEY (relation, column_name, taken_at)
);

CREATE OR REPLACE PROCEDURE snapshot_sortedness()
BEGIN ATOMIC
    INSERT INTO sortedness_history
    SELECT statement_timestamp(), b.name, s.column_name,
           s.score, s.brin_read_fraction, s.brin_read_error, s.advice
    FROM (
        SELECT t.oid, format('%s.%I', t.relnamespace::regnamespace, t.relname) AS name,
               array_agg(DISTINCT a.attname::text) AS columns
        FROM pg_index AS i
        JOIN pg_class AS x ON x.oid = i.indexrelid
        JOIN pg_class AS t ON t.oid = i.indrelid
        JOIN pg_attribute AS a ON a.attrelid = t.oid AND a.attnum = ANY (i.indkey)
        WHERE x.relam = (SELECT oid FROM pg_am WHERE amname = 'brin')
          AND t.relkind IN ('r', 'm') AND t.relispopulated AND t.relpersistence = 'p'
          AND EXISTS (SELECT FROM pg_opclass WHERE oid = ANY (i.indclass) AND opcname ~ '_minmax_')
          AND has_column_privilege(t.oid, a.attnum, 'SELECT')
        GROUP BY 1, 2
    ) AS b
    JOIN LATERAL table_sortedness(b.oid, b.columns) AS s ON s.relation = b.oid;
END;

-- Columns whose latest snapshot is worse than their best of the 30 days before it, by more than
-- a tenth of the table beyond both error bars.
CREATE OR REPLACE VIEW sortedness_alerts AS
SELECT relation, column_name, taken_at, best_before, brin_read_fraction, advice
FROM (
    SELECT DISTINCT ON (relation, column_name) *,
           min(brin_read_fraction + brin_read_error) OVER (
               PARTITION BY relation, column_name ORDER BY taken_at
               RANGE interval '30 days' PRECEDING
           ) AS best_before
    FROM sortedness_history
    ORDER BY relation, column_name, taken_at DESC
) AS latest
WHERE brin_read_fraction - brin_read_error > best_before + 0.1;

CALL snapshot_sortedness();
SELECT * FROM sortedness_alerts;
