import { type Client, isValidFilter, type PacketEvent, splitShare, topicMatches } from '../../api.js';
import type { PriorState } from '../../capture/format.js';
import type { RecordedClient } from '../../capture/read/recorded.js';
import { FIRST_REFUSAL_CODE } from '../../packets/names.js';
import { sentFilters } from '../../record/filters.js';

/** The memory limit for all devices and topics, in bytes. */
const MAX_WEIGHT = 400 * 1024 * 1024;
const USE_OVERHEAD = 400;
const MAX_UNANSWERED = 1000;

export const KINDS = ['publishes', 'wills', 'subscriptions', 'deliveries'] as const;
export type Kind = (typeof KINDS)[number];
export type Counts = Record<Kind, number>;
export type Access = 'read' | 'write';

/** One combination of user name and client id, with the topics and filters that it used, as the client named them. */
export interface Device {
  readonly username: string | undefined;
  readonly id: string;
  readonly write: Map<string, Counts>;
  readonly read: Map<string, Counts>;
  /** The filters in `read` that contain a wildcard. */
  readonly wide: string[];
}

/** Identifies a counter that was incremented, so that the use can be retracted if the broker refuses it. */
type CountedUse = readonly [counts: Counts, kind: Kind];

export function noCounts(): Counts {
  return { publishes: 0, wills: 0, subscriptions: 0, deliveries: 0 };
}

/** For each reason code in an acknowledgement, whether it is a refusal. */
function refusals({ packet }: PacketEvent): boolean[] {
  if (packet?.cmd === 'suback') return packet.granted.map((code) => Number(code) >= FIRST_REFUSAL_CODE);
  if (packet?.cmd === 'connack') return [(packet.reasonCode ?? packet.returnCode) !== 0];
  return [
    (packet?.cmd === 'puback' || packet?.cmd === 'pubrec') && (packet.reasonCode ?? 0) >= FIRST_REFUSAL_CODE,
  ];
}

/**
 * Counts which device used which topic, as the input for a suggested ACL. Uses that the proxy denied or the broker
 * refused do not count.
 */
export class Usage {
  readonly devices = new Map<string, Device>();
  /** The number of uses that were not counted, by reason. */
  readonly leftOut = { denied: 0, unknown: 0, illegal: 0 };
  /** Uses that the broker may still refuse, by packet id. Key 0 holds all the uses made before the CONNACK. */
  private readonly unanswered = new Map<Client, Map<number, (CountedUse | undefined)[]>>();
  private readonly refused = new WeakSet<Client>();
  private weight = 0;

  /** Counts the will and subscriptions that a client had before the capture began. */
  priorState(client: RecordedClient, { willTopic, asked }: PriorState): void {
    if (willTopic !== undefined) this.use(client, 'wills', willTopic);
    for (const { topic } of asked) this.use(client, 'subscriptions', topic);
  }

  packet(client: RecordedClient, event: PacketEvent): void {
    const { type, direction, outcome, packetId = 0 } = event;
    if (outcome === 'generated' || outcome === 'absorbed') return;
    if (outcome === 'denied') this.leftOut.denied++;
    else if (type === 'publish' && direction === 'downlink') this.onDelivery(client, event);
    else if (type === 'publish')
      this.expectAnswer(client, packetId, [this.use(client, 'publishes', event.topic ?? '')]);
    else if (type === 'subscribe')
      this.expectAnswer(
        client,
        packetId,
        sentFilters(event).map(({ asked }) => this.use(client, 'subscriptions', splitShare(asked).topic)),
      );
    else if (type === 'connect') this.onConnect(client, event);
    else if (direction === 'downlink' && type !== 'pubrel') this.onAck(client, event);
  }

  disconnect(client: Client): void {
    // If the CONNECT was never answered, nothing that the client sent took effect.
    for (const use of this.unanswered.get(client)?.get(0) ?? []) this.retract(use);
    this.unanswered.delete(client);
  }

