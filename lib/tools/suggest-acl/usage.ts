import { type Client, isValidFilter, type PacketEvent, splitShare, topicMatches } from '../../api.js';
import type { Standing } from '../../capture/format.js';
import type { RecordedClient } from '../../capture/read/recorded.js';
import { FIRST_REFUSAL_CODE } from '../../packets/names.js';
import { sentFilters } from '../../record/filters.js';

const MAX_WEIGHT = 400 * 1024 * 1024;
const USE_OVERHEAD = 400;
const MAX_UNANSWERED = 1000;

export const KINDS = ['publishes', 'wills', 'subscriptions', 'deliveries'] as const;
export type Kind = (typeof KINDS)[number];
export type Counts = Record<Kind, number>;
export type Access = 'read' | 'write';

/** One user name and client id, with the topics and filters that it used, by the names that it knows. */
export interface Device {
  readonly username: string | undefined;
  readonly id: string;
  readonly write: Map<string, Counts>;
  readonly read: Map<string, Counts>;
  /** Those of `read` that have a wildcard. */
  readonly wide: string[];
}

type Counted = readonly [counts: Counts, kind: Kind];

export function noCounts(): Counts {
  return { publishes: 0, wills: 0, subscriptions: 0, deliveries: 0 };
}

function refusals({ packet }: PacketEvent): boolean[] {
  if (packet?.cmd === 'suback') return packet.granted.map((code) => Number(code) >= FIRST_REFUSAL_CODE);
  if (packet?.cmd === 'connack') return [(packet.reasonCode ?? packet.returnCode) !== 0];
  return [
    (packet?.cmd === 'puback' || packet?.cmd === 'pubrec') && (packet.reasonCode ?? 0) >= FIRST_REFUSAL_CODE,
  ];
}

/** Counts who used which topic. What the proxy denied, or the broker refused, does not count. */
export class Usage {
  readonly devices = new Map<string, Device>();
  /** What is left out, by the reason. */
  readonly leftOut = { denied: 0, unknown: 0, illegal: 0 };
  /** Uses that the broker may yet refuse: by packet id, and under 0 all until its CONNACK. */
  private readonly unanswered = new Map<Client, Map<number, (Counted | undefined)[]>>();
  private readonly refused = new WeakSet<Client>();
  private weight = 0;

  standing(client: RecordedClient, { willTopic, asked }: Standing): void {
    if (willTopic !== undefined) this.use(client, 'wills', willTopic);
    for (const { topic } of asked) this.use(client, 'subscriptions', topic);
  }

  packet(client: RecordedClient, event: PacketEvent): void {
    const { type, direction, outcome, packetId = 0 } = event;
    if (outcome === 'generated' || outcome === 'absorbed') return;
    if (outcome === 'denied') this.leftOut.denied++;
    else if (type === 'publish' && direction === 'downlink') this.deliver(client, event);
    else if (type === 'publish')
      this.expectAnswer(client, packetId, [this.use(client, 'publishes', event.topic ?? '')]);
    else if (type === 'subscribe')
      this.expectAnswer(
        client,
        packetId,
        sentFilters(event).map(({ asked }) => this.use(client, 'subscriptions', splitShare(asked).topic)),
      );
    else if (type === 'connect') this.connecting(client, event);
    else if (direction === 'downlink' && type !== 'pubrel') this.answered(client, event);
  }

  disconnect(client: Client): void {
    // Its CONNECT was never answered.
    for (const use of this.unanswered.get(client)?.get(0) ?? []) this.takeBack(use);
    this.unanswered.delete(client);
  }

  private connecting(client: RecordedClient, { packet, after = packet }: PacketEvent): void {
    const will =
      packet?.cmd === 'connect' && after?.cmd === 'connect' && after.will ? packet.will : undefined;
    this.unanswered.set(client, new Map([[0, will ? [this.use(client, 'wills', will.topic)] : []]]));
  }

  private deliver(client: RecordedClient, event: PacketEvent): void {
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

  private expectAnswer(client: Client, packetId: number, uses: (Counted | undefined)[]): void {
    const open = this.unanswered.get(client) ?? new Map<number, (Counted | undefined)[]>();
    this.unanswered.set(client, open);
    const beforeConnack = open.get(0);
    if (beforeConnack && beforeConnack.length < MAX_UNANSWERED) beforeConnack.push(...uses);
    else if (packetId !== 0 && open.size < MAX_UNANSWERED) open.set(packetId, uses);
  }

  private answered(client: Client, event: PacketEvent): void {
    const open = this.unanswered.get(client);
    const key = event.type === 'connack' ? 0 : (event.packetId ?? -1);
    const uses = open?.get(key);
    if (!uses) return;
    open?.delete(key);
    if (event.size <= 4 && event.type !== 'connack') return;
    const codes = refusals(event);
    if (key === 0 && codes[0]) this.refused.add(client);
    for (const [index, use] of uses.entries()) if (codes[key === 0 ? 0 : index]) this.takeBack(use);
  }

  private takeBack(use: Counted | undefined): void {
    if (!use) return;
    use[0][use[1]]--;
    this.leftOut.denied++;
  }

  private deviceOf({ username: given, id, assignedId = id }: Client): Device {
    const username = given === '' ? undefined : given;
    const key = JSON.stringify([username, assignedId]);
    let device = this.devices.get(key);
    if (device) return device;
    this.weigh(key);
    this.devices.set(
      key,
      (device = { username, id: assignedId, write: new Map(), read: new Map(), wide: [] }),
    );
    return device;
  }

  /** Counts one use. */
  use(client: RecordedClient, kind: Kind, topic: string): Counted | undefined {
    const isWide = /[+#]/.test(topic);
    const isLegal = isValidFilter(topic) && (kind === 'subscriptions' || !isWide);
    const excuse = !client.isKnown
      ? 'unknown'
      : this.refused.has(client)
        ? 'denied'
        : isLegal
          ? undefined
          : 'illegal';
    if (excuse) {
      this.leftOut[excuse]++;
      return undefined;
    }
    const device = this.deviceOf(client);
    const uses = kind === 'publishes' || kind === 'wills' ? device.write : device.read;
    let counts = uses.get(topic);
    if (!counts) {
      this.weigh(topic);
      uses.set(topic, (counts = noCounts()));
      if (isWide) device.wide.push(topic);
    }
    counts[kind]++;
    return [counts, kind];
  }

  private weigh(text: string): void {
    this.weight += 2 * text.length + USE_OVERHEAD;
    if (this.weight > MAX_WEIGHT)
      throw new Error(
        'the capture has too many different topics; choose a part of it with --client, --topic or --until',
      );
  }
}
