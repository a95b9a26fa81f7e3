# For "promtool test rules": each alert of examples/alerts.yaml is silent, fires, and ends.
rule_files: [../../examples/alerts.yaml]

tests:
  - name: one failed scrape is no alarm, but a quarter of an hour of them is
    interval: 1m
    input_series:
      - {series: 'inversions_snapshot_age_seconds{instance="db"}', values: 1x4 stale 1x4 stale _x19 1}
    alert_rule_test:
      - {alertname: InversionsMetricsAbsent, eval_time: 4m}
      - {alertname: InversionsMetricsAbsent, eval_time: 5m}
      - {alertname: InversionsMetricsAbsent, eval_time: 25m}
      - alertname: InversionsMetricsAbsent
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The exporter is down, cannot connect, or may not read the snapshots.
      - {alertname: InversionsMetricsAbsent, eval_time: 32m}

  - name: a snapshot is old after 26 hours, and when there is none
    interval: 1m
    input_series:
      - {series: 'inversions_snapshot_age_seconds{instance="db"}', values: 93600 93601 0 Inf}
    alert_rule_test:
      - {alertname: InversionsSnapshotOld, eval_time: 0m}
      - alertname: InversionsSnapshotOld
        eval_time: 1m
        exp_alerts: &old
          - exp_labels: {severity: warning, instance: db}
            exp_annotations:
              summary: db has no snapshot of the last 26 hours. Check the job that takes them.
      - {alertname: InversionsSnapshotOld, eval_time: 2m}
      - {alertname: InversionsSnapshotOld, eval_time: 3m, exp_alerts: *old}

  - name: each count alerts for its own server
    interval: 1m
    input_series:
      - {series: 'inversions_snapshot_not_measured{instance="db"}', values: 0 1 0 0}
      - {series: 'inversions_snapshot_alerts{instance="db"}', values: 0 0 1 0}
      - {series: 'inversions_snapshot_figures_due{instance="db"}', values: 0 2 0 0}
      - {series: 'inversions_snapshot_not_measured{instance="healthy"}', values: 0x3}
      - {series: 'inversions_snapshot_alerts{instance="healthy"}', values: 0x3}
    alert_rule_test:
      - {alertname: InversionsTablesNotMeasured, eval_time: 0m}
      - alertname: InversionsTablesNotMeasured
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: db}
            exp_annotations:
              summary: "Tables not measured on db: 1. The view sortedness_latest says why."
      - {alertname: InversionsTablesNotMeasured, eval_time: 2m}
      - {alertname: InversionsFiguresDue, eval_time: 0m}
      - alertname: InversionsFiguresDue
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: db}
            exp_annotations:
              summary: "Tables with stale planner figures on db: 2. The view sortedness_latest has the cure."
      - {alertname: InversionsFiguresDue, eval_time: 2m}
      - {alertname: InversionsBrinDecayed, eval_time: 1m}
      - alertname: InversionsBrinDecayed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: db}
            exp_annotations:
              summary: "Decayed BRIN index keys on db: 1. The view sortedness_alerts has the cure."
      - {alertname: InversionsBrinDecayed, eval_time: 3m}