  private onConnect(client: RecordedClient, { packet, after = packet }: PacketEvent): void {
    const will =
      packet?.cmd === 'connect' && after?.cmd === 'connect' && after.will ? packet.will : undefined;
    this.unanswered.set(client, new Map([[0, will ? [this.use(client, 'wills', will.topic)] : []]]));
  }

  private onDelivery(client: RecordedClient, event: PacketEvent): void {
    const after = event.outcome === 'rewritten' ? event.after : undefined;
    const topic = (after?.cmd === 'publish' ? after.topic : event.topic) ?? '';
    const device = this.deviceOf(client);
    const covering = device.read.has(topic)
      ? topic
      : device.wide.find(
          (filter) => (device.read.get(filter)?.subscriptions ?? 0) > 0 && topicMatches(filter, topic),
        );
    const counts = covering === undefined ? undefined : device.read.get(covering);
    if (counts) counts.deliveries++;
    else this.use(client, 'deliveries', topic);
  }

  private expectAnswer(client: Client, packetId: number, uses: (CountedUse | undefined)[]): void {
    const pending = this.unanswered.get(client) ?? new Map<number, (CountedUse | undefined)[]>();
    this.unanswered.set(client, pending);
    const beforeConnack = pending.get(0);
    if (beforeConnack && beforeConnack.length < MAX_UNANSWERED) beforeConnack.push(...uses);
    else if (packetId !== 0 && pending.size < MAX_UNANSWERED) pending.set(packetId, uses);
  }

  private onAck(client: Client, event: PacketEvent): void {
    const pending = this.unanswered.get(client);
    const key = event.type === 'connack' ? 0 : (event.packetId ?? -1);
    const uses = pending?.get(key);
    if (!uses) return;
    pending?.delete(key);
    // An acknowledgement of four bytes has no reason code, so it means success and need not be decoded.
    if (event.size <= 4 && event.type !== 'connack') return;
    const codes = refusals(event);
    if (key === 0 && codes[0]) this.refused.add(client);
    for (const [index, use] of uses.entries()) if (codes[key === 0 ? 0 : index]) this.retract(use);
  }

  private retract(use: CountedUse | undefined): void {
    if (!use) return;
    use[0][use[1]]--;
    this.leftOut.denied++;
  }

  private deviceOf({ username: rawUsername, id, assignedId = id }: Client): Device {
    const username = rawUsername === '' ? undefined : rawUsername;
    const key = JSON.stringify([username, assignedId]);
    let device = this.devices.get(key);
    if (device) return device;
    this.trackMemory(key);
    this.devices.set(
      key,
      (device = { username, id: assignedId, write: new Map(), read: new Map(), wide: [] }),
    );
    return device;
  }

  /** Counts one use of a topic or filter. Returns undefined if the use is left out. */
  use(client: RecordedClient, kind: Kind, topic: string): CountedUse | undefined {
    const isWide = /[+#]/.test(topic);
    const isLegal = isValidFilter(topic) && (kind === 'subscriptions' || !isWide);
    const skipReason = !client.isKnown
      ? 'unknown'
      : this.refused.has(client)
        ? 'denied'
        : isLegal
          ? undefined
          : 'illegal';
    if (skipReason) {
      this.leftOut[skipReason]++;
      return undefined;
    }
    const device = this.deviceOf(client);
    const uses = kind === 'publishes' || kind === 'wills' ? device.write : device.read;
    let counts = uses.get(topic);
    if (!counts) {
      this.trackMemory(topic);
      uses.set(topic, (counts = noCounts()));
      if (isWide) device.wide.push(topic);
    }
    counts[kind]++;
    return [counts, kind];
  }

  private trackMemory(text: string): void {
    this.weight += 2 * text.length + USE_OVERHEAD;
    if (this.weight > MAX_WEIGHT)
      throw new Error(
        'the capture has too many different topics; choose a part of it with --client, --topic or --until',
      );
  }
}
