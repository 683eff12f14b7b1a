// An MQTT client that does only what it is told, over any transport of the proxy.

import { once } from 'node:events';
import { connect } from 'node:net';
import { generate, parser } from 'mqtt-packet';
import { WebSocket } from 'ws';
import { Waiter } from '../support/waiting.js';

const REAUTHENTICATE = 0x19;

function cut(bytes, size) {
  const count = Math.ceil(bytes.length / size);
  return Array.from({ length: count }, (_, index) => bytes.subarray(index * size, (index + 1) * size));
}

/** The ways to send a batch of packets over WebSocket. Each returns messages, which are lists of fragments. */
const FRAMINGS = {
  'a message for each packet': (packets) => packets.map((packet) => [packet]),
  'one message for all packets': (packets) => [[Buffer.concat(packets)]],
  'messages that ignore packet boundaries': (packets) =>
    cut(Buffer.concat(packets), 30_011).map((one) => [one]),
  'fragmented messages': (packets) => packets.map((packet) => cut(packet, packet.length < 1024 ? 16 : 1024)),
};
export const FRAMING_NAMES = Object.keys(FRAMINGS);

async function openSocket(url) {
  const { protocol, pathname, port } = new URL(url);
  const socket = connect(
    protocol === 'unix:' ? { path: pathname } : { host: '127.0.0.1', port, noDelay: true },
  );
  await once(socket, 'connect');
  return {
    stream: socket,
    dataEvent: 'data',
    write: (packets) => socket.writable && socket.write(Buffer.concat(packets)),
    destroy: () => socket.destroy(),
  };
}

async function openWebSocket(url, framing) {
  // Like Eclipse Paho for Java, this client cannot read a continuation frame.
  const socket = new WebSocket(url, 'mqtt', { maxFragments: 1, perMessageDeflate: false });
  await once(socket, 'open');
  return {
    stream: socket,
    dataEvent: 'message',
    write(packets) {
      for (const fragments of FRAMINGS[framing](packets))
        for (const fragment of fragments) socket.send(fragment, { fin: fragment === fragments.at(-1) });
    },
    destroy: () => socket.terminate(),
  };
}

export class Client {
  /** The PUBLISH packets that have arrived since the last `take()`. */
  messages = [];
  isAccepted = false;
  isClosed = false;
  /** The transport's error, if there was one. It explains an unexpected close. */
  error;
  #answers = [];
  #withheldAcks;
  #waiter = new Waiter();
  #lastId = 0;

  /**
   * Resolves to a client that is accepted or closed. `patience` is how many milliseconds it waits for anything.
   * With `withholdsAcks`, it acknowledges no message until `acknowledge()` is called.
   */
  static async connect(t, { url, framing, patience, withholdsAcks }, fields) {
    const transport = await (url.startsWith('ws') ? openWebSocket(url, framing) : openSocket(url));
    t.after(transport.destroy);
    const client = new Client(transport, fields, patience);
    if (withholdsAcks) client.#withheldAcks = [];
    client.send({ cmd: 'connect', keepalive: 0, ...fields });
    const connack = await client.#answer('connack');
    client.connackCode = connack?.returnCode ?? connack?.reasonCode;
    client.isAccepted = client.connackCode === 0;
    if (!client.isAccepted) await client.drop();
    return client;
  }

