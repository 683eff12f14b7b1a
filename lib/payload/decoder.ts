import { isUtf8 } from 'node:buffer';
import { decodeCbor } from './cbor.js';
import { compressionOf, inflate } from './compression.js';
import { decodeJson, decodeText } from './json.js';
import { decodeMsgpack } from './msgpack.js';
import { type PlainValue, plainValue } from './plain-value.js';
import { decodeProtobuf } from './protobuf-message.js';
import type { ProtoTypes } from './protobuf.js';
import { Births } from './sparkplug-births.js';
import { isBirth, type RawPayload, readSparkplug, sparkplugTopic } from './sparkplug-wire.js';
import { describeSparkplug } from './sparkplug.js';
import { CostMeter } from './cost-meter.js';

/**
 * `format` is, for example, `cbor`, `gzip+json` or `acme.Reading`. `guess` means that it was inferred from the
 * bytes alone.
 */
export type Decoded =
  | { readonly format: string; readonly value: PlainValue; readonly guess?: true }
  | { readonly format: string; readonly error: string };

export interface Encoded {
  readonly topic: string;
  readonly payload: Buffer;
  readonly contentType?: string | undefined;
  /** Set if `payload` is truncated. */
  readonly isShortened?: boolean;
}

export const MAX_DECODED_SIZE = 1024 * 1024;

const SELF_DESCRIBING: Partial<Record<string, (bytes: Buffer, work: CostMeter) => PlainValue>> = {
  json: decodeJson,
  cbor: decodeCbor,
  msgpack: decodeMsgpack,
  text: decodeText,
};

export const FORMATS = [...Object.keys(SELF_DESCRIBING), 'sparkplug'];

const CONTENT_TYPES: [RegExp, string][] = [
  [/^(?:[\w.+/-]*[/+])?json\s*(?:;|$)/i, 'json'],
  [/^(?:[\w.+/-]*[/+])?cbor\s*(?:;|$)/i, 'cbor'],
  [/^(?:application\/(?:x-|vnd\.)?)?msgpack\b/i, 'msgpack'],
];

/** For each binary format, whether a first byte can start a map or a list. */
const GUESSES: [string, (first: number) => boolean][] = [
  ['cbor', (first): boolean => (first > 0x80 && first < 0xc0) || first === 0xd9],
  ['msgpack', (first): boolean => (first > 0x80 && first < 0xa0) || (first >= 0xdc && first <= 0xdf)],
];

function attempt(format: string, decode: () => PlainValue): Decoded {
  try {
    return { format, value: decode() };
  } catch (error) {
    return { format, error: (error as Error).message };
  }
}

/**
 * Guesses the format. Only a map or list that spans the whole payload counts, since almost any bytes parse as a
 * number.
 */
