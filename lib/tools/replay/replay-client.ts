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
/** Mosquitto's default, and no MQTT 3 broker can tell its own. */
const WINDOW = 20;
const MAX_PACKET_SIZE = 257 * 1024 * 1024;
const MAX_UNCONFIRMED = 1000;

export interface Login {
  readonly clientId: string;
  readonly version: ProtocolVersion;
  readonly username: string | undefined;
  readonly password: string | undefined;
}

export interface Outcomes {
  acknowledged(count: number): void;
  failed(count: number, reason: string): void;
}

interface Terms {
  readonly maximumPacketSize?: number;
  readonly maximumQoS?: number;
  readonly retainAvailable?: boolean;
}

/** What the broker has said that it would close the connection for, and so cost all later packets. */
function objectionTo(packet: Buffer, terms: Terms): string | undefined {
  const { maximumPacketSize = Infinity, maximumQoS = 2, retainAvailable = true } = terms;
  if (packet.length > maximumPacketSize) return `the broker takes at most ${maximumPacketSize} bytes`;
  if (typeAt(packet) !== 'publish') return undefined;
  if (qosIn(packet.readUInt8(0)) > maximumQoS) return `the broker takes at most QoS ${maximumQoS}`;
  return isRetained(packet) && !retainAvailable ? 'the broker takes no retained messages' : undefined;
}

/** The connection that plays one recorded client. Each packet that it is given ends as acknowledged, or as failed. */
export class StandIn {
  /** Why it takes no more. */
  fault: string | undefined;
  isAccepted = false;
  private readonly stream: ByteStream;
  private readonly framer = new Framer();
  private readonly inFlight = new Set<number>();
  /** QoS 0 has no acknowledgement, so the answer to a ping that follows stands for one. */
  private unpinged = 0;
  private readonly pings: number[] = [];
  private terms: Terms = {};
  private window = WINDOW;
  private lastId = 0;
  private pinger: NodeJS.Timeout | undefined;
  private wake: (() => void) | undefined;

  constructor(
    dialer: Dialer,
    readonly login: Login,
    private readonly outcomes: Outcomes,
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
    await this.until(() => this.isAccepted);
  }

  /** `idAt` is where the packet id goes, if it has one. */
  async send(packet: Buffer, idAt: number | undefined): Promise<void> {
    const isAnswered = idAt !== undefined;
    if (this.unpinged >= MAX_UNCONFIRMED || this.stream.writableNeedDrain) await this.settled();
    if (isAnswered) await this.until(() => this.inFlight.size < this.window);
    const fault = this.fault ?? objectionTo(packet, this.terms);
    if (fault !== undefined) {
      this.outcomes.failed(1, fault);
      return;
    }
    do this.lastId = (this.lastId % 0xffff) + 1;
    while (this.inFlight.has(this.lastId));
    if (isAnswered) this.inFlight.add(this.lastId);
    else this.unpinged++;
    if (isAnswered) packet.writeUInt16BE(this.lastId, idAt);
    this.stream.write(packet);
  }

  /** Resolves once the broker has dealt with all that was sent. */
  async settled(): Promise<void> {
    if (this.unpinged > 0) this.ping();
    await this.until(() => this.inFlight.size === 0 && this.pings.length === 0);
  }

  async close(): Promise<void> {
    await this.settled();
    if (this.fault !== undefined) return;
    this.stream.end(DISCONNECT);
    await this.until(() => false);
  }

  private ping(): void {
    this.pings.push(this.unpinged);
    this.unpinged = 0;
    if (this.stream.writable) this.stream.write(PINGREQ);
  }

  /** Gives up if nothing that was sent is answered for `timeout`. */
  private async until(isDone: () => boolean): Promise<void> {
    while (this.fault === undefined && !isDone()) {
      const timer = setTimeout(() => {
        this.fail(`the broker did not answer within ${this.timeout} ms`);
      }, this.timeout);
      await new Promise<void>((resolve) => (this.wake = resolve));
      clearTimeout(timer);
    }
  }

  private fail(reason: string): void {
    if (this.fault !== undefined) return;
    this.fault = reason;
    const lost = this.pings.splice(0).reduce((sum, count) => sum + count, this.inFlight.size + this.unpinged);
    this.unpinged = 0;
    if (lost > 0) this.outcomes.failed(lost, reason);
    clearInterval(this.pinger);
    this.stream.destroy();
    this.wake?.();
  }

  private read(chunk: Buffer): void {
    this.framer.push(chunk);
    try {
      while (this.fault === undefined && this.framer.next(MAX_PACKET_SIZE)) this.take(this.framer);
    } catch (error) {
      this.fail(`the broker sent a malformed packet: ${describeError(error)}`);
    }
  }

  private take(packet: Frame): void {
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
      // One that only keeps the connection alive is no progress.
      const count = this.pings.shift() ?? 0;
      this.outcomes.acknowledged(count);
      if (count > 0 || this.inFlight.size === 0) this.wake?.();
    } else {
      if (type === 'connack') this.accept(packet);
      else this.answered(packet);
      this.wake?.();
    }
  }

  private reply(packet: Buffer): void {
    if (this.stream.writable) this.stream.write(packet);
  }

  private accept(packet: Frame): void {
    const terms = (this.terms = readConnack(packet, this.login.version));
    const { code, receiveMaximum = WINDOW, serverKeepAlive = 0 } = terms;
    if (code !== Reason.success) {
      this.fail(`the broker refused the connection: ${reasonName(connackReason(code))}`);
      return;
    }
    this.isAccepted = true;
    this.window = Math.min(receiveMaximum, WINDOW * 50);
    clearInterval(this.pinger);
    this.pinger = setInterval(this.ping.bind(this), (serverKeepAlive || KEEPALIVE) * 500);
  }

  private answered(packet: Frame): void {
    const [type, id] = [typeOf(packet), leadingPacketId(packet)];
    const isList = type === 'suback' || type === 'unsuback';
    const codes = isList
      ? readCodes(packet, this.login.version).items
      : packet.buffer.subarray(packet.body + 2, Math.min(packet.body + 3, packet.end));
    const refusal = codes.find((code) => code >= FIRST_REFUSAL_CODE);
    if (type === 'pubrec' && refusal === undefined) this.reply(encodeAck('pubrel', id));
    else if (!this.inFlight.delete(id)) return;
    else if (refusal === undefined) this.outcomes.acknowledged(1);
    else this.outcomes.failed(1, `the broker refused it: ${reasonName(refusal)}`);
  }
}
