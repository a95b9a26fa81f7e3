-- Columns that have no BRIN index and would be served well by one: even at the top of its error
-- bar, a look-up reads at most a quarter of the table. Large tables are only sampled.
SELECT s.relation,
       s.column_name,
       round(s.pg_correlation::numeric, 2) AS pg_correlation,
       round(s.brin_read_fraction::numeric, 2) AS brin_read_fraction,
       s.advice
FROM (
    SELECT t.oid
    FROM pg_stat_user_tables AS u
    JOIN pg_class AS t ON t.oid = u.relid
    WHERE t.relam = (SELECT oid FROM pg_am WHERE amname = 'heap')
      AND t.relkind IN ('r', 'm') AND t.relispopulated AND t.relpersistence = 'p'
      AND has_any_column_privilege(t.oid, 'SELECT')
      AND pg_relation_size(t.oid) >= pg_size_bytes('8 MB')
    OFFSET 0  -- filter first, then measure
) AS t
JOIN LATERAL table_sortedness(t.oid) AS s ON s.relation = t.oid
WHERE s.brin_read_fraction + s.brin_read_error <= 0.25
  AND NOT EXISTS (
      SELECT
      FROM pg_index AS i
      JOIN pg_class AS x ON x.oid = i.indexrelid
      JOIN pg_attribute AS a ON a.attrelid = i.indrelid AND a.attnum = ANY (i.indkey)
      WHERE i.indrelid = t.oid AND a.attname = s.column_name
        AND x.relam = (SELECT oid FROM pg_am WHERE amname = 'brin')
  )
ORDER BY pg_relation_size(t.oid) DESC, s.relation::text, s.column_name;
