-- Min-max BRIN indexes that have decayed: at the index's own range size, a look-up reads over a
-- quarter of the table even at the bottom of the error bar. This measures the rows as they lie
-- now, so REINDEX would not bring an index below these figures.
SELECT b.index,
       s.column_name,
       round(s.pg_correlation::numeric, 2) AS pg_correlation,
       round(s.brin_read_fraction::numeric, 2) AS brin_read_fraction,
       s.advice
FROM (
    SELECT i.indexrelid::regclass AS index, i.indrelid, a.attname,
           coalesce((SELECT option_value::int FROM pg_options_to_table(x.reloptions)
                     WHERE option_name = 'pages_per_range'), 128) AS pages_per_range
    FROM pg_index AS i
    JOIN pg_class AS x ON x.oid = i.indexrelid
    JOIN pg_class AS t ON t.oid = i.indrelid
    CROSS JOIN unnest(i.indkey::int2[], i.indclass::oid[]) AS k (attnum, opclass)
    JOIN pg_attribute AS a ON (a.attrelid, a.attnum) = (i.indrelid, k.attnum)
    JOIN pg_opclass AS o ON o.oid = k.opclass
    WHERE x.relam = (SELECT oid FROM pg_am WHERE amname = 'brin')
      AND o.opcname LIKE '%\_minmax\_ops'
      AND t.relkind IN ('r', 'm') AND t.relispopulated AND t.relpersistence = 'p'
      AND has_column_privilege(t.oid, a.attnum, 'SELECT')
      AND pg_relation_size(t.oid) >= pg_size_bytes('8 MB')
    OFFSET 0  -- filter first, then measure
) AS b
JOIN LATERAL table_sortedness(b.indrelid, ARRAY[b.attname::text], false, b.pages_per_range) AS s
    ON s.relation = b.indrelid
WHERE s.brin_read_fraction - s.brin_read_error > 0.25
ORDER BY s.brin_read_fraction DESC, b.index::text;
