-- Stores snapshots of sortedness_report(), and of brin_health() for every BRIN index, and alerts
-- on decay. Each snapshot also refreshes the planner's stale figures. Run it with psql. It installs
-- everything or nothing, and can be run again, also over its earlier versions. See docs/dashboards.md.
\set ON_ERROR_STOP on
BEGIN;
SET LOCAL client_min_messages = warning;
SET LOCAL inversions_example.objects = '{sortedness_snapshots, sortedness_findings,
    sortedness_history, sortedness_name, snapshot_sortedness, sortedness_latest, sortedness_alerts}';
\ir safe_path.sql

CREATE TABLE IF NOT EXISTS :"home".sortedness_snapshots (taken_at timestamptz PRIMARY KEY);

CREATE TABLE IF NOT EXISTS :"home".sortedness_findings (
    taken_at timestamptz REFERENCES :"home".sortedness_snapshots ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    relation text, index text, column_name text, finding text, pages float8, advice text, ddl text,
    relation_id regclass, index_id regclass,
    PRIMARY KEY (taken_at, id)
);

-- One row for each key of each index. The table is made as 0.1.0 made it, and then widened.
CREATE TABLE IF NOT EXISTS :"home".sortedness_history (
    taken_at timestamptz NOT NULL, relation text NOT NULL, column_name text NOT NULL,
    score float8, brin_read_fraction float8, brin_read_error float8, advice text
);
ALTER TABLE :"home".sortedness_history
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
CREATE OR REPLACE FUNCTION :"home".sortedness_name(relation regclass) RETURNS text STABLE
RETURN (SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class WHERE oid = relation);

-- PL/pgSQL looks its names up when it runs. So the body gets both schemas written in, and each
-- call has arguments of its function's own types, which no function made later can match better.
SELECT format($body$
DECLARE
    taken timestamptz := clock_timestamp();
    b record;
    health json;
BEGIN
    INSERT INTO %1$I.sortedness_snapshots VALUES (taken);
    INSERT INTO %1$I.sortedness_findings
        (taken_at, relation, index, column_name, finding, pages, advice, ddl, relation_id, index_id)
    SELECT taken, %1$I.sortedness_name(r.relation), %1$I.sortedness_name(r.index), r.column_name,
           r.finding, r.pages, r.advice, r.ddl, r.relation, r.index
    FROM %2$I.sortedness_report(min_bytes, time_limit) AS r;

    FOR b IN
        SELECT indrelid, indexrelid,
               %1$I.sortedness_name(indrelid::regclass) AS relation,
               %1$I.sortedness_name(indexrelid::regclass) AS index
        FROM pg_index JOIN pg_class AS x ON x.oid = indexrelid JOIN pg_am AS am ON am.oid = x.relam
        WHERE amname = 'brin' AND NOT relispartition AND relpersistence <> 't'
        ORDER BY indexrelid
    LOOP
        BEGIN
            SELECT json_agg(h) INTO health
            FROM %2$I.brin_health(b.indexrelid::regclass, 0::float8) WITH ORDINALITY AS h;
            RAISE SQLSTATE 'UNLCK';  -- Rolling back releases the locks, and keeps the variable.
        EXCEPTION WHEN SQLSTATE 'UNLCK' THEN
            INSERT INTO %1$I.sortedness_history
                (taken_at, relation, column_name, brin_read_fraction, brin_read_error, advice, index,
                 key_number, rebuilt_read_fraction, unsummarized_fraction, ddl, relation_id, index_id)
            SELECT taken, b.relation, h.key, h.read_fraction, h.read_error, h.advice, b.index,
                   h.ordinality, h.rebuilt_read_fraction, h.unsummarized_fraction, h.ddl,
                   b.indrelid, b.indexrelid
            FROM json_to_recordset(health) AS h (
                key text, read_fraction float8, read_error float8, advice text, ordinality int,
                rebuilt_read_fraction float8, unsummarized_fraction float8, ddl text);
        WHEN OTHERS THEN
            INSERT INTO %1$I.sortedness_findings
                (taken_at, relation, index, finding, advice, relation_id, index_id)
            SELECT taken, b.relation, b.index, 'not_measured', SQLERRM, b.indrelid, b.indexrelid
            WHERE NOT EXISTS (SELECT FROM %1$I.sortedness_findings WHERE taken_at = taken
                              AND index_id = b.indexrelid AND finding = 'not_measured');
        END;
    END LOOP;

    -- A key has no figure until its ddl is run: an expression without statistics, for example.
    INSERT INTO %1$I.sortedness_findings
        (taken_at, relation, index, column_name, finding, advice, ddl, relation_id, index_id)
    SELECT taken, relation, index, column_name, 'not_measured', advice, ddl, relation_id, index_id
    FROM %1$I.sortedness_history AS h
    WHERE taken_at = taken AND brin_read_fraction IS NULL AND ddl IS NOT NULL
      AND NOT EXISTS (SELECT FROM %1$I.sortedness_findings WHERE taken_at = taken
                      AND index_id = h.index_id AND finding = 'not_measured');

    -- The view is new in 0.3.0. The refresh warns of each table that it has to skip.
    IF to_regclass(%3$L) IS NULL THEN
        RETURN;
    END IF;
    BEGIN
        PERFORM %2$I.locality_analyze(NULL::regclass);
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'could not refresh the planner''s figures: %%', SQLERRM;
    END;
    INSERT INTO %1$I.sortedness_findings (taken_at, relation, finding, advice, ddl, relation_id)
    SELECT taken, %1$I.sortedness_name(relation), 'figures_due',
           'The planner''s figures are due for a refresh, which this snapshot could not make. '
           || 'Its role needs the right to ANALYZE the table.',
           format('SELECT %%I.locality_analyze(%%L::pg_catalog.regclass)',
                  %4$L, %1$I.sortedness_name(relation)),
           relation
    FROM %2$I.locality_stats WHERE is_stale GROUP BY relation;
END $body$, :'home', :'extension', format('%I.locality_stats', :'extension'), :'extension')
    AS body \gset

