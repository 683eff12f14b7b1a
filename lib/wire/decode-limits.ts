// Counts the items in a packet's lists before the packet is decoded. A filter or property takes a few bytes on the
// wire, but a hundred or more once decoded. The relay refuses packets with too many, but observers also see refused
// packets, packets forwarded unparsed, and packets from capture files.

import { ConnectLayout } from './connect-layout.js';
import { type Frame, type ProtocolVersion, qosIn, firstByte, typeOf, unlessMalformed } from './frame.js';
import { PROPERTY_BY_ID, PROPERTY_SIZES } from './property-table.js';
import { Reader } from './reader.js';

/** The most filters, reason codes or properties that the relay reads in one packet. */
export const MAX_LIST_ITEMS = 10_000;

/** The field name for the Reader's errors, which are never shown here. */
const FIELD = 'field';

/** Whether the remaining bytes hold at most MAX_LIST_ITEMS items. `skipItem` returns false for an unreadable item. */
function isShortList(reader: Reader, skipItem: (reader: Reader) => boolean): boolean {
  for (let count = 0; !reader.done; count++) if (count === MAX_LIST_ITEMS || !skipItem(reader)) return false;
  return true;
}

function skipProperty(reader: Reader): boolean {
  const kind = PROPERTY_BY_ID[reader.uint8(FIELD)]?.kind;
  if (kind === undefined) return false;
  if (kind === 'varint') reader.varint(FIELD);
  else reader.skip(PROPERTY_SIZES[kind] ?? reader.uint16(FIELD), FIELD);
  if (kind === 'pair') reader.skip(reader.uint16(FIELD), FIELD);
  return true;
}

function isShortBlock(block: Buffer | undefined): boolean {
  return block === undefined || isShortList(new Reader(block), skipProperty);
}

class ConnectProperties extends ConnectLayout {
  areShort(frame: Frame): boolean {
    const reader = Reader.ofBody(frame);
    this.readProtocol(reader);
    this.readRest(reader);
    return (
      isShortBlock(this.value(frame.buffer, 'properties')) &&
      isShortBlock(this.value(frame.buffer, 'will properties'))
    );
  }
}

/** Steps over the fields that come before the properties. */
function skipToProperties(reader: Reader, frame: Frame): void {
  switch (typeOf(frame)) {
    case 'publish':
      reader.skip(reader.uint16(FIELD) + (qosIn(firstByte(frame)) === 0 ? 0 : 2), FIELD);
      break;
    case 'disconnect':
    case 'auth':
      reader.skip(1, FIELD);
      break;
    case 'puback':
    case 'pubrec':
    case 'pubrel':
    case 'pubcomp':
      reader.skip(3, FIELD);
      break;
    default:
      reader.skip(2, FIELD);
  }
}

function hasShortLists(frame: Frame, version: ProtocolVersion): boolean {
  const type = typeOf(frame);
  if (type === 'connect') return new ConnectProperties().areShort(frame);
  const reader = Reader.ofBody(frame);
  skipToProperties(reader, frame);
  if (version === 5 && !isShortBlock(reader.properties())) return false;
  if (type === 'suback' || type === 'unsuback') return reader.end - reader.offset <= MAX_LIST_ITEMS;
  if (type !== 'subscribe' && type !== 'unsubscribe') return true;
  return isShortList(reader, () => {
    reader.skip(reader.uint16(FIELD) + (type === 'subscribe' ? 1 : 0), FIELD);
    return true;
  });
}

/** False if a list in the packet is over the limit, or if the packet is large and too malformed to count. */
export function isWithinDecodeLimits(frame: Frame, version: ProtocolVersion): boolean {
  if (frame.end - frame.body <= MAX_LIST_ITEMS) return true;
  return unlessMalformed(() => hasShortLists(frame, version)) ?? false;
}
