rules:
  - name: every variable
    when: >
      client.id == 'plug-1' && client.username == 'plug-1' && client.address == '127.0.0.1' &&
      client.transport == 'tcp' && client.protocolVersion == 5 && now > timestamp(0) &&
      topic == 'dev/plug-1/raw' && levels[2] == 'raw' && qos == 1 && !retain && !will &&
      size == 4 && payload == 21.5 && text.matches('^21[.]5$') && properties.contentType == 'text/plain'
    payload: "{'raw': text, 'celsius': payload}"
    rename: dev/${clientid}/state
  - topic: cmd/#
    deny: not from devices
