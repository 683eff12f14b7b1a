import { generate } from 'mqtt-packet';
import { Actor } from './actor.js';

/** A client that sends topics and filters without validating them, unlike MQTT.js. It acknowledges every delivery. */
export class Device extends Actor {
  /** `{ topic, payload }` for each delivery since the last `take()`. */
  messages = [];

  /** Resolves to the device, which is closed if it was refused. */
  static async connect(t, port, options) {
    const device = new Device(port, options.protocolVersion ?? 4);
    t.after(() => device.drop());
    const connack = await device.ask({ cmd: 'connect', keepalive: 0, ...options }, 'connack');
    if ((connack?.returnCode ?? connack?.reasonCode) !== 0) await device.drop();
    return device;
  }

  constructor(port, protocolVersion) {
    super(port, protocolVersion);
    // ejabberd refuses a filter with a code that MQTT 3.1.1 lacks.
    this.parser.on('error', () => this.socket.destroy());
  }

  /** Resolves to whether the subscription was granted. */
  async subscribe(topic, qos = 1) {
    const suback = await this.ask({ cmd: 'subscribe', subscriptions: [{ topic, qos }] }, 'suback');
    return suback !== undefined && suback.granted[0] <= 2;
  }

  async unsubscribe(topic) {
    await this.ask({ cmd: 'unsubscribe', unsubscriptions: [topic] }, 'unsuback');
  }

  /** Publishes at QoS 1. Resolves to whether the message was acknowledged. */
  async publish(topic, payload, retain = false) {
    return (await this.ask({ cmd: 'publish', topic, payload, qos: 1, retain }, 'puback')) !== undefined;
  }

  async ping() {
    await this.ask({ cmd: 'pingreq' }, 'pingresp');
  }

  /** Resolves once a message with this payload has come, or the connection has closed. */
  async got(payload) {
    const has = () => this.messages.some((message) => message.payload === payload);
    await this.untilOrClosed(has, () => `${payload} among ${JSON.stringify(this.messages)}`);
  }

  take() {
    return this.messages.splice(0);
  }

  async leave() {
    this.socket.end(generate({ cmd: 'disconnect' }, this.version));
    await this.closed();
  }

  /** Closes the connection without a DISCONNECT, so that the will is published. */
  async drop() {
    this.socket.destroy();
    await this.closed();
  }

  hear({ topic, payload }) {
    this.messages.push({ topic, payload: payload.toString() });
  }
}
