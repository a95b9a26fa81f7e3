# Queries for prometheus-postgres-exporter: pass this file as --extend.query-path.
# They read what history.sql has stored, so a scrape measures nothing. See docs/dashboards.md.
# Every name has its schema, so that no other role's object can stand in for it. If history.sql was
# not installed in public, change that name here.

inversions_snapshot:
  query: |
    SELECT coalesce(extract(epoch FROM pg_catalog.now() OPERATOR(pg_catalog.-) pg_catalog.max(taken_at))::pg_catalog.float8,
                    'Infinity') AS age_seconds,
           (SELECT pg_catalog.count(*) FROM public.sortedness_latest
            WHERE finding OPERATOR(pg_catalog.<>) ALL ('{not_measured,figures_due}')) AS findings,
           (SELECT pg_catalog.count(DISTINCT relation) FROM public.sortedness_latest
            WHERE finding OPERATOR(pg_catalog.=) 'not_measured') AS not_measured,
           (SELECT pg_catalog.count(*) FROM public.sortedness_latest
            WHERE finding OPERATOR(pg_catalog.=) 'figures_due') AS figures_due,
           (SELECT pg_catalog.count(*) FROM public.sortedness_alerts) AS alerts
    FROM public.sortedness_snapshots
  metrics:
    - age_seconds: {usage: GAUGE, description: "Age of the latest snapshot, or +Inf if there is none"}
    - findings: {usage: GAUGE, description: "Findings in the latest snapshot"}
    - not_measured: {usage: GAUGE, description: "Tables that it could not measure in full"}
    - figures_due: {usage: GAUGE, description: "Tables whose planner figures it could not refresh"}
    - alerts: {usage: GAUGE, description: "BRIN index keys that have decayed"}

inversions_finding:
  query: |
    SELECT relation, coalesce(index, '') AS index, coalesce(column_name, '') AS column_name,
           finding, pg_catalog.max(pages) AS pages
    FROM public.sortedness_latest
    GROUP BY 1, 2, 3, 4
  metrics:
    - relation: {usage: LABEL}
    - index: {usage: LABEL}
    - column_name: {usage: LABEL}
    - finding: {usage: LABEL}
    - pages: {usage: GAUGE, description: "Pages that the finding costs a typical query"}

inversions_brin:
  query: |
    SELECT relation, index, column_name, key_number, brin_read_fraction AS read_fraction,
           brin_read_error AS read_error, rebuilt_read_fraction, unsummarized_fraction
    FROM public.sortedness_history
    WHERE taken_at OPERATOR(pg_catalog.=)
          (SELECT pg_catalog.max(taken_at) FROM public.sortedness_snapshots)
      AND EXISTS (SELECT FROM pg_catalog.pg_index
                  WHERE indexrelid OPERATOR(pg_catalog.=) index_id::pg_catalog.oid)
  metrics:
    - relation: {usage: LABEL}
    - index: {usage: LABEL}
    - column_name: {usage: LABEL}
    - key_number: {usage: LABEL}
    - read_fraction: {usage: GAUGE, description: "Share of the table that a look-up reads"}
    - read_error: {usage: GAUGE, description: "Half-width of that share's 95% interval"}
    - rebuilt_read_fraction: {usage: GAUGE, description: "The share after a REINDEX"}
    - unsummarized_fraction: {usage: GAUGE, description: "Share of the table without a summary"}
