-- What most needs reclustering: the B-tree indexes of this database, by how many heap page
-- changes CLUSTER would save a full scan in index order. A table can be clustered on only one
-- index, so weigh each row by its scans. This reads every listed table, so run it off-peak.
SELECT c.relation,
       c.index,
       i.indisclustered AS last_clustered_on,
       s.idx_scan AS scans,
       c.page_switches - c.ideal_page_switches AS avoidable_page_switches,
       round(c.ratio::numeric, 1) AS ratio
FROM (
    SELECT i.indexrelid, i.indisclustered
    FROM pg_index AS i
    JOIN pg_class AS x ON x.oid = i.indexrelid
    JOIN pg_class AS t ON t.oid = i.indrelid
    WHERE x.relam = (SELECT oid FROM pg_am WHERE amname = 'btree')
      AND t.relam = (SELECT oid FROM pg_am WHERE amname = 'heap')
      AND t.relkind IN ('r', 'm') AND t.relispopulated AND t.relpersistence = 'p'
      AND i.indisvalid AND i.indpred IS NULL  -- CLUSTER takes no partial index
      AND has_table_privilege(t.oid, 'SELECT')
      AND pg_relation_size(t.oid) >= pg_size_bytes('1 MB')
    OFFSET 0  -- filter first, then measure
) AS i
JOIN pg_stat_user_indexes AS s USING (indexrelid)
CROSS JOIN LATERAL index_clustering(s.indexrelid) AS c
WHERE c.ratio > 2
ORDER BY avoidable_page_switches DESC, c.index::text
LIMIT 20;
