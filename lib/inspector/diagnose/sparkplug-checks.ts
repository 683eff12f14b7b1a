import type { PacketEvent } from '../../api.js';
import type { PayloadDecoder } from '../../payload/decoder.js';
import { type RawPayload, type SparkplugTopic, sparkplugTopic } from '../../payload/sparkplug-wire.js';
import type { Connection } from '../record/connection.js';
import { isRetry } from '../../framing.js';
import { brokerTopic, type Entry } from '../record/history.js';
import type { DiagnosisCode } from '../schema.js';
import type { Diagnoses } from './diagnoses.js';

const SEQ_MODULUS = 256;
const MAX_NODES = 64;

interface EdgeNode {
  seq: number | undefined;
  /** The entry of its NBIRTH on this connection. */
  bornAt: number | undefined;
}

interface Sender {
  willSeq?: unknown;
  readonly nodes: Map<string, EdgeNode>;
}

function bdSeqOf(payload: RawPayload | undefined): unknown {
  const metric = payload?.metrics?.find(({ name }) => name === 'bdSeq');
  return metric?.long ?? metric?.int;
}

/** Follows Sparkplug's births and counters as they pass, since later they could not be put together. */
export class SparkplugChecks {
  private readonly senders = new WeakMap<Connection, Sender>();

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly decoder: PayloadDecoder,
  ) {}

  connecting(connection: Connection, { packet }: PacketEvent): void {
    const will = packet?.cmd === 'connect' ? packet.will : undefined;
    if (!will || sparkplugTopic(will.topic)?.type !== 'NDEATH') return;
    const death = this.decoder.followSparkplug({ topic: will.topic, payload: Buffer.from(will.payload) }, 0);
    this.senders.set(connection, { willSeq: bdSeqOf(death), nodes: new Map() });
  }

  message(connection: Connection, entry: Entry, publish: Buffer, payloadStart: number): void {
    const topic = brokerTopic(entry);
    const place = sparkplugTopic(topic);
    if (!place) return;
    // Deaths of nodes and commands have no seq.
    const isCounted =
      entry.direction === 'uplink' &&
      entry.outcome !== 'generated' &&
      !/^NDEATH$|CMD$/.test(place.type) &&
      !isRetry(publish);
    if (!isCounted && !place.type.endsWith('BIRTH')) return;
    const payload = this.decoder.followSparkplug(
      { topic, payload: publish.subarray(payloadStart) },
      entry.id,
    );
    if (!isCounted || !payload) return;
    for (const [code, message] of this.faults(connection, place, payload, entry.id))
      this.diagnoses.report(code, entry.origin, message, entry.topic);
  }

  private *faults(
    connection: Connection,
    place: SparkplugTopic,
    payload: RawPayload,
    id: number,
  ): Generator<[DiagnosisCode, string]> {
    const sender = this.senders.get(connection) ?? { nodes: new Map<string, EdgeNode>() };
    const node = sender.nodes.get(place.node) ?? { seq: undefined, bornAt: undefined };
    if (sender.nodes.size >= MAX_NODES && !sender.nodes.has(place.node)) return;
    this.senders.set(connection, sender);
    sender.nodes.set(place.node, node);
    const [last, seq] = [node.seq, payload.seq === undefined ? undefined : Number(payload.seq)];
    node.seq = seq;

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
    if (!place.type.endsWith('DATA')) return;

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
    const unknown =
      birth && payload.metrics?.find(({ alias }) => alias !== undefined && !birth.byAlias.has(alias));
    if (unknown)
      yield [
        'sparkplug-unknown-alias',
        `Its ${place.type} has the alias ${unknown.alias ?? ''}, which its birth did not declare.`,
      ];
  }
}
