// An MQTT 5 client and its broker, both played by the test, with some handlers between them.

import { generate } from 'mqtt-packet';
import { decodePacket } from '../../dist/lib/wire/codec.js';
import { Conversation } from '../relay/conversation.js';
import { poll } from '../support/polling.js';

export const encoded = (packet) => generate({ messageId: 1, ...packet }, { protocolVersion: 5 });

/** Resolves once the broker has accepted the client. */
export async function accepted(t, handlers, { sessionPresent = false, ...connect } = {}) {
  const talk = new Conversation({ handlers, outageReply: 'close' });
  t.after(() => talk.relay.destroy());
  const { device, broker } = talk;
  /** Resolves to the packet that comes out, or to undefined if the proxy answers the sender instead. */
  const pass = async (sender, receiver, packet) => {
    await sender.sends(encoded(packet));
    await poll(() => sender.writes.length + receiver.writes.length > 0);
    return receiver.writes.length > 0 ? decodePacket(receiver.take(), 5) : undefined;
  };
  await pass(device, broker, { cmd: 'connect', protocolVersion: 5, clientId: 'dev', ...connect });
  await pass(broker, device, { cmd: 'connack', reasonCode: 0, sessionPresent });

  return {
    talk,
    /** Resolves to the codes that the client gets. By default, the broker grants all that it is sent. */
    async subscribe(filters, codes) {
      const subscriptions = filters.map((topic) => ({ topic, qos: 0 }));
      const sent = await pass(device, broker, { cmd: 'subscribe', subscriptions });
      if (sent)
        await broker.sends(encoded({ cmd: 'suback', granted: codes ?? sent.subscriptions.map(() => 0) }));
      return decodePacket(device.take(), 5).granted;
    },
    async unsubscribe(unsubscriptions, granted = unsubscriptions.map(() => 0)) {
      await pass(device, broker, { cmd: 'unsubscribe', unsubscriptions });
      await pass(broker, device, { cmd: 'unsuback', granted });
    },
    async isDelivered(topic) {
      const delivered = await pass(broker, device, { cmd: 'publish', topic, payload: '', qos: 1 });
      if (delivered) await pass(device, broker, { cmd: 'puback', reasonCode: 0 });
      broker.take();
      return delivered !== undefined;
    },
  };
}
