// Parsers for the kinds of value that settings have. Each throws an Error that says what it expected.

import { isIP } from 'node:net';
import { AddressSet } from '../support/address-set.js';
import { isJsonObject, parseJson } from '../support/json.js';
import { parseEndpoint } from '../transport/endpoint.js';
import { parseCiphers } from '../transport/tls-policy.js';
import { isValidFilter, type TlsMaterial } from '../api.js';

export type Parse<Value> = (text: string) => Value;

function expected(expectation: string): never {
  throw new Error(`expected ${expectation}`);
}

export const text: Parse<string> = (value) => value;

export const boolean: Parse<boolean> = (value) => {
  if (/^(?:true|t|yes|y|on|1)$/i.test(value)) return true;
  return /^(?:false|f|no|n|off|0)$/i.test(value) ? false : expected('true or false');
};

export function choice<const Choice extends string>(...choices: Choice[]): Parse<Choice> {
  return (value) =>
    choices.find((candidate) => candidate === value.toLowerCase()) ??
    expected(`one of ${choices.join(', ')}`);
}

function wholeNumber(value: string, min: number, max: number, expectation: string): number {
  return /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
    ? Number(value)
    : expected(expectation);
}

export const count: Parse<number> = (value) => wholeNumber(value, 1, 1e9, 'a whole number from 1');

export const countOrOff: Parse<number | 'off'> = (value) =>
  /^(?:off|0)$/i.test(value) ? 'off' : wholeNumber(value, 1, 1e9, 'a whole number, or off');

export const targetPort: Parse<number> = (value) => wholeNumber(value, 1, 65_535, 'a port from 1 to 65535');

export const listenPort: Parse<number | 'off'> = (value) =>
  value.toLowerCase() === 'off'
    ? 'off'
    : wholeNumber(value, 0, 65_535, 'a port up to 65535, 0 for any free one, or off');

export const host: Parse<string> = (value) => {
  const bare = value.replace(/^\[(.*)\]$/, '$1');
  return /^[\w.-]+$/.test(bare) || isIP(bare)
    ? bare
    : expected('a host name or an IP address, with no scheme or port');
};

