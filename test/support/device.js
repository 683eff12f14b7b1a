import { connect } from 'node:net';
import { generate, parser } from 'mqtt-packet';
import { Waiter } from './waiting.js';

/** A client that sends any name as it is, which MQTT.js would not. It acknowledges all that it gets. */
export class Device {
  /** `{ topic, payload }` for each delivery since the last `take()`. */
  messages = [];
  isClosed = false;
  #answers = [];
  #waiter = new Waiter();
  #lastId = 0;

  /** Resolves to the device, which is closed if it was refused. */
  static async connect(t, port, options) {
    const device = new Device(port, options.protocolVersion ?? 4);
    t.after(() => device.drop());
    const connack = await device.#ask({ cmd: 'connect', keepalive: 0, ...options }, 'connack');
    if ((connack?.returnCode ?? connack?.reasonCode) !== 0) await device.drop();
    return device;
  }

  constructor(port, protocolVersion) {
    this.version = { protocolVersion };
    this.socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    const packets = parser(this.version).on('packet', (packet) => this.#read(packet));
    // ejabberd refuses a filter with a code that MQTT 3.1.1 lacks.
    packets.on('error', () => this.socket.destroy());
    this.socket.on('data', (chunk) => packets.parse(chunk));
    this.socket.on('close', () => {
      this.isClosed = true;
      this.#waiter.notify();
    });
  }

  /** Resolves to whether it was granted. */
  async subscribe(topic, qos = 1) {
    const suback = await this.#ask({ cmd: 'subscribe', subscriptions: [{ topic, qos }] }, 'suback');
    return suback !== undefined && suback.granted[0] <= 2;
  }

  async unsubscribe(topic) {
    await this.#ask({ cmd: 'unsubscribe', unsubscriptions: [topic] }, 'unsuback');
  }

  /** At QoS 1. Resolves to whether it was acknowledged. */
  async publish(topic, payload, retain = false) {
    return (await this.#ask({ cmd: 'publish', topic, payload, qos: 1, retain }, 'puback')) !== undefined;
  }

  async ping() {
    await this.#ask({ cmd: 'pingreq' }, 'pingresp');
  }

  /** Resolves once a message with this payload has come, or the connection has closed. */
  async got(payload) {
    const has = () => this.isClosed || this.messages.some((message) => message.payload === payload);
    await this.#waiter.until(has, () => `${payload} among ${JSON.stringify(this.messages)}`);
  }

  take() {
    return this.messages.splice(0);
  }

  async leave() {
    this.socket.end(generate({ cmd: 'disconnect' }, this.version));
    await this.closed();
  }

  /** With no DISCONNECT, so that its will fires. */
  async drop() {
    this.socket.destroy();
    await this.closed();
  }

  async closed() {
    await this.#waiter.until(() => this.isClosed);
  }

  /** Resolves to the answer, or to undefined if the connection closes first. */
  async #ask(packet, cmd) {
    this.#answers = [];
    this.#send({ ...packet, messageId: (this.#lastId = (this.#lastId % 0xffff) + 1) });
    const answer = () => this.#answers.find((one) => one.cmd === cmd);
    await this.#waiter.until(
      () => answer() ?? this.isClosed,
      () => `a ${cmd} for ${JSON.stringify(packet)}`,
    );
    return answer();
  }

  #send(packet) {
    if (this.socket.writable) this.socket.write(generate(packet, this.version));
  }

  #read(packet) {
    const { cmd, topic, payload, qos, messageId } = packet;
    if (cmd === 'publish') this.messages.push({ topic, payload: payload.toString() });
    else this.#answers.push(packet);
    if (cmd === 'publish' && qos > 0) this.#send({ cmd: 'puback', messageId, reasonCode: 0 });
    this.#waiter.notify();
  }
}
