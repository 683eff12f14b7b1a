// Builds the `mosquitto_pub` command for a message. The text comes from a device, so all of it is quoted for the shell.

export interface Publishable {
  readonly topic: string;
  readonly payloadHex: string;
  readonly qos: number;
  readonly retain: boolean;
  readonly properties?:
    | {
        payloadFormatIndicator?: boolean;
        contentType?: string;
        /** Text, or `0x` and hex. */
        correlationData?: string;
        responseTopic?: string;
        messageExpiryInterval?: number;
        userProperties?: Record<string, string | string[]>;
      }
    | undefined;
}

/**
 * Characters that quotes do not make safe: shells treat backslashes differently, and terminals act on pasted
 * control codes.
 */
const UNQUOTABLE = /[\\\p{C}\u2028\u2029]/u;

/** A `printf` command that outputs these bytes, using octal escapes for all but harmless characters. */
function printf(bytes: Uint8Array): string {
  const escape = (byte: number): string => {
    const character = String.fromCharCode(byte);
    return /[\w ,.:/{}[\]"]/.test(character) ? character : `\\${byte.toString(8).padStart(3, '0')}`;
  };
  return `printf '${Array.from(bytes, escape).join('')}'`;
}

function shellQuote(text: string): string {
  if (UNQUOTABLE.test(text)) return `"$(${printf(new TextEncoder().encode(text))})"`;
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

/** Returns undefined if the bytes are not UTF-8 that is safe in quotes. Such a payload is piped in from `printf`. */
function asText(bytes: Uint8Array): string | undefined {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes);
  return UNQUOTABLE.test(text) || text.includes('\uFFFD') ? undefined : text;
}

function bytesOfHex(hex: string): Uint8Array {
  return Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}

/** Undefined if a shell cannot pass the data: an argument holds no NUL, and `$(…)` drops a final line feed. */
function correlationArgument(data: string): string | undefined {
  const bytes = data.startsWith('0x') ? bytesOfHex(data.slice(2)) : new TextEncoder().encode(data);
  if (bytes.includes(0) || bytes.at(-1) === 0x0a) return undefined;
  const text = asText(bytes);
  return text === undefined ? `"$(${printf(bytes)})"` : shellQuote(text);
}

/** Whether the message has correlation data that `publishCommand` has to leave out. */
export function omitsCorrelationData({ correlationData }: Publishable['properties'] = {}): boolean {
  return correlationData !== undefined && correlationArgument(correlationData) === undefined;
}

export function publishCommand({ topic, payloadHex, qos, retain, properties = {} }: Publishable): string {
  const bytes = bytesOfHex(payloadHex);
  const text = asText(bytes);
  const {
    contentType,
    responseTopic,
    messageExpiryInterval,
    correlationData,
    userProperties = {},
  } = properties;
  const correlation = correlationData && correlationArgument(correlationData);
  const named = {
    'payload-format-indicator': properties.payloadFormatIndicator ? 1 : undefined,
    'content-type': contentType,
    'response-topic': responseTopic,
    'message-expiry-interval': messageExpiryInterval,
  };
  const options = [
    ...Object.entries(named).flatMap(([name, value]) =>
      value === undefined ? [] : `${name} ${shellQuote(String(value))}`,
    ),
    ...(correlation ? [`correlation-data ${correlation}`] : []),
    ...Object.entries(userProperties).flatMap(([name, values]) =>
      [values].flat().map((value) => `user-property ${shellQuote(name)} ${shellQuote(value)}`),
    ),
  ];
  const words = [
    text === undefined && `${printf(bytes)} |`,
    'mosquitto_pub',
    options.length > 0 && '-V 5',
    `-t ${shellQuote(topic)}`,
    qos > 0 && `-q ${qos}`,
    retain && '-r',
    ...options.map((option) => `-D publish ${option}`),
    text === undefined ? '-s' : text === '' ? '-n' : `-m ${shellQuote(text)}`,
  ];
  return words.filter(Boolean).join(' ');
}
