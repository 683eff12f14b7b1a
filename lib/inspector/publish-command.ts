// A message as a `mosquitto_pub` command. A device wrote its text, so none of it may mean anything to a shell.

export interface Publishable {
  readonly topic: string;
  readonly payloadHex: string;
  readonly qos: number;
  readonly retain: boolean;
  readonly properties?:
    | {
        contentType?: string;
        responseTopic?: string;
        messageExpiryInterval?: number;
        userProperties?: Record<string, string | string[]>;
      }
    | undefined;
}

/** Shells differ on backslashes, and a terminal obeys pasted controls. */
const UNQUOTABLE = /[\\\p{C}\u2028\u2029]/u;

function printf(bytes: Uint8Array): string {
  const spell = (byte: number): string => {
    const character = String.fromCharCode(byte);
    return /[\w ,.:/{}[\]"]/.test(character) ? character : `\\${byte.toString(8).padStart(3, '0')}`;
  };
  return `printf '${Array.from(bytes, spell).join('')}'`;
}

function word(text: string): string {
  if (UNQUOTABLE.test(text)) return `"$(${printf(new TextEncoder().encode(text))})"`;
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

function asText(bytes: Uint8Array): string | undefined {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes);
  return UNQUOTABLE.test(text) || text.includes('\uFFFD') ? undefined : text;
}

export function publishCommand({ topic, payloadHex, qos, retain, properties = {} }: Publishable): string {
  const bytes = Uint8Array.from(payloadHex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
  const text = asText(bytes);
  const { contentType, responseTopic, messageExpiryInterval, userProperties = {} } = properties;
  const named = {
    'content-type': contentType,
    'response-topic': responseTopic,
    'message-expiry-interval': messageExpiryInterval,
  };
  const options = [
    ...Object.entries(named).flatMap(([name, value]) =>
      value === undefined ? [] : `${name} ${word(String(value))}`,
    ),
    ...Object.entries(userProperties).flatMap(([name, values]) =>
      [values].flat().map((value) => `user-property ${word(name)} ${word(value)}`),
    ),
  ];
  const words = [
    text === undefined && `${printf(bytes)} |`,
    'mosquitto_pub',
    options.length > 0 && '-V 5',
    `-t ${word(topic)}`,
    qos > 0 && `-q ${qos}`,
    retain && '-r',
    ...options.map((option) => `-D publish ${option}`),
    text === undefined ? '-s' : text === '' ? '-n' : `-m ${word(text)}`,
  ];
  return words.filter(Boolean).join(' ');
}
