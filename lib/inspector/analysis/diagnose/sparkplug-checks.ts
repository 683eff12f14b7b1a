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
/**
 * A birth is identified by its size and its first bytes, which include its timestamp. The rest of a large
 * birth may not be available.
 */
const COMPARED_BYTES = 16 * 1024;
/** For this long, a packet with the same bytes counts as another copy of the same birth. */
const COPY_WINDOW_MS = 10_000;

interface EdgeNode {
  seq: number | undefined;
  /** The id of the history entry that carried `seq`. */
  seqEntryId: number;
  /** The id of the history entry of the node's NBIRTH on this connection. */
  birthEntryId: number | undefined;
}

interface PublisherState {
  /** The payload of the connection's NDEATH will, reduced to its bdSeq. Absent if it has no such will. */
  will?: { readonly bdSeq: unknown };
  /**
   * The ids of the last message, and of the last birth, that could not be decoded. Checks that need them are
   * skipped.
   */
  lastMissedId: number;
  lastMissedBirthId: number;
  readonly nodes: Map<string, EdgeNode>;
}

function bdSeqOf(payload: RawPayload | undefined): unknown {
  const metric = payload?.metrics?.find(({ name }) => name === 'bdSeq');
  return metric?.long ?? metric?.int;
}

function describeBdSeq(bdSeq: unknown): string {
  return bdSeq === undefined ? 'no bdSeq' : `the bdSeq ${JSON.stringify(bdSeq)}`;
}

/**
 * Checks Sparkplug B births, sequence numbers and aliases. Messages are decoded shortly after they are
 * relayed, through the backlog, because this state could not be rebuilt from the history later.
 */
export class SparkplugChecks {
  private readonly publishers = new WeakMap<Connection, PublisherState>();
  /** When each birth was seen, by its digest. */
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
      this.stateOf(connection).will = { bdSeq: bdSeqOf(this.decoder.followSparkplug(death, 0)) };
    });
  }

  message(connection: Connection, entry: HistoryEntry, publish: Buffer, payloadStart: number): void {
    const topic = brokerTopic(entry);
    const parsedTopic = sparkplugTopic(topic);
    if (!parsedTopic) return;
    // Only a client's own publishes count towards the sequence. NDEATH and commands have no seq, and a retry
    // repeats one.
    const isCounted =
      entry.direction === 'uplink' &&
      entry.outcome !== 'generated' &&
      !/^NDEATH$|CMD$/.test(parsedTopic.type) &&
      !isRetry(publish);
    const message = { topic, payload: publish.subarray(payloadStart) };
    const isCopy =
      isBirth(parsedTopic) && this.isCopy(message, wholeSize(publish) - payloadStart, entry.time);
    if (!isCounted && (!isBirth(parsedTopic) || isCopy)) return;

    const markMissed = (): void => {
      // Store an empty birth, because the metric names of the previous birth may no longer be right.
      if (isBirth(parsedTopic)) this.decoder.births.learn(parsedTopic, {}, entry.id, new CostMeter());
      if (!isCounted) return;
      const publisher = this.stateOf(connection);
      publisher.lastMissedId = Math.max(publisher.lastMissedId, entry.id);
      if (isBirth(parsedTopic)) publisher.lastMissedBirthId = Math.max(publisher.lastMissedBirthId, entry.id);
    };
    const decodeAndCheck = (): void => {
      const payload = this.decoder.followSparkplug(message, entry.id);
      if (!payload) markMissed();
      else if (isCounted)
        for (const [code, text] of this.faults(connection, parsedTopic, payload, entry.id))
          this.diagnoses.report(code, entry.origin, text, { topic: entry.topic });
    };
    this.backlog.add(
      publish.length + entry.bytes.length,
      isShortened(publish) ? markMissed : decodeAndCheck,
      markMissed,
    );
  }

  /**
   * Whether this birth was just seen. The proxy sees it once from the publisher, and again for each
   * subscriber.
   */
  private isCopy({ topic, payload }: Encoded, size: number, time: number): boolean {
    const digest = digestOf([topic, size], payload.subarray(0, COMPARED_BYTES));
    if (time - (this.birthTimes.get(digest) ?? -Infinity) < COPY_WINDOW_MS) return true;
    this.birthTimes.set(digest, time);
    return false;
  }

  private stateOf(connection: Connection): PublisherState {
    const publisher = this.publishers.get(connection) ?? {
      lastMissedId: 0,
      lastMissedBirthId: 0,
      nodes: new Map(),
    };
    this.publishers.set(connection, publisher);
    return publisher;
  }

  private *faults(
    connection: Connection,
    parsedTopic: SparkplugTopic,
    payload: RawPayload,
    id: number,
  ): Generator<[DiagnosisCode, string]> {
    const publisher = this.stateOf(connection);
    const node = publisher.nodes.get(parsedTopic.node) ?? {
      seq: undefined,
      seqEntryId: 0,
      birthEntryId: undefined,
    };
    if (publisher.nodes.size >= MAX_NODES && !publisher.nodes.has(parsedTopic.node)) return;
    publisher.nodes.set(parsedTopic.node, node);
    const last = node.seqEntryId > publisher.lastMissedId ? node.seq : undefined;
    const seq = payload.seq === undefined ? undefined : Number(payload.seq);
    node.seq = seq;
    node.seqEntryId = id;

    if (parsedTopic.type === 'NBIRTH') {
      node.birthEntryId = id;
      const birthBdSeq = bdSeqOf(payload);
      if (publisher.will && birthBdSeq !== publisher.will.bdSeq)
        yield [
          'sparkplug-bdseq',
          `Its will has ${describeBdSeq(publisher.will.bdSeq)}, but its NBIRTH has ${birthBdSeq === undefined ? 'none' : JSON.stringify(birthBdSeq)}.`,
        ];
      return;
    }
    if (last !== undefined && seq !== undefined && seq !== (last + 1) % SEQ_MODULUS)
      yield [
        'sparkplug-seq-gap',
        `After the seq ${last} came a ${parsedTopic.type} with ${seq}, not ${(last + 1) % SEQ_MODULUS}.`,
      ];
    if (!parsedTopic.type.endsWith('DATA') || publisher.lastMissedBirthId > (node.birthEntryId ?? 0)) return;

    const { births } = this.decoder;
    const birth = births.find(parsedTopic, id);
    // If the node's birth has been evicted from the cache, the device's may have been too, so nothing is
    // reported.
    const lacksDeviceBirth =
      node.birthEntryId !== undefined &&
      (birth?.lastAt ?? 0) < node.birthEntryId &&
      parsedTopic.device !== undefined &&
      births.find({ ...parsedTopic, device: undefined }, id) !== undefined;
    if (node.birthEntryId === undefined ? connection.hasConnect : lacksDeviceBirth) {
      yield [
        'sparkplug-no-birth',
        `It sent ${parsedTopic.type} before any ${node.birthEntryId === undefined ? 'NBIRTH' : 'DBIRTH'} on this connection.`,
      ];
      return;
    }
    // A birth that could not be decoded is stored with no metrics, so its aliases are not known.
    if (!birth || birth.byName.size === 0) return;
    const unknown = payload.metrics?.find(({ alias }) => alias !== undefined && !birth.byAlias.has(alias));
    if (unknown)
      yield [
        'sparkplug-unknown-alias',
        `Its ${parsedTopic.type} has the alias ${unknown.alias ?? ''}, which its birth did not declare.`,
      ];
  }
}
