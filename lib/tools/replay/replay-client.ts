import type { ProtocolVersion } from '../../api.js';
import { isRetained, typeAt } from '../../packets/framing.js';
import { describeError } from '../../support/errors.js';
import type { ByteStream } from '../../transport/byte-stream.js';
import { type Dialer, PROBE } from '../../transport/dialer.js';
import { DISCONNECT, encodeAck, encodeConnect, PINGREQ } from '../../wire/codec.js';
import { readConnack } from '../../wire/connack.js';
import { type Frame, leadingPacketId, qosIn, typeOf } from '../../wire/frame.js';
import { Framer } from '../../wire/framer.js';
import { FIRST_REFUSAL_CODE } from '../../wire/numbers.js';
import { PublishHeader } from '../../wire/publish.js';
import { connackReason, Reason, reasonName, reasonNames } from '../../wire/reason-codes.js';
import { readCodes } from '../../wire/subscribe.js';

const KEEPALIVE = 60;
/** Mosquitto's default limit. It is used unless the broker announces a Receive Maximum, which MQTT 3 cannot do. */
const DEFAULT_MAX_IN_FLIGHT = 20;
const MAX_PACKET_SIZE = 257 * 1024 * 1024;
const MAX_UNCONFIRMED = 1000;

export interface Login {
  readonly clientId: string;
  readonly version: ProtocolVersion;
  readonly username: string | undefined;
  readonly password: string | undefined;
}

export interface ResultCounter {
  acknowledged(count: number): void;
  failed(count: number, reason: string): void;
}

interface BrokerLimits {
  readonly maximumPacketSize?: number;
  readonly maximumQoS?: number;
  readonly retainAvailable?: boolean;
}

/**
 * Describes the CONNACK limit that a packet exceeds, if any. Sending it would close the connection and lose all later
 * packets.
 */
function exceededLimit(packet: Buffer, limits: BrokerLimits): string | undefined {
  const { maximumPacketSize = Infinity, maximumQoS = 2, retainAvailable = true } = limits;
  if (packet.length > maximumPacketSize) return `the broker accepts at most ${maximumPacketSize} bytes`;
  if (typeAt(packet) !== 'publish') return undefined;
  if (qosIn(packet.readUInt8(0)) > maximumQoS) return `the broker accepts at most QoS ${maximumQoS}`;
  return isRetained(packet) && !retainAvailable ? 'the broker does not accept retained messages' : undefined;
}

/**
 * The connection to the broker that replays one recorded client. Every packet given to it is counted as acknowledged
 * or failed.
 */
export class ReplayClient {
  /** Why the connection has ended. Once this is set, further packets fail. */
  failure: string | undefined;
  isAccepted = false;
  private readonly stream: ByteStream;
  private readonly framer = new Framer();
  private readonly inFlight = new Set<number>();
  /**
   * The QoS 0 messages sent since the last PINGREQ. They have no acknowledgement, so the next ping's PINGRESP
   * confirms them.
   */
  private unconfirmed = 0;
  /** For each unanswered PINGREQ, the number of QoS 0 messages that its PINGRESP will confirm. */
  private readonly pings: number[] = [];
  private limits: BrokerLimits = {};
  private maxInFlight = DEFAULT_MAX_IN_FLIGHT;
  private lastId = 0;
  private keepaliveTimer: NodeJS.Timeout | undefined;
  private wake: (() => void) | undefined;

  constructor(
    dialer: Dialer,
    readonly login: Login,
    private readonly results: ResultCounter,
    private readonly timeout: number,
  ) {
    const { clientId, version, username } = login;
    const password = login.password === undefined ? undefined : Buffer.from(login.password);
    const connect = encodeConnect({ clientId, keepalive: KEEPALIVE, username, password }, version);
    const { stream, opened } = dialer.dial(PROBE);
    this.stream = stream
      .on('data', (chunk: Buffer) => {
        this.read(chunk);
      })
      .on('error', (error) => {
        this.fail(describeError(error));
      })
      .on('end', () => {
        this.fail('the broker closed the connection');
      });
    void Promise.resolve(opened).then(() => stream.write(connect));
  }

  async connected(): Promise<void> {
    await this.waitUntil(() => this.isAccepted);
  }

  /** Sends a packet. If it needs a packet id, a free one is written at `packetIdOffset`. */
  async send(packet: Buffer, packetIdOffset: number | undefined): Promise<void> {
    const expectsAck = packetIdOffset !== undefined;
    if (this.unconfirmed >= MAX_UNCONFIRMED || this.stream.writableNeedDrain) await this.settled();
    if (expectsAck) await this.waitUntil(() => this.inFlight.size < this.maxInFlight);
    const failure = this.failure ?? exceededLimit(packet, this.limits);
    if (failure !== undefined) {
      this.results.failed(1, failure);
      return;
    }
    do this.lastId = (this.lastId % 0xffff) + 1;
    while (this.inFlight.has(this.lastId));
    if (expectsAck) this.inFlight.add(this.lastId);
    else this.unconfirmed++;
    if (expectsAck) packet.writeUInt16BE(this.lastId, packetIdOffset);
    this.stream.write(packet);
  }

