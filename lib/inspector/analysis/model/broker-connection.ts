import type { Packet } from '../../../api.js';
import { expiryProperty } from '../../../packets/framing.js';
import type { Moment } from '../../store/history.js';
import { toStored } from '../../store/stored-bytes.js';
import { ifShort, type Message, type Sender, VALUE_BYTES } from './message.js';
import type { Session } from './session.js';

/** The Session Expiry Interval that means that the session never expires. */
const NEVER_EXPIRES = 0xffffffff;

type Connect = Extract<Packet, { cmd: 'connect' }>;
type WillFields = NonNullable<Connect['will']>;

/**
 * - `armed`: the broker holds the will.
 * - `denied`: a gate removed it from the CONNECT.
 * - `discarded`: the client sent a normal DISCONNECT.
 * - `delayed`: the connection was lost, and the Will Delay Interval is running.
 * - `cancelled`: the client resumed its session within that delay.
 * - `doubtful`: it may or may not have been sent. Brokers differ when a new connection replaces the old one.
 * - `fired`: the broker should have published it.
 */
export type WillState = 'armed' | 'denied' | 'discarded' | 'delayed' | 'cancelled' | 'doubtful' | 'fired';

export type WillContent = Pick<Message, 'id' | 'qos' | 'retain' | 'size' | 'value' | 'properties'>;

/** A connection's will, as it was forwarded to the broker. */
export class Will {
  readonly topic: string;
  readonly senderTopic: string;
  /** In milliseconds. */
  readonly delay: number;
  state: WillState;
  /** When the will entered its current state. */
  since: Moment;
  readonly content: WillContent;

  /**
   * `original` is the client's will. `forwarded` is what the broker got, and is undefined if a gate removed
   * the will.
   */
  constructor(original: WillFields, forwarded: WillFields | undefined, connect: Moment) {
    const { topic, qos = 0, retain = false, payload, properties } = forwarded ?? original;
    const bytes = Buffer.from(payload);
    this.topic = topic;
    this.senderTopic = ifShort(original.topic) ?? topic;
    this.delay = 1000 * (properties?.willDelayInterval ?? 0);
    this.state = forwarded ? 'armed' : 'denied';
    this.since = connect;
    const expiry = expiryProperty(properties?.messageExpiryInterval);
    this.content = {
      id: connect.order,
      qos,
      retain,
      size: bytes.length,
      value: toStored(bytes, 0, VALUE_BYTES),
      properties: toStored(expiry, 0, expiry.length),
    };
  }

  setState(state: WillState, moment: Moment): void {
    this.state = state;
    this.since = moment;
  }

  asMessage(sender: Sender): Message {
    const { topic, senderTopic } = this;
    return {
      ...this.since,
      ...this.content,
      sender,
      target: sender.target,
      isWill: true,
      topic,
      senderTopic,
      renamedBy: undefined,
      failure: undefined,
    };
  }
}

/**
 * One connection as the broker sees it: what the CONNECT and CONNACK agreed, its session, and when it began
 * and ended.
 */
export class BrokerConnection {
  /** The client id that was forwarded to the broker, or that the broker assigned. */
  brokerClientId = '';
  /** Undefined if a capture lacks the CONNECT. */
  isClean: boolean | undefined;
  /** How many milliseconds the session outlives the connection. */
  sessionExpiry: number | undefined;
  /** A broker does not send a bridge its own messages, just as with No Local in MQTT 5. */
  isBridge = false;
  maximumPacketSize = Infinity;
  receiveMaximum = Infinity;
  will: Will | undefined;
  /** Undefined until the broker accepts the connection. */
  session: Session | undefined;
  acceptedAt: Moment | undefined;
  endedAt: Moment | undefined;
  /** Whether the client id had earlier connections that the model no longer keeps. */
  hasForgottenPredecessors = false;
  /** The number of deliveries that the client has not acknowledged yet. */
  inFlight = 0;
  /** Whether a DISCONNECT has told the broker to discard the will. */
  isWillDiscarded = false;

  /** `original` is the client's CONNECT, and `forwarded` is that packet after the gates changed it. */
  noteConnect(original: Connect, forwarded: Connect, moment: Moment): void {
    const { clientId, clean = true, protocolVersion, properties = {} } = forwarded;
    this.brokerClientId = clientId;
    this.isClean = clean;
    this.isBridge = 'bridgeMode' in forwarded;
    this.setExpiry(
      protocolVersion === 5 ? (properties.sessionExpiryInterval ?? 0) : clean ? 0 : NEVER_EXPIRES,
    );
    this.maximumPacketSize = properties.maximumPacketSize ?? Infinity;
    this.receiveMaximum = properties.receiveMaximum ?? Infinity;
    this.will = original.will && new Will(original.will, forwarded.will, moment);
  }

  noteConnack({ properties = {} }: Extract<Packet, { cmd: 'connack' }>): void {
    this.brokerClientId = properties.assignedClientIdentifier ?? this.brokerClientId;
    this.setExpiry(properties.sessionExpiryInterval);
  }

  noteDisconnect({ reasonCode = 0, properties = {} }: Extract<Packet, { cmd: 'disconnect' }>): void {
    this.isWillDiscarded = reasonCode === 0;
    // If the CONNECT had an expiry of 0, a DISCONNECT cannot extend the session (MQTT 5, section 3.14.2.2.2).
    if (this.sessionExpiry !== 0) this.setExpiry(properties.sessionExpiryInterval);
  }

  /**
   * When the session ends unless the client reconnects. Undefined while it is connected, or if the expiry is
   * not known.
   */
  get sessionExpiresAt(): number | undefined {
    return this.endedAt && this.sessionExpiry !== undefined
      ? this.endedAt.time + this.sessionExpiry
      : undefined;
  }

  private setExpiry(seconds: number | undefined): void {
    if (seconds !== undefined) this.sessionExpiry = seconds === NEVER_EXPIRES ? Infinity : 1000 * seconds;
  }
}
