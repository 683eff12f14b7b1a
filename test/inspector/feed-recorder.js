// Feeds packets to a Recorder as the relay would, but without any socket.

import { generate } from 'mqtt-packet';

export function clientNumbered(connection, id = `device-${connection}`) {
  const peer = { address: '127.0.0.1', port: 1, transport: 'tcp' };
  return { ...peer, connection, id, protocolVersion: 4, keepalive: 0, state: {} };
}

/** `keptBytes` is how much of the packet the recorder is shown, as happens with a streamed message. */
export function feedPacket(recorder, client, packet, { direction = 'uplink', keptBytes = Infinity } = {}) {
  const bytes = generate(packet);
  const { cmd: type, topic, qos = 0 } = packet;
  const event = { type, topic, qos, size: bytes.length, bytes: bytes.subarray(0, keptBytes) };
  recorder.packet(client, { ...event, direction, outcome: 'forwarded', packet });
}
