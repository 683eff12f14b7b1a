import { isUtf8 } from 'node:buffer';
import { isValidFilter, topicMatches } from '../api.js';
import { type Decoded, FORMATS, PayloadDecoder } from '../payload/decoder.js';
import { ProtoTypes } from '../payload/protobuf.js';
import { decodeText, readBytes } from '../support/text-file.js';

export interface DecoderOptions {
  /** The paths of `.proto` files. */
  readonly protoFiles?: readonly string[] | undefined;
  /** Topic filters, each with its format: `json`, `cbor`, `msgpack`, `text`, `sparkplug` or a protobuf message's name. */
  readonly formats?: Readonly<Record<string, string>> | undefined;
}

/**
 * A file that is neither UTF-8 nor UTF-16 (which has zero bytes) is read as Latin-1. Only its comments can be
 * affected, since names are ASCII.
 */
function readProto(path: string): string {
  const bytes = readBytes(path);
  return decodeText(isUtf8(bytes) || bytes.includes(0) ? bytes : Buffer.from(bytes.toString('latin1')), path);
}

/** Throws if a file is broken, or a format unknown. */
export function createDecoder({ protoFiles, formats = {} }: DecoderOptions): PayloadDecoder {
  const types = protoFiles && new ProtoTypes(protoFiles, readProto);
  const pairs = Object.entries(formats);
  for (const [filter, format] of pairs) {
    if (!isValidFilter(filter)) throw new Error(`${filter} is not a topic filter`);
    if (!FORMATS.includes(format) && !types?.find(format))
      throw new Error(
        `${format}, for ${filter}, is none of ${FORMATS.join(', ')} and the .proto files' messages`,
      );
  }
  return new PayloadDecoder((topic) => pairs.find(([filter]) => topicMatches(filter, topic))?.[1], types);
}

interface Decodable {
  readonly topic: string;
  readonly payload: Buffer;
  readonly properties?: { readonly contentType?: string };
}

/** The inspector's decoders, for handlers. The function remembers the Sparkplug births that it is given. */
export function payloadDecoder(options: DecoderOptions = {}): (message: Decodable) => Decoded | undefined {
  const decoder = createDecoder(options);
  return ({ topic, payload, properties }) =>
    decoder.decode({ topic, payload, contentType: properties?.contentType });
}
