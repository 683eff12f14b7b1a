import { LRUCache } from 'lru-cache';
import type { PacketEvent } from '../../../api.js';
import type { Encoded, PayloadDecoder } from '../../../payload/decoder.js';
import {
  isBirth,
  type RawPayload,
  type SparkplugTopic,
  sparkplugTopic,
} from '../../../payload/sparkplug-wire.js';
import { CostMeter } from '../../../payload/cost-meter.js';
import type { Backlog } from '../../store/backlog.js';
import { digestOf } from '../../store/decode-cache.js';
import { isShortened } from '../../store/stored-packet.js';
import type { Connection } from '../../store/connection.js';
import { isRetry, wholeSize } from '../../../packets/framing.js';
import { brokerTopic, type HistoryEntry } from '../../store/history.js';
import type { DiagnosisCode } from '../../schema.js';
import type { Diagnoses } from './diagnoses.js';

const SEQ_MODULUS = 256;
const MAX_NODES = 64;
/** A birth is known by its size and its start, which has its timestamp, since a large one may be seen only in part. */
const COMPARED_BYTES = 16 * 1024;
/** For how long a delivery of the same bytes counts as a copy of one birth, in milliseconds. */
const COPY_TIME = 10_000;

interface EdgeNode {
  seq: number | undefined;
  /** The entry that had it. */
  seqAt: number;
  /** The entry of its NBIRTH on this connection. */
  bornAt: number | undefined;
}

interface Sender {
  willSeq?: unknown;
  /** The last entry that could not be read, and the last such birth. What depends on them is not judged. */
  missedAt: number;
  birthMissedAt: number;
  readonly nodes: Map<string, EdgeNode>;
}

function bdSeqOf(payload: RawPayload | undefined): unknown {
  const metric = payload?.metrics?.find(({ name }) => name === 'bdSeq');
  return metric?.long ?? metric?.int;
}

/** Follows Sparkplug's births and counters close behind the relay, since later they could not be put together. */
export class SparkplugChecks {
  private readonly senders = new WeakMap<Connection, Sender>();
  /** When each birth passed, by its digest. */
  private readonly birthTimes = new LRUCache<string, number>({ max: 4096 });

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly decoder: PayloadDecoder,
    private readonly backlog: Backlog,
  ) {}

  connecting(connection: Connection, { packet }: PacketEvent): void {
    const will = packet?.cmd === 'connect' ? packet.will : undefined;
    if (!will || sparkplugTopic(will.topic)?.type !== 'NDEATH') return;
    const death = { topic: will.topic, payload: Buffer.from(will.payload) };
    this.backlog.add(death.topic.length + death.payload.length, () => {
      this.senderOn(connection).willSeq = bdSeqOf(this.decoder.followSparkplug(death, 0));
    });
  }

  message(connection: Connection, entry: HistoryEntry, publish: Buffer, payloadStart: number): void {
    const topic = brokerTopic(entry);
    const place = sparkplugTopic(topic);
    if (!place) return;
    // Deaths of nodes and commands have no seq.
    const isCounted =
      entry.direction === 'uplink' &&
      entry.outcome !== 'generated' &&
      !/^NDEATH$|CMD$/.test(place.type) &&
      !isRetry(publish);
    const message = { topic, payload: publish.subarray(payloadStart) };
    const isCopy = isBirth(place) && this.isCopy(message, wholeSize(publish) - payloadStart, entry.time);
    if (!isCounted && (!isBirth(place) || isCopy)) return;

    const miss = (): void => {
      // An earlier birth's names may no longer hold.
      if (isBirth(place)) this.decoder.births.learn(place, {}, entry.id, new CostMeter());
      if (!isCounted) return;
      const sender = this.senderOn(connection);
      sender.missedAt = Math.max(sender.missedAt, entry.id);
      if (isBirth(place)) sender.birthMissedAt = Math.max(sender.birthMissedAt, entry.id);
    };
    const follow = (): void => {
      const payload = this.decoder.followSparkplug(message, entry.id);
      if (!payload) miss();
      else if (isCounted)
        for (const [code, text] of this.faults(connection, place, payload, entry.id))
          this.diagnoses.report(code, entry.origin, text, { topic: entry.topic });
    };
    this.backlog.add(publish.length + entry.bytes.length, isShortened(publish) ? miss : follow, miss);
  }

  /** Each subscriber's copy of a birth passes too. */
  private isCopy({ topic, payload }: Encoded, size: number, time: number): boolean {
    const digest = digestOf([topic, size], payload.subarray(0, COMPARED_BYTES));
    if (time - (this.birthTimes.get(digest) ?? -Infinity) < COPY_TIME) return true;
    this.birthTimes.set(digest, time);
    return false;
  }

  private senderOn(connection: Connection): Sender {
    const sender = this.senders.get(connection) ?? { missedAt: 0, birthMissedAt: 0, nodes: new Map() };
    this.senders.set(connection, sender);
    return sender;
  }

  private *faults(
    connection: Connection,
    place: SparkplugTopic,
    payload: RawPayload,
    id: number,
  ): Generator<[DiagnosisCode, string]> {
    const sender = this.senderOn(connection);
    const node = sender.nodes.get(place.node) ?? { seq: undefined, seqAt: 0, bornAt: undefined };
    if (sender.nodes.size >= MAX_NODES && !sender.nodes.has(place.node)) return;
    sender.nodes.set(place.node, node);
    const last = node.seqAt > sender.missedAt ? node.seq : undefined;
    const seq = payload.seq === undefined ? undefined : Number(payload.seq);
    [node.seq, node.seqAt] = [seq, id];

    if (place.type === 'NBIRTH') {
      node.bornAt = id;
      const born = bdSeqOf(payload);
      if (sender.willSeq !== undefined && born !== sender.willSeq)
        yield [
          'sparkplug-bdseq',
          `Its will has the bdSeq ${JSON.stringify(sender.willSeq)}, but its NBIRTH has ${JSON.stringify(born ?? null).replace('null', 'none')}.`,
        ];
      return;
    }
    if (last !== undefined && seq !== undefined && seq !== (last + 1) % SEQ_MODULUS)
      yield [
        'sparkplug-seq-gap',
        `After the seq ${last} came a ${place.type} with ${seq}, not ${(last + 1) % SEQ_MODULUS}.`,
      ];
    if (!place.type.endsWith('DATA') || sender.birthMissedAt > (node.bornAt ?? 0)) return;

    const { births } = this.decoder;
    const birth = births.find(place, id);
    // If the node's own birth has been forgotten, so may its device's.
    const lacksDeviceBirth =
      node.bornAt !== undefined &&
      (birth?.lastAt ?? 0) < node.bornAt &&
      place.device !== undefined &&
      births.find({ ...place, device: undefined }, id) !== undefined;
    if (node.bornAt === undefined ? connection.hasConnect : lacksDeviceBirth) {
      yield [
        'sparkplug-no-birth',
        `It sent ${place.type} before any ${node.bornAt === undefined ? 'NBIRTH' : 'DBIRTH'} on this connection.`,
      ];
      return;
    }
    // A birth that could not be read is kept as an empty one.
    if (!birth || birth.byName.size === 0) return;
    const unknown = payload.metrics?.find(({ alias }) => alias !== undefined && !birth.byAlias.has(alias));
    if (unknown)
      yield [
        'sparkplug-unknown-alias',
        `Its ${place.type} has the alias ${unknown.alias ?? ''}, which its birth did not declare.`,
      ];
  }
}
