# For `promtool test rules`. In each case the instance "bad" must alert, and "good" must not.
rule_files: [../deploy/prometheus/alerts.yml]

tests:
  - name: a gateway that is gone, but not one that restarts, nor another job
    interval: 1m
    input_series:
      - { series: 'up{job="edgehost", instance="bad"}', values: 1 0x10 }
      - { series: 'up{job="edgehost", instance="good"}', values: 1 1 1 0 0 1x6 }
      - { series: 'up{job="node", instance="good"}', values: 0x11 }
    alert_rule_test:
      - eval_time: 4m
        alertname: EdgehostGone
        exp_alerts:
          - exp_labels: { severity: critical, job: edgehost, instance: bad }
            exp_annotations: { summary: "bad does not answer, or refuses the token" }

  - name: a gateway that refuses events, until it takes them again
    interval: 1m
    input_series:
      - { series: 'edgehost_ready{instance="bad"}', values: 0x4 1x5 }
      - { series: 'edgehost_ready{instance="good"}', values: 1 1 1 1 0 1x5 }
    alert_rule_test:
      - eval_time: 4m
        alertname: EdgehostNotReady
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: "bad refuses new events; `edgehost status` says why" }
      - { eval_time: 5m, alertname: EdgehostNotReady, exp_alerts: [] }

  - name: a part that stays down, but not one that fails now and then
    interval: 1m
    input_series:
      - { series: 'edgehost_part_up{instance="bad", part="lake"}', values: 0x10 }
      - { series: 'edgehost_part_up{instance="good", part="lake"}', values: 0 0 0 1 0 0 0 1 0 0 0 }
    alert_rule_test:
      - eval_time: 10m
        alertname: EdgehostPartDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, part: lake }
            exp_annotations: { summary: "lake of bad is down; `edgehost status` says why" }

  - name: refused rows that stay on disk, but not those that the operator has dealt with
    interval: 1m
    input_series:
      - { series: 'edgehost_sink_kept_rows{instance="bad", part="sinks.hook"}', values: 0 2x10 }
      - { series: 'edgehost_sink_kept_rows{instance="good", part="sinks.hook"}', values: 0 2x7 0x2 }
    alert_rule_test:
      - eval_time: 10m
        alertname: EdgehostRowsRefused
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, part: sinks.hook }
            exp_annotations: { summary: "sinks.hook of bad keeps 2 refused rows; see `edgehost refused`" }

  - name: a backlog that grows old, but not one that each commit clears
    interval: 1m
    input_series:
      - { series: 'edgehost_backlog_age_seconds{instance="bad"}', values: 0+60x40 }
      - { series: 'edgehost_backlog_age_seconds{instance="good"}', values: 0+60x20 0+60x20 }
    alert_rule_test:
      - { eval_time: 30m, alertname: EdgehostBacklogOld, exp_alerts: [] }
      - eval_time: 40m
        alertname: EdgehostBacklogOld
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "Events have waited on bad for 40m 0s" }

  - name: a disk that will soon be full, by the estimate, by its share or by both
    interval: 1m
    input_series:
      - { series: 'edgehost_backlog_until_full_seconds{instance="bad"}', values: 3600x20 }
      - { series: 'edgehost_disk_used_bytes{instance="bad"}', values: 10x8 90x11 }
      - { series: 'edgehost_disk_limit_bytes{instance="bad"}', values: 100x20 }
      - { series: 'edgehost_disk_used_bytes{instance="slow"}', values: 90x20 }
      - { series: 'edgehost_disk_limit_bytes{instance="slow"}', values: 100x20 }
      - { series: 'edgehost_backlog_until_full_seconds{instance="good"}', values: 864000x20 }
      - { series: 'edgehost_disk_used_bytes{instance="good"}', values: 10x20 }
      - { series: 'edgehost_disk_limit_bytes{instance="good"}', values: 100x20 }
    alert_rule_test:
      - eval_time: 6m
        alertname: EdgehostDiskFullSoon
        exp_alerts: &full
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: "bad is about to use up its disk_limit, and senders will have to wait" }
          - exp_labels: { severity: critical, instance: slow }
            exp_annotations: { summary: "slow is about to use up its disk_limit, and senders will have to wait" }
      - { eval_time: 20m, alertname: EdgehostDiskFullSoon, exp_alerts: *full }

  - name: many rejects, but not a few among many that are filtered, nor an idle stream
    interval: 1m
    input_series:
      - { series: 'edgehost_events_rejected_total{instance="bad", stream="s"}', values: 0+10x40 }
      - { series: 'edgehost_events_written_total{instance="bad", stream="s"}', values: 0+90x40 }
      - { series: 'edgehost_events_filtered_total{instance="bad", stream="s"}', values: 0x40 }
      - { series: 'edgehost_events_rejected_total{instance="good", stream="s"}', values: 0+1x40 }
      - { series: 'edgehost_events_written_total{instance="good", stream="s"}', values: 0+1x40 }
      - { series: 'edgehost_events_filtered_total{instance="good", stream="s"}', values: 0+98x40 }
      - { series: 'edgehost_events_rejected_total{instance="good", stream="idle"}', values: 9x40 }
      - { series: 'edgehost_events_written_total{instance="good", stream="idle"}', values: 0x40 }
      - { series: 'edgehost_events_filtered_total{instance="good", stream="idle"}', values: 0x40 }
    alert_rule_test:
      - eval_time: 40m
        alertname: EdgehostManyRejects
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, stream: s }
            exp_annotations: { summary: "bad rejects 10% of s; see `edgehost show rejects/s`" }

  - name: a stream that falls silent, but not a slow one, nor one that never had an event
    interval: 1m
    input_series:
      - { series: 'edgehost_events_accepted_total{instance="bad", stream="s"}', values: 0+10x5 50x40 }
      - { series: 'edgehost_events_accepted_total{instance="good", stream="s"}', values: 1x19 2x19 3x19 }
      - { series: 'edgehost_events_accepted_total{instance="good", stream="unused"}', values: 0x45 }
    alert_rule_test:
      - { eval_time: 25m, alertname: EdgehostStreamSilent, exp_alerts: [] }
      - eval_time: 39m
        alertname: EdgehostStreamSilent
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, stream: s }
            exp_annotations: { summary: "s of bad has stopped getting events" }

  - name: damage that was found before the first scrape
    interval: 1m
    input_series:
      - { series: 'edgehost_damaged_total{instance="bad", part="journal"}', values: 1x5 }
      - { series: 'edgehost_damaged_total{instance="good", part="journal"}', values: 0x5 }
    alert_rule_test:
      - eval_time: 1m
        alertname: EdgehostDamage
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, part: journal }
            exp_annotations: { summary: "bad found damage in its journal; run `edgehost audit`" }

  - name: a plugin that keeps failing, even across a reload, but not one that failed once
    interval: 1m
    input_series:
      - { series: 'edgehost_step_failed_rows_total{instance="bad", part="steps.s.p"}', values: 0+1x14 0+1x15 }
      - { series: 'edgehost_step_failed_rows_total{instance="good", part="steps.s.p"}', values: 0x3 1x26 }
    alert_rule_test:
      - eval_time: 20m
        alertname: EdgehostPluginFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, part: steps.s.p }
            exp_annotations: { summary: "steps.s.p of bad keeps failing on rows, which go to rejects" }
