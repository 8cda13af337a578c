# Prometheus alert rules for tte. They expect the scrape job to be called "tte".
groups:
  - name: tte
    rules:
      - alert: TteDown
        expr: up{job="tte"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: tte does not answer, so congestion may go unrelieved"
      - alert: TteLinkOverloaded
        expr: rate(tte_link_overload_bytes_total[2m]) > 0.01 * (tte_link_capacity_bytes_per_second > 0)
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.link }} is sent more than it can carry"
      - alert: TteReliefBlocked
        expr: avg_over_time(tte_link_blocked[5m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.link }} needs relief and gets none; tte status says why"
      - alert: TteBackupUnusable
        expr: tte_backup_usable == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: backup {{ $labels.backup }} of {{ $labels.link }} is unusable; see tte status"
      # A failed backup is tried again from time to time, and counts as usable meanwhile.
      - alert: TteBackupFailed
        expr: avg_over_time(tte_backup_failed[5m]) > 0.5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: backup {{ $labels.backup }} of {{ $labels.link }} delivers nothing; check its provider"
      - alert: TteBelowCapacity
        expr: tte_link_measured_capacity_bytes_per_second < 0.8 * tte_link_capacity_bytes_per_second
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.link }} carries less than stated; check its provider, or correct capacity"
      - alert: TteFlapping
        expr: increase(tte_events_total{kind="withdraw"}[15m]) > 30
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: moves are undone again and again; record the traffic and run tte tune"
      - alert: TteMissingSamples
        expr: rate(tte_missed_samples_total[5m]) > 0.05 * rate(tte_samples_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: tte falls behind; give it more CPU or a longer interval"
      - alert: TteWarning
        expr: tte_warnings > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }}: tte status shows a warning"
      - alert: TteLinkLeftOut
        expr: tte_link_paused + tte_link_draining > 0
        for: 4h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.link }} is still paused or draining; tte resume ends that"
      - alert: TteLinkTooSmall
        expr: tte_link_active_flows > 0 unless tte_link_draining == 1
        for: 6h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.link }} has needed its backups for hours; reroute or add capacity"