  /** Resolves once the broker has acknowledged everything sent so far, or the connection has failed. */
  async settled(): Promise<void> {
    if (this.unconfirmed > 0) this.ping();
    await this.waitUntil(() => this.inFlight.size === 0 && this.pings.length === 0);
  }

  async close(): Promise<void> {
    await this.settled();
    if (this.failure !== undefined) return;
    this.stream.end(DISCONNECT);
    // Wait for the broker to close the connection.
    await this.waitUntil(() => false);
  }

  private ping(): void {
    this.pings.push(this.unconfirmed);
    this.unconfirmed = 0;
    if (this.stream.writable) this.stream.write(PINGREQ);
  }

  /** Waits for a condition. Fails the connection if the broker acknowledges nothing for `timeout` milliseconds. */
  private async waitUntil(isDone: () => boolean): Promise<void> {
    while (this.failure === undefined && !isDone()) {
      const timer = setTimeout(() => {
        this.fail(`the broker did not answer within ${this.timeout} ms`);
      }, this.timeout);
      await new Promise<void>((resolve) => (this.wake = resolve));
      clearTimeout(timer);
    }
  }

  private fail(reason: string): void {
    if (this.failure !== undefined) return;
    this.failure = reason;
    const lost = this.pings
      .splice(0)
      .reduce((sum, count) => sum + count, this.inFlight.size + this.unconfirmed);
    this.unconfirmed = 0;
    if (lost > 0) this.results.failed(lost, reason);
    clearInterval(this.keepaliveTimer);
    this.stream.destroy();
    this.wake?.();
  }

  private read(chunk: Buffer): void {
    this.framer.push(chunk);
    try {
      while (this.failure === undefined && this.framer.next(MAX_PACKET_SIZE)) this.onPacket(this.framer);
    } catch (error) {
      this.fail(`the broker sent a malformed packet: ${describeError(error)}`);
    }
  }

  private onPacket(packet: Frame): void {
    const { version } = this.login;
    const type = typeOf(packet);
    if (type === 'publish') {
      const { qos, packetId } = new PublishHeader(version).read(packet);
      if (qos > 0) this.reply(encodeAck(qos === 1 ? 'puback' : 'pubrec', packetId));
    } else if (type === 'pubrel') {
      this.reply(encodeAck('pubcomp', leadingPacketId(packet)));
    } else if (type === 'disconnect') {
      this.fail(`the broker sent DISCONNECT: ${reasonNames(packet, version).join()}`);
    } else if (type === 'pingresp') {
      // The answer to a mere keep-alive ping is not progress, so it must not restart the timeout while packets are in
      // flight.
      const count = this.pings.shift() ?? 0;
      this.results.acknowledged(count);
      if (count > 0 || this.inFlight.size === 0) this.wake?.();
    } else {
      if (type === 'connack') this.onConnack(packet);
      else this.onAck(packet);
      this.wake?.();
    }
  }

  private reply(packet: Buffer): void {
    if (this.stream.writable) this.stream.write(packet);
  }

  private onConnack(packet: Frame): void {
    const limits = (this.limits = readConnack(packet, this.login.version));
    const { code, receiveMaximum = DEFAULT_MAX_IN_FLIGHT, serverKeepAlive = 0 } = limits;
    if (code !== Reason.success) {
      this.fail(`the broker refused the connection: ${reasonName(connackReason(code))}`);
      return;
    }
    this.isAccepted = true;
    this.maxInFlight = Math.min(receiveMaximum, DEFAULT_MAX_IN_FLIGHT * 50);
    clearInterval(this.keepaliveTimer);
    this.keepaliveTimer = setInterval(this.ping.bind(this), (serverKeepAlive || KEEPALIVE) * 500);
  }

  private onAck(packet: Frame): void {
    const type = typeOf(packet);
    const id = leadingPacketId(packet);
    const isList = type === 'suback' || type === 'unsuback';
    const codes = isList
      ? readCodes(packet, this.login.version).items
      : packet.buffer.subarray(packet.body + 2, Math.min(packet.body + 3, packet.end));
    const refusal = codes.find((code) => code >= FIRST_REFUSAL_CODE);
    if (type === 'pubrec' && refusal === undefined) this.reply(encodeAck('pubrel', id));
    else if (!this.inFlight.delete(id)) return;
    else if (refusal === undefined) this.results.acknowledged(1);
    else this.results.failed(1, `the broker refused it: ${reasonName(refusal)}`);
  }
}
