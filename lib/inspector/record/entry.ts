import type { PacketEvent } from '../../api.js';
import type { Connection } from './connection.js';
import { recordOf, weightOfFilters } from '../../record/packet-record.js';
import type { Entry, History } from './history.js';
import { keep } from './kept-bytes.js';

const MAX_REASON_CODES = 64;

/** The bytes are given apart from the event, which copies them each time that it is asked. */
export function entryFor(
  { nextId, packetLimit }: History,
  time: number,
  connection: Connection,
  event: PacketEvent,
  bytes: Buffer,
  bytesAfter?: Buffer,
): Entry {
  const mark = connection.takeMark(event);
  const record = recordOf(event, bytesAfter);
  const { reasonCodes, filterDecisions } = record;
  // Field by field, because spreading the record makes an entry larger and several times slower to build.
  return {
    id: nextId,
    time,
    origin: connection.origin,
    direction: record.direction,
    type: record.type,
    topic: record.topic,
    topicAfter: record.topicAfter,
    qos: record.qos,
    packetId: record.packetId,
    reasonCodes: reasonCodes?.slice(0, MAX_REASON_CODES),
    size: record.size,
    outcome: record.outcome,
    reason: record.reason ?? mark,
    reasonKind: record.reasonKind,
    handler: record.handler,
    filterDecisions:
      filterDecisions && weightOfFilters(filterDecisions) <= packetLimit ? filterDecisions : undefined,
    defect: record.defect,
    wouldDeny: record.wouldDeny,
    bytes: keep(bytes, 0, packetLimit),
    bytesAfter: bytesAfter && keep(bytesAfter, 0, packetLimit),
    ackMs: undefined,
    acknowledges: undefined,
  };
}