export const urlPath: Parse<string> = (value) =>
  /[\s#]/.test(value) ? expected('a URL path such as /mqtt') : value.replace(/^\/?/, '/');

export const webSocketPath: Parse<string> = (value) => {
  if (/^\/?\*$/.test(value)) return '*';
  return value.includes('*') ? expected('whole paths, or * alone') : urlPath(value);
};

export const headerText: Parse<string> = (value) =>
  /^[\x20-\x7e]+$/.test(value) ? value : expected('printable ASCII, since it travels in a header');

export const alpnProtocol: Parse<string> = (value) =>
  /^[!-~]{1,255}$/.test(value) ? value : expected('protocol names, such as x-amzn-mqtt-ca');

const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;

/** Accepts `1.2`, and the spellings of Mosquitto, Node and nginx, such as `tlsv1.2` and `TLSv1.2`. */
export const tlsVersion: Parse<NonNullable<TlsMaterial['minVersion']>> = (value) => {
  const match = /^(?:tls ?v?)?1(?:[._](\d))?$/i.exec(value);
  return (match && TLS_VERSIONS[Number(match[1] ?? 0)]) ?? expected('1.0, 1.1, 1.2 or 1.3');
};

export const tlsCiphers: Parse<string> = parseCiphers;

/** Accepts hex digits with or without separators, and with or without the label that openssl prints before them. */
export const fingerprint: Parse<string> = (value) => {
  const digits = value.replace(/^sha-?256(?: fingerprint)?\s*[=:]|[\s:-]/gi, '');
  return /^[\da-f]{64}$/i.test(digits)
    ? digits
    : expected('a SHA-256 fingerprint of 64 hex digits, as mproxy check prints it');
};

export const jsonObject: Parse<Record<string, unknown>> = (value) => {
  const parsed = parseJson(value);
  return isJsonObject(parsed)
    ? parsed
    : expected('a JSON object, with each placeholder inside quotes, such as {"user": "${username}"}');
};

const DURATION_UNITS: Partial<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const DURATION_PART = /(\d+(?:\.\d+)?) ?(ms|s|m|h)/g;
const MAX_DURATION = 24 * 3_600_000;

/**
 * Returns milliseconds. A number without a unit is refused, except 0, because it could mean seconds or milliseconds.
 */
export const durationOrZero: Parse<number> = (value) => {
  const lower = value === '0' ? '0s' : value.toLowerCase();
  const parts = [...lower.matchAll(DURATION_PART)];
  const total = parts.reduce(
    (sum, [, amount, unit = '']) => sum + Number(amount) * (DURATION_UNITS[unit] ?? 0),
    0,
  );
  const isValid = lower.replace(DURATION_PART, '') === '' && total <= MAX_DURATION;
  return isValid
    ? Math.round(total)
    : expected('a duration with its unit, such as 300ms or 10s, of at most 24h');
};

export const duration: Parse<number> = (value) => durationOrZero(value) || expected('a duration above zero');

/** Returns bytes. As in Kubernetes, `1M` is a million and `1Mi` is 2^20. `range` describes the limits in the error. */
export function size(min: number, max: number, range: string): Parse<number> {
  return (value) => {
    const [, amount, prefix, binary] =
      /^(\d+(?:\.\d+)?) ?(?:([kmg])(i)?)?b?$/.exec(value.toLowerCase()) ?? [];
    const bytes = Math.round(
      Number(amount) * (binary ? 1024 : 1000) ** (prefix ? 'kmg'.indexOf(prefix) + 1 : 0),
    );
    return bytes >= min && bytes <= max ? bytes : expected(`a size ${range}, such as 4096, 64KiB or 1Mi`);
  };
}

export function list<Item>(item: Parse<Item>): Parse<Item[]> {
  return (value) => {
    const items = value
      .split(',')
      .map((part) => part.trim())
      .filter(Boolean);
    return items.length > 0 ? items.map(item) : expected('a comma-separated list');
  };
}

/** Like `list(text)`, but the whole text is an item too, because one value may have a comma in it. */
export const listOrWhole: Parse<string[]> = (value) => [...new Set([...list(text)(value), value])];

export const cidr: Parse<string> = (value) => {
  try {
    new AddressSet([value]);
    return value;
  } catch {
    return expected('IP addresses or CIDR ranges, such as 10.0.0.0/8');
  }
};

export const topicFilter: Parse<string> = (value) =>
  isValidFilter(value) ? value : expected('topic filters, such as sensors/+/temperature');

/** Parses `filter=format` pairs, which give the payload format of the topics that match each filter. */
export const topicFormats: Parse<Record<string, string>> = (value) =>
  Object.fromEntries(
    list((pair) => {
      const [, filter = '', format] = /^(.*?)\s*=\s*([\w.]+)$/.exec(pair) ?? [];
      return format && isValidFilter(filter)
        ? ([filter, format] as const)
        : expected('filter=format pairs, such as raw/+=cbor');
    })(value),
  );

/** Also accepts `tcp://`, `ssl://`, `tls://` and a bare `host:port`, which means TLS if the port is 8883. */
export const brokerUrl: Parse<string> = (value) => {
  if (/^[^/]*(?:\/\/)?[^/]*@/.test(value) && !value.startsWith('unix:'))
    return expected(
      'a URL without credentials; they go in MPROXY_TARGET_USERNAME and MPROXY_TARGET_PASSWORD',
    );
  const port = /^(?!unix:)(?:[\w.-]+|\[.*\]):(\d+)$/.exec(value)?.[1];
  const url =
    port === undefined
      ? value.replace(/^tcp:/i, 'mqtt:').replace(/^(?:ssl|tls):/i, 'mqtts:')
      : `${port === '8883' ? 'mqtts' : 'mqtt'}://${value}`;
  // This throws if the URL is invalid.
  parseEndpoint(url);
  return url;
};

const LEVEL_ALIASES: Partial<Record<string, string>> = { trace: 'debug', warning: 'warn' };

export const logLevel: Parse<'debug' | 'info' | 'warn' | 'error' | 'silent'> = (value) =>
  choice(
    'debug',
    'info',
    'warn',
    'error',
    'silent',
  )(value.replace(/^(?:trace|warning)$/i, (name) => LEVEL_ALIASES[name.toLowerCase()] ?? name));

export const httpUrl: Parse<string> = (value) => {
  const url = URL.canParse(value) ? new URL(value) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) return expected('an http:// or https:// URL');
  return url.username || url.password ? expected('a URL without credentials') : value;
};

export const oidcIssuer: Parse<string> = (value) => {
  if (value.toLowerCase() === 'kubernetes') return 'kubernetes';
  return /^https?:\/\/[^?#\s]+$/.test(value)
    ? httpUrl(value)
    : expected("kubernetes, or an issuer's URL with no query, such as https://id.example.com/realms/acme");
};

/** Removes the scheme's default port, because browsers leave it out of the Origin header. */
export const browserOrigin: Parse<string> = (value) =>
  /^(?:\*|null|[a-z][\w+.-]*:\/\/[^/\s*]*\/?)$/i.test(value)
    ? value.replace(/^(https:.*):443\/?$|^(http:.*):80\/?$/i, '$1$2')
    : expected('origins, such as https://app.example.com');

/** Accepts `Name: value` pairs that are separated by line breaks or commas, or a JSON object. */
export const headers: Parse<Record<string, string>> = (value) => {
  const expectation = 'headers as "Name: value, Name: value" or as a JSON object';
  let pairs: [string, unknown][];
  try {
    pairs = value.startsWith('{')
      ? Object.entries(JSON.parse(value) as object)
      : value.split(/\s*\n\s*|,\s*(?=[\w-]+:)/).map((line) => {
          const [, name = '', content] = /^([^:]+):\s*(.*)$/.exec(line) ?? [];
          return [name, content];
        });
  } catch {
    return expected(expectation);
  }
  const isValid = ([name, content]: [string, unknown]): boolean =>
    /^[\w-]+$/.test(name) && typeof content === 'string' && /^[\t\x20-\x7e]*$/.test(content);
  return pairs.every(isValid) ? (Object.fromEntries(pairs) as Record<string, string>) : expected(expectation);
};