function guessFormat(bytes: Buffer, work: CostMeter): Decoded | undefined {
  const isText = isUtf8(bytes);
  if (isText && !/^\s*[[{]/.test(bytes.toString('utf8', 0, 64))) return undefined;
  const formats = isText
    ? ['json']
    : GUESSES.filter(([, fits]) => fits(bytes[0] ?? 0)).map(([format]) => format);
  for (const format of formats) {
    const decoded = attempt(format, () => SELF_DESCRIBING[format]?.(bytes, work) ?? null);
    if (work.isOver) return decoded;
    if ('error' in decoded || typeof decoded.value !== 'object' || decoded.value === null) continue;
    if (isText) return decoded;
    const items = Array.isArray(decoded.value) ? decoded.value : Object.keys(decoded.value);
    if (items.length > 0) return { ...decoded, guess: true };
  }
  return undefined;
}

/**
 * Decodes payloads for display. The format comes from the first of these that gives one: the user's setting for the
 * topic, the content type, a Sparkplug topic, and the bytes themselves.
 */
export class PayloadDecoder {
  readonly births = new Births();

  constructor(
    private readonly formatFor: (topic: string) => string | undefined = (): undefined => undefined,
    private readonly protoTypes?: ProtoTypes,
  ) {}

  /**
   * Parses a Sparkplug payload, and remembers it if it is a birth certificate. `at` is any number that increases
   * with time.
   */
  followSparkplug({ topic, payload }: Encoded, at: number): RawPayload | undefined {
    const work = new CostMeter();
    const parsedTopic = sparkplugTopic(topic);
    if (!parsedTopic || payload.length > MAX_DECODED_SIZE) return undefined;
    try {
      const read = readSparkplug(payload, MAX_DECODED_SIZE, work);
      if (isBirth(parsedTopic)) this.births.learn(parsedTopic, read, at, work);
      return read;
    } catch {
      // The error is reported later, if the payload is decoded for display.
      return undefined;
    }
  }

  /**
   * Returns undefined for plain text and for bytes in no known format, and never throws. `at` selects the Sparkplug
   * birth that applied at that time. Without it, the message is taken to be the newest, and is remembered if it is
   * a birth.
   */
  decode(
    message: Encoded,
    at?: number,
    maxSize = MAX_DECODED_SIZE,
    work = new CostMeter(),
  ): Decoded | undefined {
    const { payload, isShortened } = message;
    const format = this.declaredFormat(message);
    const compression = compressionOf(payload);
    if (payload.length === 0) return undefined;
    if (isShortened || payload.length > maxSize) {
      const error = isShortened
        ? `only its first ${payload.length} bytes were kept`
        : `it is over ${maxSize} bytes`;
      const known = format ?? compression;
      return known === undefined ? undefined : { format: known, error };
    }
    const decodeAs = (bytes: Buffer): Decoded | undefined =>
      format === undefined
        ? guessFormat(bytes, work)
        : attempt(format, () => this.read(format, bytes, message.topic, at, maxSize, work));
    if (!compression) return decodeAs(payload);

    let inner: Buffer;
    try {
      inner = inflate(payload, maxSize, work);
    } catch (error) {
      const plain = compression === 'zlib' && format !== undefined ? decodeAs(payload) : undefined;
      return plain ?? { format: compression, error: (error as Error).message };
    }
    const decoded =
      decodeAs(inner) ?? (isUtf8(inner) ? { format: 'text', value: inner.toString() } : undefined);
    return decoded
      ? { ...decoded, format: `${compression}+${decoded.format}` }
      : attempt(compression, () => plainValue(inner, work));
  }

  /**
   * Whether the payload is readable text with no declared format, so that a list view can show it without decoding.
   */
  isText(message: Encoded): boolean {
    return this.declaredFormat(message) === undefined && isUtf8(message.payload);
  }

  private declaredFormat({ topic, contentType }: Encoded): string | undefined {
    return (
      this.formatFor(topic) ?? this.formatOfContentType(contentType) ?? (sparkplugTopic(topic) && 'sparkplug')
    );
  }

  private formatOfContentType(contentType: string | undefined): string | undefined {
    if (contentType === undefined || contentType.length > 256) return undefined;
    const named = /;\s*(?:proto|type|messageType)="?([\w.]+)/i.exec(contentType)?.[1] ?? contentType;
    if (this.protoTypes?.find(named)) return named;
    return CONTENT_TYPES.find(([pattern]) => pattern.test(contentType))?.[1];
  }

  private read(
    format: string,
    bytes: Buffer,
    topic: string,
    at: number | undefined,
    maxSize: number,
    work: CostMeter,
  ): PlainValue {
    const type = FORMATS.includes(format) ? undefined : this.protoTypes?.find(format);
    if (type) return decodeProtobuf(type, bytes, work);
    if (format !== 'sparkplug') return SELF_DESCRIBING[format]?.(bytes, work) ?? null;
    const parsedTopic = sparkplugTopic(topic);
    const payload = readSparkplug(bytes, maxSize, work);
    if (at === undefined && parsedTopic && isBirth(parsedTopic))
      this.births.learn(parsedTopic, payload, 0, work);
    const births = parsedTopic && {
      own: this.births.find(parsedTopic, at ?? 0),
      node: this.births.find({ ...parsedTopic, device: undefined }, at ?? 0),
    };
    return describeSparkplug(payload, births, work);
  }
}
