# For `promtool test rules`.
rule_files: [../../packaging/prometheus/lunbox.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'lunbox_alert{alert="group-faulted",severity="faulted",kind="group",name="rg0"}', values: 1 1 stale}
      - {series: 'lunbox_alert{alert="drive-slow",severity="degraded",kind="drive",name="0_0_5"}', values: 1+0x20}
      - {series: 'lunbox_alert{alert="spares-short",severity="warning",kind="spares",name="sas-1G"}', values: 1+0x20}
      - {series: 'lunbox_array_health{health="ok"}', values: 0+0x20}
      - {series: 'lunbox_lun_state{lun="a",state="offline"}', values: 1+0x20}
      - {series: 'lunbox_lun_state{lun="b",state="offline"}', values: 0+0x20}
      - {series: 'lunbox_lun_info{lun="a",type="classic",group="rg0"}', values: 1+0x20}
      - {series: 'lunbox_lun_info{lun="b",type="thin",pool="pool0"}', values: 1+0x20}
      - {series: 'lunbox_lun_failed_requests_total{lun="a"}', values: 0 0 3+0x18}
      - {series: 'lunbox_group_state{group="held",state="rebuilding"}', values: 1+0x70}
      - {series: 'lunbox_group_state{group="moving",state="rebuilding"}', values: 1+0x70}
      - {series: 'lunbox_group_progress_ratio{group="held"}', values: 0.3+0x70}
      - {series: 'lunbox_group_progress_ratio{group="moving"}', values: 0+0.01x70}
    alert_rule_test:
      - alertname: LunboxFaulted
        eval_time: 0m
        exp_alerts:
          - exp_labels: {alert: group-faulted, severity: critical, kind: group, name: rg0}
            exp_annotations: {summary: 'group-faulted: group rg0'}
      - {alertname: LunboxFaulted, eval_time: 2m}
      - {alertname: LunboxDegraded, eval_time: 0m}
      - alertname: LunboxDegraded
        eval_time: 1m
        exp_alerts:
          - exp_labels: {alert: drive-slow, severity: warning, kind: drive, name: '0_0_5'}
            exp_annotations: {summary: 'drive-slow: drive 0_0_5'}
      - {alertname: LunboxNeedsAttention, eval_time: 14m}
      - alertname: LunboxNeedsAttention
        eval_time: 15m
        exp_alerts:
          - exp_labels: {alert: spares-short, severity: info, kind: spares, name: sas-1G}
            exp_annotations: {summary: 'spares-short: spares sas-1G'}
      - alertname: LunboxLunOffline
        eval_time: 1m
        exp_alerts:
          - exp_labels: {lun: a, state: offline, group: rg0, severity: critical}
            exp_annotations: {summary: LUN a in rg0 is offline}
      - alertname: LunboxRequestsFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {lun: a, severity: warning}
            exp_annotations: {summary: Requests to LUN a are failing}
      - {alertname: LunboxRequestsFailing, eval_time: 10m}
      - alertname: LunboxRebuildStuck
        eval_time: 65m
        exp_alerts:
          - exp_labels: {group: held, state: rebuilding, severity: warning}
            exp_annotations: {summary: The rebuild of group held has not advanced for an hour}
      - {alertname: LunboxMetricsMissing, eval_time: 20m}
      - alertname: LunboxMetricsMissing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No array has reported its metrics for five minutes}
