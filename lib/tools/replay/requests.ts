// Prepares recorded packets for sending on a new connection.

import type { ProtocolVersion } from '../../api.js';
import type { StoredSubscription } from '../../capture/format.js';
import type { RecordedEvent } from '../../capture/read/recorded.js';
import { encodePacket } from '../../wire/codec.js';
import { bytesOf, DUP, frameOf } from '../../wire/frame.js';
import { NO_ALIAS, withoutAlias } from '../../wire/properties.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { readFilters, writeFilters } from '../../wire/subscribe.js';
import { joinShare } from '../../wire/topic-filter.js';

export interface Request {
  readonly bytes: Buffer;
  readonly version: ProtocolVersion;
  /** The offset of the packet id in `bytes`. Undefined at QoS 0. */
  readonly packetIdOffset: number | undefined;
  /** Set only for a PUBLISH. */
  readonly topic?: string | undefined;
}

/** A topic alias is valid only on its original connection, so it is replaced by the topic. */
function publishRequest({ bytes: recorded, topic }: RecordedEvent, version: ProtocolVersion): Request {
  const header = new PublishHeader(version).read(frameOf(recorded));
  const block = recorded.subarray(header.propertiesStart, header.payloadStart);
  const properties = header.alias === NO_ALIAS ? undefined : withoutAlias(block);
  const edits = { topic, retain: header.retain, properties, payload: undefined };
  const bytes = properties ? bytesOf(rewritePublish(frameOf(recorded), header, edits)) : recorded;
  bytes.writeUInt8(bytes.readUInt8(0) & ~DUP);
  return {
    bytes,
    version,
    topic,
    packetIdOffset: header.qos === 0 ? undefined : header.read(frameOf(bytes)).topicEnd,
  };
}

/** Throws a WireError if the packet is malformed. */
export function requestOf(event: RecordedEvent, version: ProtocolVersion): Request {
  if (event.type === 'publish') return publishRequest(event, version);
  const list = readFilters(frameOf(event.bytes), version, event.type === 'subscribe');
  const bytes = writeFilters(
    { ...list, firstByte: list.firstByte & ~DUP },
    list.items.filter((_, index) => event.filterDecisions?.[index]?.outcome === 'allowed'),
  );
  return { bytes, version, packetIdOffset: frameOf(bytes).body };
}

/** Builds a SUBSCRIBE for the subscriptions that a client had before the capture began. */
export function subscribeRequest(prior: readonly StoredSubscription[], version: ProtocolVersion): Request {
  const subscriptions = prior.map((subscription) => ({
    topic: joinShare(subscription),
    qos: subscription.qos,
  }));
  const bytes = encodePacket({ cmd: 'subscribe', messageId: 1, subscriptions }, version);
  return { bytes, version, packetIdOffset: frameOf(bytes).body };
}
