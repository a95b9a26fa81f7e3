# Queries for prometheus-postgres-exporter: pass this file as --extend.query-path.
# They read what history.sql has stored, so a scrape measures nothing. See docs/dashboards.md.

inversions_snapshot:
  query: |
    SELECT coalesce(extract(epoch FROM now() - max(taken_at))::float8, 'Infinity') AS age_seconds,
           (SELECT count(*) FROM sortedness_latest WHERE finding <> 'not_measured') AS findings,
           (SELECT count(DISTINCT relation) FROM sortedness_latest
            WHERE finding = 'not_measured') AS not_measured,
           (SELECT count(*) FROM sortedness_alerts) AS alerts
    FROM sortedness_snapshots
  metrics:
    - age_seconds: {usage: GAUGE, description: "Age of the latest snapshot, or +Inf if there is none"}
    - findings: {usage: GAUGE, description: "Findings in the latest snapshot"}
    - not_measured: {usage: GAUGE, description: "Tables that it could not measure in full"}
    - alerts: {usage: GAUGE, description: "BRIN index keys that have decayed"}

inversions_finding:
  query: |
    SELECT relation, coalesce(index, '') AS index, coalesce(column_name, '') AS column_name,
           finding, max(pages) AS pages
    FROM sortedness_latest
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
    FROM sortedness_history
    WHERE taken_at = (SELECT max(taken_at) FROM sortedness_snapshots)
      AND EXISTS (SELECT FROM pg_index WHERE indexrelid = index_id)
  metrics:
    - relation: {usage: LABEL}
    - index: {usage: LABEL}
    - column_name: {usage: LABEL}
    - key_number: {usage: LABEL}
    - read_fraction: {usage: GAUGE, description: "Share of the table that a look-up reads"}
    - read_error: {usage: GAUGE, description: "Half-width of that share's 95% interval"}
    - rebuilt_read_fraction: {usage: GAUGE, description: "The share after a REINDEX"}
    - unsummarized_fraction: {usage: GAUGE, description: "Share of the table without a summary"}