CREATE OR REPLACE PROCEDURE :"home".snapshot_sortedness(min_bytes bigint, time_limit interval)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '1s' AS :'body';

SELECT format($$ CALL %I.snapshot_sortedness(pg_size_bytes('8 MB'), interval '1 minute') $$, :'home')
    AS body \gset

CREATE OR REPLACE PROCEDURE :"home".snapshot_sortedness()
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS :'body';

-- The findings of the latest snapshot, less those on what has been dropped since.
CREATE OR REPLACE VIEW :"home".sortedness_latest AS
SELECT taken_at, relation, index, column_name, finding, pages, advice, ddl
FROM :"home".sortedness_findings
WHERE taken_at = (SELECT max(taken_at) FROM :"home".sortedness_snapshots)
  AND EXISTS (SELECT FROM pg_class WHERE oid = coalesce(index_id, relation_id));

-- Index keys whose last measurement is worse than their best of the 30 days before it, by more
-- than a tenth of the table beyond both error bars. A failure to measure does not end an alert.
CREATE OR REPLACE VIEW :"home".sortedness_alerts AS
SELECT relation, column_name, taken_at, best_before, brin_read_fraction, advice, index, ddl
FROM (
    SELECT DISTINCT ON (index_id, key_number) *,
           min(brin_read_fraction + brin_read_error) OVER (
               PARTITION BY relation_id, index, key_number ORDER BY taken_at
               RANGE interval '30 days' PRECEDING
           ) AS best_before
    FROM :"home".sortedness_history
    WHERE brin_read_fraction IS NOT NULL
    ORDER BY index_id, key_number, taken_at DESC
) AS latest
WHERE brin_read_fraction - brin_read_error > best_before + 0.1
  AND EXISTS (SELECT FROM pg_index WHERE indexrelid = index_id);
COMMIT;

CALL :"home".snapshot_sortedness();
SELECT * FROM :"home".sortedness_alerts;
