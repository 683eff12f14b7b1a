# Prometheus alerting rules for mproxy. Name this file in `rule_files`, or set the chart's prometheusRule.enabled.
# Each runbook_url is relative to the repository. Replace "docs/production.md" with the address of your copy.
groups:
  - name: mproxy
    rules:
      - alert: MproxyDown
        expr: |
          count by (namespace, job) (last_over_time(mproxy_build_info[1d]))
          unless count by (namespace, job) (mproxy_build_info)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No mproxy process of the job {{ $labels.job }} can be scraped.
          runbook_url: docs/production.md#mproxydown

      - alert: MproxyBrokerDown
        expr: |
          min by (namespace, job, target) (mproxy_broker_up + mproxy_broker_credentials_refused) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The broker {{ $labels.target }} cannot be reached, or answers no CONNECT.
          runbook_url: docs/production.md#mproxybrokerdown

      - alert: MproxyBrokerRefusesCredentials
        expr: |
          max by (namespace, job, target) (mproxy_broker_credentials_refused) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The broker {{ $labels.target }} refuses the proxy's own user name or password.
          runbook_url: docs/production.md#mproxybrokerrefusescredentials

      # A broker that is full, or cannot check logins, still serves the clients that it has, and so counts as up.
      - alert: MproxyBrokerRejectsClients
        expr: |
          sum by (namespace, job) (rate(mproxy_connections_closed_total{reason=~"broker-(unavailable|refused)"}[2m]))
          > 2 + sum by (namespace, job) (rate(mproxy_connections_accepted_total[2m]))
          unless on (namespace, job) mproxy_broker_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A broker is up, but rejects most new connections, {{ $value | humanize }} a second.
          runbook_url: docs/production.md#mproxybrokerrejectsclients

      - alert: MproxyBrokerFrozen
        expr: |
          max by (namespace, job) (mproxy_broker_oldest_unacknowledged_seconds) > 5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A broker has left a request unanswered for {{ $value | humanizeDuration }}.
          runbook_url: docs/production.md#mproxybrokerfrozen

      - alert: MproxyLoginBackendDown
        expr: |
          sum by (namespace, job, method) (rate(mproxy_logins_total{result="error"}[2m]))
          / sum by (namespace, job, method) (rate(mproxy_logins_total[2m])) > 0.1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value | humanizePercentage }} of {{ $labels.method }} logins cannot be checked.'
          runbook_url: docs/production.md#mproxyloginbackenddown

      - alert: MproxyHandlerFailing
        expr: |
          sum by (namespace, job, handler) (rate(mproxy_hook_failures_total{handler!="login"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The handler "{{ $labels.handler }}" keeps failing, or its back end is down.
          runbook_url: docs/production.md#mproxyhandlerfailing

      # A revocation list is valid only for days, so its warning comes later.
      - alert: MproxyCertificateExpiring
        expr: |
          min by (namespace, job, kind) (mproxy_certificate_expiry_timestamp_seconds{kind!="crl"}) < time() + 14 * 86400
          or min by (namespace, job, kind) (mproxy_certificate_expiry_timestamp_seconds{kind="crl"}) < time() + 6 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.kind }} file is valid only until {{ $value | humanizeTimestamp }}.
          runbook_url: docs/production.md#mproxycertificateexpiring

      - alert: MproxyReloadFailed
        expr: |
          min by (namespace, job, file) (mproxy_config_last_reload_successful) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.file }} file failed to load, so its last good version is still in use.
          runbook_url: docs/production.md#mproxyreloadfailed

      - alert: MproxyClientThrottled
        expr: |
          sum by (namespace, job, limit) (
            rate(mproxy_throttled_total{limit=~"publish-rate.*|connections-per-.*"}[2m])
          ) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A client or a tenant keeps exceeding the {{ $labels.limit }} limit.
          runbook_url: docs/production.md#mproxyclientthrottled

      # The usual rate is that of the last day's busy hours. It is known only after 20 minutes of scraping.
      # A peak like the one at this time yesterday is usual too, because many fleets report on a schedule.
      - alert: MproxyMessageFlood
        expr: |
          sum by (namespace, job) (rate(mproxy_packets_total{direction="uplink", type="publish"}[5m]))
          > 500 + 3 * quantile_over_time(0.9,
            sum by (namespace, job) (rate(mproxy_packets_total{direction="uplink", type="publish"}[5m]))[1d:5m] offset 10m
          )
          unless sum by (namespace, job) (rate(mproxy_packets_total{direction="uplink", type="publish"}[5m]))
          < 2 * max_over_time(
            sum by (namespace, job) (rate(mproxy_packets_total{direction="uplink", type="publish"}[5m]))[30m:2m] offset 1425m
          )
          and on (namespace, job) last_over_time(mproxy_build_info[1d] offset 20m)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Clients publish {{ $value | humanize }} messages a second, over three times the usual rate.
          runbook_url: docs/production.md#mproxymessageflood

      # Far more connections end than usual, and half of the fleet has connected anew. Closes that have an alert of
      # their own do not count, and neither do those of a planned shutdown, or a fleet that also woke at this time yesterday.
      - alert: MproxyReconnectStorm
        expr: |
          sum by (namespace, job) (
            increase(mproxy_connections_closed_total{reason=~"(client|broker)-(closed|disconnected)|keepalive-timeout|throttled"}[5m])
          )
          > 100 + 3 * quantile_over_time(0.9,
            sum by (namespace, job) (
              increase(mproxy_connections_closed_total{reason=~"(client|broker)-(closed|disconnected)|keepalive-timeout|throttled"}[5m])
            )[1d:5m] offset 10m
          )
          unless sum by (namespace, job) (increase(mproxy_connections_accepted_total[5m]))
          < 2 * max_over_time(sum by (namespace, job) (increase(mproxy_connections_accepted_total[5m]))[30m:2m] offset 1425m)
          and sum by (namespace, job) (increase(mproxy_connections_accepted_total[5m]))
          > sum by (namespace, job) (mproxy_connections_open) / 2
          and on (namespace, job) last_over_time(mproxy_build_info[1d] offset 20m)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Clients are reconnecting en masse, and {{ $value | printf "%.0f" }} connections ended in five minutes.
          runbook_url: docs/production.md#mproxyreconnectstorm

      - alert: MproxyMemoryPressure
        expr: |
          sum by (namespace, job, instance) (max_over_time(mproxy_memory_pressure[5m])) > 0
          or sum by (namespace, job, instance) (increase(mproxy_connections_closed_total{reason="memory-pressure"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} is short of memory, and closes or refuses connections.'
          runbook_url: docs/production.md#mproxymemorypressure

      - alert: MproxyConnectionsExhausted
        expr: |
          max by (namespace, job, instance) (process_open_fds / process_max_fds and on (job, instance) mproxy_build_info) > 0.8
          or sum by (namespace, job, instance) (rate(mproxy_throttled_total{limit="connections"}[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} is running out of file descriptors, or has reached its connection limit.'
          runbook_url: docs/production.md#mproxyconnectionsexhausted
