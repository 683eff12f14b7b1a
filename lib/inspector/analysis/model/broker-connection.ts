import type { Packet } from '../../../api.js';
import { expiryProperty } from '../../../packets/framing.js';
import type { Moment } from '../../store/history.js';
import { toStored } from '../../store/stored-bytes.js';
import { ifShort, type Message, type Sender, VALUE_BYTES } from './message.js';
import type { Session } from './session.js';

const NEVER = 0xffffffff;

type Connect = Extract<Packet, { cmd: 'connect' }>;
type Sent = NonNullable<Connect['will']>;

/**
 * `denied`: a gate took it out of the CONNECT. `discarded`: by a DISCONNECT. `cancelled`: the client was back within the
 * delay. `doubtful`: a new connection took its place, where brokers differ.
 */
export type WillState = 'armed' | 'denied' | 'discarded' | 'delayed' | 'cancelled' | 'doubtful' | 'fired';

/** A connection's will, as the broker was given it. */
export class Will {
  readonly topic: string;
  readonly ownTopic: string;
  /** In milliseconds. */
  readonly delay: number;
  state: WillState;
  /** When it came to that state. */
  since: Moment;
  private readonly content: Pick<Message, 'id' | 'qos' | 'retain' | 'size' | 'value' | 'properties'>;

  /** `given` is absent if the broker did not get it. `connect` is the moment of its CONNECT. */
  constructor(sent: Sent, given: Sent | undefined, connect: Moment) {
    const { topic, qos = 0, retain = false, payload, properties } = given ?? sent;
    const bytes = Buffer.from(payload);
    this.topic = topic;
    this.ownTopic = ifShort(sent.topic) ?? topic;
    this.delay = 1000 * (properties?.willDelayInterval ?? 0);
    this.state = given ? 'armed' : 'denied';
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

  become(state: WillState, moment: Moment): void {
    this.state = state;
    this.since = moment;
  }

  asMessage(sender: Sender): Message {
    const { topic, ownTopic } = this;
    return { ...this.since, ...this.content, sender, isWill: true, topic, ownTopic, hitch: undefined };
  }
}

/** One connection as the broker sees it: its terms, and the time that it spent in its session. */
export class Stay {
  /** The client id that the broker was given, or that it assigned. */
  brokerClientId = '';
  /** Undefined if a capture lacks the CONNECT. */
  isClean: boolean | undefined;
  /** How many milliseconds the session outlives the connection. */
  sessionExpiry: number | undefined;
  /** A broker sends a bridge none of its own messages, as No Local does in MQTT 5. */
  isBridge = false;
  maximumPacketSize = Infinity;
  receiveMaximum = Infinity;
  will: Will | undefined;
  /** Undefined until the broker accepts it. */
  session: Session | undefined;
  arrived: Moment | undefined;
  left: Moment | undefined;
  /** Whether there were earlier connections that are no longer kept. */
  hasLostPast = false;
  /** The deliveries that wait for the client's acknowledgement. */
  inFlight = 0;
  /** Whether a DISCONNECT has told the broker to discard the will. */
  hasWaivedWill = false;

  /** `given` is the CONNECT as the gates left it. */
  noteConnect(sent: Connect, given: Connect, moment: Moment): void {
    const { clientId, clean = true, protocolVersion, properties = {} } = given;
    this.brokerClientId = clientId;
    this.isClean = clean;
    this.isBridge = 'bridgeMode' in given;
    this.setExpiry(protocolVersion === 5 ? (properties.sessionExpiryInterval ?? 0) : clean ? 0 : NEVER);
    this.maximumPacketSize = properties.maximumPacketSize ?? Infinity;
    this.receiveMaximum = properties.receiveMaximum ?? Infinity;
    this.will = sent.will && new Will(sent.will, given.will, moment);
  }

  noteConnack({ properties = {} }: Extract<Packet, { cmd: 'connack' }>): void {
    this.brokerClientId = properties.assignedClientIdentifier ?? this.brokerClientId;
    this.setExpiry(properties.sessionExpiryInterval);
  }

  noteGoodbye({ reasonCode = 0, properties = {} }: Extract<Packet, { cmd: 'disconnect' }>): void {
    this.hasWaivedWill = reasonCode === 0;
    // A session that was to end with its connection cannot be prolonged (MQTT 5, section 3.14.2.2.2).
    if (this.sessionExpiry !== 0) this.setExpiry(properties.sessionExpiryInterval);
  }

  /** When the session ends if the client stays away. Undefined while it is here, or if that is not known. */
  get sessionEnd(): number | undefined {
    return this.left && this.sessionExpiry !== undefined ? this.left.time + this.sessionExpiry : undefined;
  }

  private setExpiry(seconds: number | undefined): void {
    if (seconds !== undefined) this.sessionExpiry = seconds === NEVER ? Infinity : 1000 * seconds;
  }
}
