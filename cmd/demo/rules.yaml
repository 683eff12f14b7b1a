rules:
  - name: house rules
    topic: admin/#
    deny: devices may not publish under admin/

  - name: old firmware
    topic: legacy/+room
    schema: { type: number }
    rename: home/${room}/temperature
    payload: "{'celsius': round((payload - 32) * 50 / 9) / 10}"
