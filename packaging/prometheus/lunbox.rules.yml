# Alerting rules for ctl/metrics. docs/alerts.md explains them.
groups:
  - name: lunbox
    rules:
      # The array has judged these already, so each of its alerts becomes one here.
      - alert: LunboxFaulted
        expr: lunbox_alert{severity="faulted"}
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.alert }}: {{ $labels.kind }} {{ $labels.name }}'
      - alert: LunboxDegraded
        expr: lunbox_alert{severity="degraded"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.alert }}: {{ $labels.kind }} {{ $labels.name }}'
      - alert: LunboxNeedsAttention
        expr: lunbox_alert{severity="warning"}
        for: 15m
        labels:
          severity: info
        annotations:
          summary: '{{ $labels.alert }}: {{ $labels.kind }} {{ $labels.name }}'

      - alert: LunboxLunOffline
        expr: lunbox_lun_state{state="offline"} * ignoring(state, type, group, pool) group_left(group, pool) lunbox_lun_info == 1
        labels:
          severity: critical
        annotations:
          summary: 'LUN {{ $labels.lun }} in {{ $labels.group }}{{ $labels.pool }} is offline'
      - alert: LunboxRequestsFailing
        expr: increase(lunbox_lun_failed_requests_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: 'Requests to LUN {{ $labels.lun }} are failing'
      - alert: LunboxRebuildStuck
        expr: lunbox_group_state{state="rebuilding"} == 1 and ignoring(state) changes(lunbox_group_progress_ratio[1h]) == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: 'The rebuild of group {{ $labels.group }} has not advanced for an hour'
      - alert: LunboxMetricsMissing
        expr: absent(lunbox_array_health)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: 'No array has reported its metrics for five minutes'
