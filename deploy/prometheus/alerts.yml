# Example rules for gateways that Prometheus scrapes as the job "edgehost". In prometheus.yml:
#
#   rule_files: [alerts.yml]
#   scrape_configs:
#     - job_name: edgehost
#       static_configs: [{ targets: ["gateway-1:8080"] }]
#       authorization: { credentials_file: edgehost-token }   # if the gateway has an http.token
#
# Fit the times to your site: above all, how long its uplink may be down and its streams may be quiet.

groups:
  - name: edgehost
    rules:
      - alert: EdgehostGone
        expr: up{job="edgehost"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the token"

      - alert: EdgehostNotReady
        expr: edgehost_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses new events; `edgehost status` says why"

      - alert: EdgehostPartDown
        expr: edgehost_part_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.part }} of {{ $labels.instance }} is down; `edgehost status` says why"

      # A destination that refuses every row shows as a part that is down. These rows were refused one by one.
      - alert: EdgehostRowsRefused
        expr: edgehost_sink_kept_rows > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.part }} of {{ $labels.instance }} keeps {{ $value }} refused rows; see `edgehost refused`"

      # The limit must be well above lake.commit_every.
      - alert: EdgehostBacklogOld
        expr: edgehost_backlog_age_seconds > 30 * 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Events have waited on {{ $labels.instance }} for {{ $value | humanizeDuration }}"

      # There is an estimate only during an outage. A sink that is up but too slow shows in the share.
      - alert: EdgehostDiskFullSoon
        expr: >-
          edgehost_backlog_until_full_seconds < 4 * 3600
          or edgehost_disk_used_bytes / edgehost_disk_limit_bytes > 0.8
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is about to use up its disk_limit, and senders will have to wait"

      # Rejects are counted when the lake has them, so they are set against the other counts of that time.
      - alert: EdgehostManyRejects
        expr: >-
          rate(edgehost_events_rejected_total[15m]) / (
            rate(edgehost_events_rejected_total[15m])
            + rate(edgehost_events_written_total[15m])
            + rate(edgehost_events_filtered_total[15m])
          ) > 0.05
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.instance }} rejects {{ $value | humanizePercentage }} of {{ $labels.stream }};
            see `edgehost show rejects/{{ $labels.stream }}`

      # A stream that has never had an event is left alone.
      - alert: EdgehostStreamSilent
        expr: rate(edgehost_events_accepted_total[15m]) == 0 and edgehost_events_accepted_total > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stream }} of {{ $labels.instance }} has stopped getting events"

      # Damage is mostly found at a start, before the first scrape, so there may be no rise to see.
      # It includes a write that a power cut tore, and is zero again after the next start.
      - alert: EdgehostDamage
        expr: edgehost_damaged_total > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found damage in its {{ $labels.part }}; run `edgehost audit`"

      - alert: EdgehostPluginFailing
        expr: rate(edgehost_step_failed_rows_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.part }} of {{ $labels.instance }} keeps failing on rows, which go to rejects"
