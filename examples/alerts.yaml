# Alerting rules for the metrics of prometheus.yaml: list this file under rule_files in Prometheus's
# configuration. See docs/dashboards.md.

groups:
  - name: inversions
    rules:
      # This is silent while any exporter answers. If you have several, copy it for each, as
      # absent(inversions_snapshot_age_seconds{instance="db1:9187"}).
      - alert: InversionsMetricsAbsent
        expr: absent(inversions_snapshot_age_seconds)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The exporter is down, cannot connect, or may not read the snapshots.

      # For a nightly snapshot. The age is +Inf if there is none.
      - alert: InversionsSnapshotOld
        expr: inversions_snapshot_age_seconds > 26 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no snapshot of the last 26 hours. Check the job that takes them."

      - alert: InversionsTablesNotMeasured
        expr: inversions_snapshot_not_measured > 0
        labels: {severity: warning}
        annotations:
          summary: "Tables not measured on {{ $labels.instance }}: {{ $value }}. The view sortedness_latest says why."

      - alert: InversionsFiguresDue
        expr: inversions_snapshot_figures_due > 0
        labels: {severity: warning}
        annotations:
          summary: "Tables with stale planner figures on {{ $labels.instance }}: {{ $value }}. The view sortedness_latest has the cure."

      - alert: InversionsBrinDecayed
        expr: inversions_snapshot_alerts > 0
        labels: {severity: warning}
        annotations:
          summary: "Decayed BRIN index keys on {{ $labels.instance }}: {{ $value }}. The view sortedness_alerts has the cure."
