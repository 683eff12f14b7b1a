// Tells a Recorder of traffic as the relay would, with no socket.

import { generate } from 'mqtt-packet';

export function clientNumbered(connection, id = `device-${connection}`) {
  const peer = { address: '127.0.0.1', port: 1, transport: 'tcp' };
  return { ...peer, connection, id, protocolVersion: 4, keepalive: 0, state: {} };
}

/** `keptBytes` is how much of it the relay shows, as of a streamed message. */
export function tell(recorder, client, packet, { direction = 'uplink', keptBytes = Infinity } = {}) {
  const bytes = generate(packet);
  const { cmd: type, topic, qos = 0 } = packet;
  const seen = { type, topic, qos, size: bytes.length, bytes: bytes.subarray(0, keptBytes) };
  recorder.packet(client, { ...seen, direction, outcome: 'forwarded', packet });
}
