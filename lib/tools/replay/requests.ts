// Recorded packets, made fit to be sent on a new connection.

import type { ProtocolVersion } from '../../api.js';
import type { NotedSubscription } from '../../capture/format.js';
import type { RecordedEvent } from '../../capture/read/recorded.js';
import { encodePacket } from '../../wire/codec.js';
import { DUP, frameOf } from '../../wire/frame.js';
import { NO_ALIAS, withoutAlias } from '../../wire/properties.js';
import { PublishHeader, rewritePublish } from '../../wire/publish.js';
import { readFilters, writeFilters } from '../../wire/subscribe.js';
import { joinShare } from '../../wire/topic-filter.js';

export interface Request {
  readonly bytes: Buffer;
  readonly version: ProtocolVersion;
  /** Where its packet id goes; undefined at QoS 0. */
  readonly idAt: number | undefined;
  /** A message's topic. */
  readonly topic?: string | undefined;
}

/** An alias means nothing on another connection, so the topic takes its place. */
function publishRequest({ bytes: recorded, topic }: RecordedEvent, version: ProtocolVersion): Request {
  const header = new PublishHeader(version).read(frameOf(recorded));
  const block = recorded.subarray(header.propertiesStart, header.payloadStart);
  const properties = header.alias === NO_ALIAS ? undefined : withoutAlias(block);
  const bytes = properties
    ? rewritePublish(frameOf(recorded), header, {
        topic,
        retain: header.retain,
        properties,
        payload: undefined,
      })
    : recorded;
  bytes.writeUInt8(bytes.readUInt8(0) & ~DUP);
  return { bytes, version, topic, idAt: header.qos === 0 ? undefined : header.read(frameOf(bytes)).topicEnd };
}

/** Throws a WireError if the packet is malformed. */
export function requestOf(event: RecordedEvent, version: ProtocolVersion): Request {
  if (event.type === 'publish') return publishRequest(event, version);
  const list = readFilters(frameOf(event.bytes), version, event.type === 'subscribe');
  const bytes = writeFilters(
    { ...list, firstByte: list.firstByte & ~DUP },
    list.items.filter((_, index) => event.filterDecisions?.[index]?.outcome === 'allowed'),
  );
  return { bytes, version, idAt: frameOf(bytes).body };
}

/** For the subscriptions that a client had before the capture began. */
export function subscribeRequest(standing: readonly NotedSubscription[], version: ProtocolVersion): Request {
  const subscriptions = standing.map((one) => ({ topic: joinShare(one), qos: one.qos }));
  const bytes = encodePacket({ cmd: 'subscribe', messageId: 1, subscriptions }, version);
  return { bytes, version, idAt: frameOf(bytes).body };
}
