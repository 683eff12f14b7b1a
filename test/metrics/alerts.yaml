# Unit tests for the shipped alerts, at their real durations: promtool test rules test/metrics/alerts.yaml
# Each lists all that fires at a time, so an alert that should stay silent fails the test too.
rule_files: [../../helm/mproxy/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a job that vanishes alerts until it is back, and one process of two does not
    interval: 1m
    input_series:
      - series: mproxy_build_info{job="a", instance="1"}
        values: 1x4 stale _x114 1x10
      - series: mproxy_build_info{job="b", instance="1"}
        values: 1x4 stale
      - series: mproxy_build_info{job="b", instance="2"}
        values: 1x130
    promql_expr_test:
      - expr: &firing count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 6m
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="MproxyDown", job="a"}', value: 1 }
      - expr: *firing
        eval_time: 110m
        exp_samples:
          - { labels: '{alertname="MproxyDown", job="a"}', value: 1 }
      - expr: *firing
        eval_time: 122m

  - name: a broker that is down for one process, but not for a single scrape
    interval: 1m
    input_series:
      - series: mproxy_broker_up{instance="1", target="a"}
        values: 1 0 1 1 0x4 1x5
      - series: mproxy_broker_credentials_refused{instance="1", target="a"}
        values: 0x15
      - series: mproxy_broker_up{instance="2", target="a"}
        values: 1x15
      - series: mproxy_broker_credentials_refused{instance="2", target="a"}
        values: 0x15
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="MproxyBrokerDown", target="a"}', value: 1 }
      - expr: *firing
        eval_time: 10m

  - name: refused credentials are not reported as a broker that is down
    interval: 1m
    input_series:
      - series: mproxy_broker_up{target="a"}
        values: 1 0x4 1x5
      - series: mproxy_broker_credentials_refused{target="a"}
        values: 0 1x4 0x5
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="MproxyBrokerRefusesCredentials", target="a"}', value: 1 }
      - expr: *firing
        eval_time: 7m

  - name: a frozen broker, but not a slow or a briefly paused one
    interval: 1m
    input_series:
      - series: mproxy_broker_oldest_unacknowledged_seconds
        values: 0 7 0 4 4 4 30 90 150 0 0
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 5m
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="MproxyBrokerFrozen"}', value: 1 }
      - expr: *firing
        eval_time: 10m

  - name: a login back end that is down, but not a rare error or wrong passwords
    interval: 1m
    input_series:
      - series: mproxy_logins_total{method="webhook", result="error"}
        values: 0+1x10 60+50x9 510x9
      - series: mproxy_logins_total{method="webhook", result="allowed"}
        values: 0+100x10 1000x9 1100+100x9
      - series: mproxy_logins_total{method="webhook", result="denied"}
        values: 0+200x10 2000x19
      - series: mproxy_hook_failures_total{hook="authConnect", handler="login"}
        values: 0+1x10 60+50x9 510x9
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="MproxyLoginBackendDown", method="webhook"}', value: 1 }
      - expr: *firing
        eval_time: 24m

  - name: a handler that keeps failing, but not one burst
    interval: 1m
    input_series:
      - series: mproxy_hook_failures_total{hook="authPublish", handler="acl"}
        values: 0 0 500x8 501+1x9 510x9
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
      - expr: *firing
        eval_time: 7m
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="MproxyHandlerFailing", handler="acl"}', value: 1 }
      - expr: *firing
        eval_time: 24m

  - name: a certificate alerts 14 days ahead, a revocation list 6 hours ahead, and both after their expiry
    interval: 1m
    input_series:
      - series: mproxy_certificate_expiry_timestamp_seconds{kind="server"}
        values: 1210200x30 9000000x30
      - series: mproxy_certificate_expiry_timestamp_seconds{kind="crl"}
        values: 86400x20 22000x19 60x20
    promql_expr_test:
      - expr: *firing
        eval_time: 9m
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - { labels: '{alertname="MproxyCertificateExpiring", kind="server"}', value: 1 }
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - { labels: '{alertname="MproxyCertificateExpiring", kind="crl"}', value: 1 }
      - expr: *firing
        eval_time: 55m
        exp_samples:
          - { labels: '{alertname="MproxyCertificateExpiring", kind="crl"}', value: 1 }

  - name: a reload that failed on one process, unless it is fixed at once
    interval: 1m
    input_series:
      - series: mproxy_config_last_reload_successful{instance="1", file="acl"}
        values: 1 0 0 1 0x5 1x5
      - series: mproxy_config_last_reload_successful{instance="2", file="acl"}
        values: 1x15
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - { labels: '{alertname="MproxyReloadFailed", file="acl"}', value: 1 }
      - expr: *firing
        eval_time: 11m

  - name: lasting throttling, but not one burst, the connect rate or banned guessers
    interval: 1m
    input_series:
      - series: mproxy_throttled_total{limit="publish-rate"}
        values: 0 0 5000x8 5060+60x9 5600x9
      - series: mproxy_throttled_total{limit="connect-rate"}
        values: 0+600x30
      - series: mproxy_throttled_total{limit="login-failures"}
        values: 0+600x30
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
      - expr: *firing
        eval_time: 7m
      - expr: *firing
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="MproxyClientThrottled", limit="publish-rate"}', value: 1 }
      - expr: *firing
        eval_time: 24m

  - name: a broker that rejects most clients, but not one that is down, or that rejects a few
    interval: 1m
    input_series:
      - series: mproxy_connections_closed_total{job="full", reason="broker-unavailable"}
        values: 0+600x10 6000x5
      - series: mproxy_connections_accepted_total{job="full"}
        values: 0+60x16
      - series: mproxy_connections_closed_total{job="down", reason="broker-unavailable"}
        values: 0+600x16
      - series: mproxy_connections_accepted_total{job="down"}
        values: 0x16
      - series: mproxy_broker_up{job="down"}
        values: 0x16
      - series: mproxy_connections_closed_total{job="one device", reason="broker-refused"}
        values: 0+60x16
      - series: mproxy_connections_accepted_total{job="one device"}
        values: 0x16
      - series: mproxy_connections_closed_total{job="busy", reason="broker-refused"}
        values: 0+600x16
      - series: mproxy_connections_accepted_total{job="busy"}
        values: 0+6000x16
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="MproxyBrokerRejectsClients", job="full"}', value: 1 }
      - expr: *firing
        eval_time: 14m

  - name: a flood alerts for as long as it lasts, and steady heavy traffic or a small surge does not
    interval: 1m
    input_series:
      - series: mproxy_build_info{job="flood"}
        values: 1x662
      - series: mproxy_build_info{job="heavy"}
        values: 1x662
      - series: mproxy_build_info{job="small"}
        values: 1x662
      - series: mproxy_packets_total{job="flood", direction="uplink", type="publish"}
        values: 0+6000x600 3900000+300000x39 15606000+6000x20
      - series: mproxy_packets_total{job="heavy", direction="uplink", type="publish"}
        values: 0+3000000x662
      - series: mproxy_packets_total{job="small", direction="uplink", type="publish"}
        values: 0+60x600 48000+12000x61
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
      - expr: *firing
        eval_time: 600m
      - expr: *firing
        eval_time: 608m
        exp_samples:
          - { labels: '{alertname="MproxyMessageFlood", job="flood"}', value: 1 }
      - expr: *firing
        eval_time: 640m
        exp_samples:
          - { labels: '{alertname="MproxyMessageFlood", job="flood"}', value: 1 }
      - expr: *firing
        eval_time: 648m

  - name: a storm, but not a restart, sensors that connect for each report, or a fleet that stays away
    interval: 1m
    input_series:
      - series: mproxy_build_info{job="storm"}
        values: 1x60
      - series: mproxy_build_info{job="restart"}
        values: 1x60
      - series: mproxy_build_info{job="sensors"}
        values: 1x60
      - series: mproxy_build_info{job="away"}
        values: 1x60
      - series: mproxy_connections_closed_total{job="storm", reason="client-closed"}
        values: 0x30 1000x29
      - series: mproxy_connections_accepted_total{job="storm"}
        values: 0x30 1000x29
      - series: mproxy_connections_open{job="storm"}
        values: 1000x60
      - series: mproxy_connections_closed_total{job="restart", reason="shutdown"}
        values: 0x30 1000x29
      - series: mproxy_connections_accepted_total{job="restart"}
        values: 0x30 1000x29
      - series: mproxy_connections_open{job="restart"}
        values: 1000x60
      - series: mproxy_connections_closed_total{job="sensors", reason="client-disconnected"}
        values: 0+5000x60
      - series: mproxy_connections_accepted_total{job="sensors"}
        values: 0+5000x60
      - series: mproxy_connections_open{job="sensors"}
        values: 20x60
      - series: mproxy_connections_closed_total{job="away", reason="broker-closed"}
        values: 0x30 1000x29
      - series: mproxy_connections_accepted_total{job="away"}
        values: 0x60
      - series: mproxy_connections_open{job="away"}
        values: 1000x30 0x29
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
      - expr: *firing
        eval_time: 30m
      - expr: *firing
        eval_time: 34m
        exp_samples:
          - { labels: '{alertname="MproxyReconnectStorm", job="storm"}', value: 1 }
      - expr: *firing
        eval_time: 38m

  - name: a fleet that wakes at the same time as yesterday is neither a storm nor a flood, unless it does far more
    interval: 1m
    input_series:
      - series: mproxy_build_info{job="same"}
        values: 1x1460
      - series: mproxy_build_info{job="more"}
        values: 1x1460
      - series: mproxy_connections_open{job="same"}
        values: 5x1460
      - series: mproxy_connections_open{job="more"}
        values: 5x1460
      - series: mproxy_connections_closed_total{job="same", reason="client-disconnected"}
        values: &same 0x14 500000x1439 1000000x10
      - series: mproxy_connections_closed_total{job="more", reason="client-disconnected"}
        values: &more 0x14 500000x1439 2000000x10
      - series: mproxy_connections_accepted_total{job="same"}
        values: *same
      - series: mproxy_connections_accepted_total{job="more"}
        values: *more
      - series: mproxy_packets_total{job="same", direction="uplink", type="publish"}
        values: *same
      - series: mproxy_packets_total{job="more", direction="uplink", type="publish"}
        values: *more
    promql_expr_test:
      - expr: *firing
        eval_time: 1458m
        exp_samples:
          - { labels: '{alertname="MproxyMessageFlood", job="more"}', value: 1 }
          - { labels: '{alertname="MproxyReconnectStorm", job="more"}', value: 1 }

  - name: memory pressure, even if it ended between two scrapes
    interval: 1m
    input_series:
      - series: mproxy_memory_pressure{instance="1"}
        values: 0 0 1 0x20
      - series: mproxy_connections_closed_total{instance="1", reason="memory-pressure"}
        values: 0x11 3x12
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="MproxyMemoryPressure", instance="1"}', value: 1 }
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - { labels: '{alertname="MproxyMemoryPressure", instance="1"}', value: 1 }
      - expr: *firing
        eval_time: 20m

  - name: descriptors or the connection limit, but not another program's descriptors
    interval: 1m
    input_series:
      - series: mproxy_build_info{instance="1"}
        values: 1x30
      - series: process_open_fds{instance="1"}
        values: 700x2 900x5 700x21
      - series: process_max_fds{instance="1"}
        values: 1024x30
      - series: mproxy_throttled_total{instance="1", limit="connections"}
        values: 0x12 5+5x7 40x9
      - series: process_open_fds{instance="2"}
        values: 1000x30
      - series: process_max_fds{instance="2"}
        values: 1024x30
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - { labels: '{alertname="MproxyConnectionsExhausted", instance="1"}', value: 1 }
      - expr: *firing
        eval_time: 11m
      - expr: *firing
        eval_time: 19m
        exp_samples:
          - { labels: '{alertname="MproxyConnectionsExhausted", instance="1"}', value: 1 }
      - expr: *firing
        eval_time: 25m

  - name: steady traffic is neither a flood nor a storm when scraping has just begun
    interval: 1m
    input_series:
      - series: mproxy_build_info
        values: _x4 1x40
      - series: mproxy_packets_total{direction="uplink", type="publish"}
        values: _x4 0+3000000x40
      - series: mproxy_connections_closed_total{reason="client-disconnected"}
        values: _x4 0+5000x40
      - series: mproxy_connections_accepted_total
        values: _x4 0+5000x40
      - series: mproxy_connections_open
        values: _x4 20x40
    promql_expr_test:
      - expr: last_over_time(ALERTS[1h])
        eval_time: 40m
