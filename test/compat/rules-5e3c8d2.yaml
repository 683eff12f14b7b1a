rules:
  - topic: cmd/+/stop
    role: operator
    when: client.claims.plan != 'paid'
    deny: only a paid plan may stop a site
