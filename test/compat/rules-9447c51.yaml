rules:
  - on: connect
    address: [10.1.0.0/16, 127.0.0.1]
    user: [ann, bob]
    last: true
  - on: connect
    deny: only the household
  - on: subscribe
    maxQos: 1
  - name: old firmware
    client: old-*
    topic: legacy/+room/#rest
    rename: home/${room}/${rest}
    twoWay: true
  - topic: home/+/state
    schema:
      type: object
      required: [celsius]
      properties:
        celsius: { type: number, maximum: 100 }
        at: { type: string, format: date-time }
    otherwise: invalid/${clientid}/${topic}
  - topic: strict
    schema: { type: array, items: { type: string, pattern: '^[a-z]+$' } }
  - topic: switch/+/state
    when: payload in ['ON', 'OFF']
    payload: "{'on': payload == 'ON', 'room': levels[1]}"
    retain: true
  - topic: meter
    when: has(payload.wh) && payload.wh.all(x, x >= 0) && payload.id.matches('^m[0-9]+$')
    payload: "{'kwh': payload.wh.map(x, round(x / 100.0) / 10.0), 'count': size(payload.wh), 'serial': payload.serial}"
  - topic: cmd/#
    when: retain && size > 0
    deny: commands may not be retained
  - on: deliver
    topic: secret/#
    deny: not for devices
  - userProperties: { sender: client.username, forged: 'null' }
