# For promtool test rules. Link a has every fault; link b has none.
rule_files: [../../../../docs/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tte", instance="a"}', values: 0x400 }
      - { series: 'up{job="tte", instance="b"}', values: 1x400 }
      - { series: 'tte_link_capacity_bytes_per_second{link="a"}', values: 1000x400 }
      - { series: 'tte_link_capacity_bytes_per_second{link="b"}', values: 1000x400 }
      - { series: 'tte_link_overload_bytes_total{link="a"}', values: 0+1200x400 }
      - { series: 'tte_link_overload_bytes_total{link="b"}', values: 0+300x400 }
      - { series: 'tte_link_blocked{link="a"}', values: 1x400 }
      - { series: 'tte_link_blocked{link="b"}', values: 0x395 1 0x3 }
      - { series: 'tte_backup_usable{link="a"}', values: 0x400 }
      - { series: 'tte_backup_usable{link="b"}', values: 1x395 0x4 }
      - { series: 'tte_backup_failed{link="a"}', values: 1x397 0 1 1 }
      - { series: 'tte_backup_failed{link="b"}', values: 0x397 1 0 0 }
      - { series: 'tte_link_measured_capacity_bytes_per_second{link="a"}', values: 600x400 }
      - { series: 'tte_link_measured_capacity_bytes_per_second{link="b"}', values: 880x400 }
      - { series: 'tte_events_total{instance="a", kind="withdraw"}', values: 0+3x400 }
      - { series: 'tte_events_total{instance="b", kind="activate"}', values: 0+3x400 }
      - { series: 'tte_samples_total{instance="a"}', values: 0+200x400 }
      - { series: 'tte_samples_total{instance="b"}', values: 0+239x400 }
      - { series: 'tte_missed_samples_total{instance="a"}', values: 0+40x400 }
      - { series: 'tte_missed_samples_total{instance="b"}', values: 0+1x400 }
      - { series: 'tte_warnings{instance="a"}', values: 1x400 }
      - { series: 'tte_warnings{instance="b"}', values: 0x400 }
      - { series: 'tte_link_paused{link="a"}', values: 1x400 }
      - { series: 'tte_link_paused{link="b"}', values: 0x400 }
      - { series: 'tte_link_draining{link="a"}', values: 0x400 }
      - { series: 'tte_link_draining{link="b"}', values: 0x300 1x99 }
      - { series: 'tte_link_active_flows{link="a"}', values: 5x400 }
      - { series: 'tte_link_active_flows{link="b"}', values: 5x400 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing", link="a"} or ALERTS{alertstate="firing", instance="a"})
        eval_time: 400m
        exp_samples: [{ labels: "{}", value: 11 }]
      - expr: ALERTS{alertstate="firing", link!="a", instance!="a"}
        eval_time: 400m
        exp_samples: []
