import { firstByte, type Frame, type ProtocolVersion, WireError } from './frame.js';
import { scanProperties } from './properties.js';
import { Reader } from './reader.js';
import { assemble, text } from './writer.js';

const MAX_FILTERS_PER_PACKET = 10_000;

export interface Filter {
  readonly filter: string;
  /** The subscription options byte. An UNSUBSCRIBE has none. */
  readonly options: number | undefined;
}

/** SUBSCRIBE, UNSUBSCRIBE and their acknowledgements share a shape: an id, properties, then a list. */
export interface ListPacket<Item> {
  readonly firstByte: number;
  readonly packetId: number;
  /** The id and the properties, as sent. */
  readonly head: Buffer;
  readonly items: readonly Item[];
}

function readList<Item>(
  frame: Frame,
  version: ProtocolVersion,
  readItem: (reader: Reader) => Item,
): ListPacket<Item> {
  const reader = Reader.ofBody(frame);
  const packetId = reader.uint16('packet id');
  if (version === 5) scanProperties(new Reader(reader.properties()));
  const head = frame.buffer.subarray(frame.body, reader.offset);
  const items: Item[] = [];
  while (!reader.done) {
    if (items.push(readItem(reader)) > MAX_FILTERS_PER_PACKET) {
      throw new WireError(`it lists more than ${MAX_FILTERS_PER_PACKET} filters`);
    }
  }
  return { firstByte: firstByte(frame), packetId, head, items };
}

export function readFilters(frame: Frame, version: ProtocolVersion, hasOptions: boolean): ListPacket<Filter> {
  // Counting first spares decoding megabytes of filters for a packet that is refused anyway.
  if (frame.end - frame.body > 64 * 1024) {
    readList(frame, version, (reader) => {
      reader.skip(reader.uint16('topic filter'), 'topic filter');
      if (hasOptions) reader.uint8('subscription options');
    });
  }
  return readList(frame, version, (reader) => ({
    filter: reader.text('topic filter'),
    options: hasOptions ? reader.uint8('subscription options') : undefined,
  }));
}

export function writeFilters(original: ListPacket<Filter>, filters: readonly Filter[]): Buffer {
  const parts = filters.flatMap(({ filter, options }) => [
    text(filter, 'topic filter'),
    Buffer.from(options === undefined ? [] : [options]),
  ]);
  return assemble(original.firstByte, [original.head, ...parts]);
}

export function readCodes(frame: Frame, version: ProtocolVersion): ListPacket<number> {
  return readList(frame, version, (reader) => reader.uint8('reason code'));
}

export function writeCodes(original: ListPacket<number>, codes: readonly number[]): Buffer {
  return assemble(original.firstByte, [original.head, Buffer.from(codes)]);
}
