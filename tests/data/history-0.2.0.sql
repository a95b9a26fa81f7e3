-- Stores snapshots of sortedness_report(), and of brin_health() for every BRIN index, and alerts
-- on decay. It can be run again, also over its 0.1.0 version. See docs/dashboards.md.
BEGIN;
SET LOCAL client_min_messages = warning;

CREATE TABLE IF NOT EXISTS sortedness_snapshots (taken_at timestamptz PRIMARY KEY);

CREATE TABLE IF NOT EXISTS sortedness_findings (
    taken_at timestamptz REFERENCES sortedness_snapshots ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    relation text, index text, column_name text, finding text, pages float8, advice text, ddl text,
    relation_id regclass, index_id regclass,
    PRIMARY KEY (taken_at, id)
);

-- One row for each key of each index. The table is made as 0.1.0 made it, and then widened.
CREATE TABLE IF NOT EXISTS sortedness_history (
    taken_at timestamptz NOT NULL, relation text NOT NULL, column_name text NOT NULL,
    score float8, brin_read_fraction float8, brin_read_error float8, advice text
);
ALTER TABLE sortedness_history
    ADD IF NOT EXISTS index text NOT NULL DEFAULT '',
    ADD IF NOT EXISTS key_number int NOT NULL DEFAULT 0,
    ADD IF NOT EXISTS rebuilt_read_fraction float8,
    ADD IF NOT EXISTS unsummarized_fraction float8,
    ADD IF NOT EXISTS ddl text,
    ADD IF NOT EXISTS relation_id regclass,
    ADD IF NOT EXISTS index_id regclass,
    DROP CONSTRAINT IF EXISTS sortedness_history_pkey,
    ADD PRIMARY KEY (taken_at, relation, column_name, index, key_number);

-- With its schema, whatever the search path. NULL once it is dropped.
CREATE OR REPLACE FUNCTION sortedness_name(relation regclass) RETURNS text STABLE
RETURN (SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class WHERE oid = relation);

CREATE OR REPLACE PROCEDURE snapshot_sortedness(min_bytes bigint, time_limit interval)
LANGUAGE plpgsql SET search_path FROM CURRENT SET lock_timeout = '1s' AS $$
DECLARE
    taken timestamptz := clock_timestamp();
    b record;
    health json;
BEGIN
    INSERT INTO sortedness_snapshots VALUES (taken);
    INSERT INTO sortedness_findings
        (taken_at, relation, index, column_name, finding, pages, advice, ddl, relation_id, index_id)
    SELECT taken, sortedness_name(r.relation), sortedness_name(r.index), r.column_name,
           r.finding, r.pages, r.advice, r.ddl, r.relation, r.index
    FROM sortedness_report(min_bytes, time_limit) AS r;

    FOR b IN
        SELECT indrelid, indexrelid,
               sortedness_name(indrelid) AS relation, sortedness_name(indexrelid) AS index
        FROM pg_index JOIN pg_class AS x ON x.oid = indexrelid JOIN pg_am AS am ON am.oid = x.relam
        WHERE amname = 'brin' AND NOT relispartition AND relpersistence <> 't'
        ORDER BY indexrelid
    LOOP
        BEGIN
            SELECT json_agg(h) INTO health FROM brin_health(b.indexrelid) WITH ORDINALITY AS h;
            RAISE SQLSTATE 'UNLCK';  -- Rolling back releases the locks, and keeps the variable.
        EXCEPTION WHEN SQLSTATE 'UNLCK' THEN
            INSERT INTO sortedness_history
                (taken_at, relation, column_name, brin_read_fraction, brin_read_error, advice, index,
                 key_number, rebuilt_read_fraction, unsummarized_fraction, ddl, relation_id, index_id)
            SELECT taken, b.relation, h.key, h.read_fraction, h.read_error, h.advice, b.index,
                   h.ordinality, h.rebuilt_read_fraction, h.unsummarized_fraction, h.ddl,
                   b.indrelid, b.indexrelid
            FROM json_to_recordset(health) AS h (
                key text, read_fraction float8, read_error float8, advice text, ordinality int,
                rebuilt_read_fraction float8, unsummarized_fraction float8, ddl text);
        WHEN OTHERS THEN
            INSERT INTO sortedness_findings
                (taken_at, relation, index, finding, advice, relation_id, index_id)
            SELECT taken, b.relation, b.index, 'not_measured', SQLERRM, b.indrelid, b.indexrelid
            WHERE NOT EXISTS (SELECT FROM sortedness_findings WHERE taken_at = taken
                              AND index_id = b.indexrelid AND finding = 'not_measured');
        END;
    END LOOP;

    -- A key has no figure until its ddl is run: an expression without statistics, for example.
    INSERT INTO sortedness_findings
        (taken_at, relation, index, column_name, finding, advice, ddl, relation_id, index_id)
    SELECT taken, relation, index, column_name, 'not_measured', advice, ddl, relation_id, index_id
    FROM sortedness_history AS h
    WHERE taken_at = taken AND brin_read_fraction IS NULL AND ddl IS NOT NULL
      AND NOT EXISTS (SELECT FROM sortedness_findings WHERE taken_at = taken
                      AND index_id = h.index_id AND finding = 'not_measured');
END $$;

CREATE OR REPLACE PROCEDURE snapshot_sortedness()
LANGUAGE sql SET search_path FROM CURRENT
AS $$ CALL snapshot_sortedness(pg_size_bytes('8 MB'), '1 minute') $$;

-- The findings of the latest snapshot, less those on what has been dropped since.
CREATE OR REPLACE VIEW sortedness_latest AS
SELECT taken_at, relation, index, column_name, finding, pages, advice, ddl
FROM sortedness_findings
WHERE taken_at = (SELECT max(taken_at) FROM sortedness_snapshots)
  AND EXISTS (SELECT FROM pg_class WHERE oid = coalesce(index_id, relation_id));

-- Index keys whose last measurement is worse than their best of the 30 days before it, by more
-- than a tenth of the table beyond both error bars. A failure to measure does not end an alert.
CREATE OR REPLACE VIEW sortedness_alerts AS
SELECT relation, column_name, taken_at, best_before, brin_read_fraction, advice, index, ddl
FROM (
    SELECT DISTINCT ON (index_id, key_number) *,
           min(brin_read_fraction + brin_read_error) OVER (
               PARTITION BY relation_id, index, key_number ORDER BY taken_at
               RANGE interval '30 days' PRECEDING
           ) AS best_before
    FROM sortedness_history
    WHERE brin_read_fraction IS NOT NULL
    ORDER BY index_id, key_number, taken_at DESC
) AS latest
WHERE brin_read_fraction - brin_read_error > best_before + 0.1
  AND EXISTS (SELECT FROM pg_index WHERE indexrelid = index_id);
COMMIT;

CALL snapshot_sortedness();
SELECT * FROM sortedness_alerts;
