// Strict MQTT clients on persistent sessions. They retry exactly as the specification says, and record all they see.

import { connect } from 'node:net';
import { packet, splitPackets, string, uint16 } from '../support/bytes.js';

const [CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP, SUBACK] = [2, 3, 4, 5, 6, 7, 9];
const WINDOW = 16;
export const PASSWORD = 'soak';

class Device {
  connections = 0;
  isOnline = false;
  #isStopped = false;

  constructor(id, version, port) {
    Object.assign(this, { id, version, port, properties: version === 5 ? '00' : '' });
    this.#connect();
  }

  #connect() {
    if (this.#isStopped) return;
    const socket = (this.socket = connect({ port: this.port, host: '127.0.0.1', noDelay: true }));
    const expiry = this.version === 5 ? '05 11 00 00 ff ff' : '';
    socket.write(
      packet(
        0x10,
        "00 04 'MQTT'",
        Buffer.of(this.version),
        'c0 00 3c',
        expiry,
        string(this.id),
        string('soak'),
        string(PASSWORD),
      ),
    );
    let rest = Buffer.alloc(0);
    socket.on('data', (chunk) => {
      const split = splitPackets(Buffer.concat([rest, chunk]));
      rest = split.rest;
      for (const one of split.packets) {
        if (one.type !== CONNACK) this.receive(one);
        else if (one.body[1] === 0) this.#online(Boolean(one.body[0]));
      }
    });
    socket
      .on('error', () => {})
      .on('close', () => {
        this.isOnline = false;
        setTimeout(() => this.#connect(), 30);
      });
  }

  #online(hasSession) {
    this.isOnline = true;
    this.connections++;
    this.resume(hasSession);
  }

  /** Resets the connection in the middle of a packet. */
  cut() {
    const { socket } = this;
    if (!this.isOnline) return;
    this.isOnline = false;
    socket
      .pause()
      .write(packet(0x32, string('soak/cut'), '00 01 00 00').subarray(0, 7), () => socket.resetAndDestroy());
  }

  send(bytes) {
    if (this.isOnline) this.socket.write(bytes);
  }

  stop() {
    this.#isStopped = true;
    this.socket.destroy();
  }
}

/** The last topic level for a message's number. The proxy denies publishing `refused` and delivering `hidden`. */
export function fateOf(number) {
  return number % 7 === 3 ? 'refused' : number % 11 === 5 ? 'hidden' : 'allowed';
}

export class Publisher extends Device {
  sent = 0;
  acknowledged = 0;
  /** By packet id, oldest first: `{ number, isReleased }`. */
  inFlight = new Map();

  constructor(id, version, port, qos) {
    super(id, version, port);
    this.qos = qos;
  }

  publishMore() {
    for (let count = 0; count < 4 && this.isOnline && this.inFlight.size < WINDOW; count++) {
      // Packet ids are reused quickly, so that an id which the broker still holds would show up as a lost message.
      const packetId = (this.sent % 64) + 1;
      if (this.inFlight.has(packetId)) return;
      this.inFlight.set(packetId, { number: this.sent++, isReleased: false });
      this.#transmit(packetId, 0);
    }
  }

  resume() {
    for (const packetId of this.inFlight.keys()) this.#transmit(packetId, 0x08);
  }

  receive({ type, body }) {
    if (![PUBACK, PUBREC, PUBCOMP].includes(type)) return;
    const packetId = body.readUInt16BE();
    const message = this.inFlight.get(packetId);
    if (!message) return;
    if (type === PUBREC && !(body[2] >= 0x80)) {
      message.isReleased = true;
      this.#transmit(packetId);
    } else {
      this.inFlight.delete(packetId);
      this.acknowledged++;
    }
  }

  #transmit(packetId, dup) {
    const { number, isReleased } = this.inFlight.get(packetId);
    const payload = Buffer.from(String(number).padEnd(number % 50 === 0 ? 20_000 : 20));
    const topic = string(`soak/${this.id}/${fateOf(number)}`);
    this.send(
      isReleased
        ? packet(0x62, uint16(packetId))
        : packet(0x30 | dup | (this.qos << 1), topic, uint16(packetId), this.properties, payload),
    );
  }
}

export class Subscriber extends Device {
  isSubscribed = false;
  /** The numbers that arrived from each publisher, in order. */
  received = new Map();
  #unreleased = new Set();

  resume(hasSession) {
    if (!hasSession || !this.isSubscribed)
      this.send(packet(0x82, '00 01', this.properties, string('soak/#'), '02'));
  }

  receive({ type, bytes, body }) {
    if (type === SUBACK) this.isSubscribed = true;
    if (type === PUBREL) {
      this.#unreleased.delete(body.readUInt16BE());
      this.send(packet(0x70, body.subarray(0, 2)));
    }
    if (type !== PUBLISH) return;

    const idAt = 2 + body.readUInt16BE();
    const [packetId, isQos2] = [body.readUInt16BE(idAt), Boolean(bytes[0] & 4)];
    if (!isQos2 || !this.#unreleased.has(packetId)) {
      const [, publisher] = body.toString('utf8', 2, idAt).split('/');
      if (!this.received.has(publisher)) this.received.set(publisher, []);
      this.received
        .get(publisher)
        .push(Number(body.toString('utf8', idAt + 2 + (this.version === 5 ? 1 : 0))));
    }
    if (isQos2) this.#unreleased.add(packetId);
    this.send(packet(isQos2 ? 0x50 : 0x40, uint16(packetId)));
  }
}