  constructor(transport, { clientId, protocolVersion }, patience) {
    Object.assign(this, { transport, id: clientId, version: { protocolVersion }, patience });
    const packets = parser(this.version).on('packet', (packet) => this.#read(packet));
    transport.stream
      .on(transport.dataEvent, (bytes) => packets.parse(bytes))
      .on('error', (error) => (this.error = error))
      .on('close', () => {
        this.isClosed = true;
        this.#waiter.notify();
      });
  }

  /** Sends the packets together, without waiting for an answer in between. */
  send(...packets) {
    this.transport.write(packets.map((packet) => generate(packet, this.version)));
  }

  /** Resolves to whether every filter was granted, or to undefined if the connection closed with no SUBACK. */
  async subscribe(filters, qos) {
    const subscriptions = filters.map((topic) => ({ topic, qos }));
    const suback = await this.#ask({ cmd: 'subscribe', subscriptions }, 'suback');
    return suback?.granted.every((code) => code <= 2);
  }

  /** Resolves to whether it was acknowledged. */
  async unsubscribe(filter) {
    return Boolean(await this.#ask({ cmd: 'unsubscribe', unsubscriptions: [filter] }, 'unsuback'));
  }

  /** Sends the messages together at QoS 1. Resolves to whether all were acknowledged. */
  async publish(...messages) {
    const packets = messages.map((message) => this.#publishPacket(message));
    this.send(...packets);
    return this.#areAcknowledged(packets);
  }

  /** Sends all of a message but its last byte. Returns a function that sends that byte, and resolves like `publish`. */
  startPublish(message) {
    const packet = this.#publishPacket(message);
    const bytes = generate(packet, this.version);
    this.transport.write([bytes.subarray(0, -1)]);
    // An acknowledgement would land in the middle of the message.
    this.#withheldAcks = [];
    return async () => {
      this.transport.write([bytes.subarray(-1)]);
      this.acknowledge();
      return Boolean(await this.#answer('puback', packet.messageId));
    };
  }

  /** Starts a re-authentication, and sends the messages right behind it at QoS 1. Returns their PUBLISH packets. */
  sendAuth(authenticationMethod, token, ...messages) {
    const packets = messages.map((message) => this.#publishPacket(message));
    const properties = { authenticationMethod, authenticationData: Buffer.from(token) };
    this.send({ cmd: 'auth', reasonCode: REAUTHENTICATE, properties }, ...packets);
    return packets;
  }

  /** Resolves to the AUTH or DISCONNECT that ends a re-authentication, or to undefined after a close with neither. */
  async renewal() {
    return (await this.#answer('auth')) ?? this.#answer('disconnect');
  }

  /** Resolves to the result of `renewal()`, and to whether the messages were acknowledged. */
  async renew(method, token, ...messages) {
    const packets = this.sendAuth(method, token, ...messages);
    return { answer: await this.renewal(), isAcknowledged: await this.#areAcknowledged(packets) };
  }

  async ping() {
    this.send({ cmd: 'pingreq' });
    await this.#answer('pingresp');
  }

  acknowledge() {
    const acks = this.#withheldAcks;
    this.#withheldAcks = undefined;
    for (const ack of acks) this.send(ack);
  }

  stopReading() {
    this.transport.stream.pause();
  }

  resumeReading() {
    this.transport.stream.resume();
  }

  take() {
    return this.messages.splice(0);
  }

  /** Disconnects so that the will does not fire. */
  async leave() {
    this.send({ cmd: 'disconnect' });
    await this.closed();
  }

  /** Hangs up with no DISCONNECT, so that the will fires. */
  async drop() {
    this.transport.destroy();
    await this.closed();
  }

  closed() {
    return this.until(() => false, 'its connection to close');
  }

  /** Resolves once `find` returns something truthy, or the connection has closed. */
  async until(find, what) {
    const describe = () => `${this.id} waits for ${what}`;
    await this.#waiter.until(() => find() || this.isClosed, describe, this.patience);
  }

  #publishPacket(message) {
    return { cmd: 'publish', qos: 1, messageId: ++this.#lastId, ...message };
  }

  async #areAcknowledged(packets) {
    const acks = await Promise.all(packets.map(({ messageId }) => this.#answer('puback', messageId)));
    return acks.every(Boolean);
  }

  #ask(packet, answerType) {
    const messageId = ++this.#lastId;
    this.send({ messageId, ...packet });
    return this.#answer(answerType, messageId);
  }

  /** Resolves to the answer, or to undefined if the connection closes first. */
  async #answer(type, messageId) {
    const isAnswer = (packet) => packet.cmd === type && packet.messageId === messageId;
    await this.until(() => this.#answers.some(isAnswer), `a ${type}`);
    const answer = this.#answers.find(isAnswer);
    this.#answers = this.#answers.filter((packet) => packet !== answer);
    return answer;
  }

  #read(packet) {
    (packet.cmd === 'publish' ? this.messages : this.#answers).push(packet);
    if (packet.cmd === 'publish' && packet.qos === 1) {
      const ack = { cmd: 'puback', messageId: packet.messageId, reasonCode: 0 };
      if (this.#withheldAcks) this.#withheldAcks.push(ack);
      else this.send(ack);
    }
    this.#waiter.notify();
  }
}
