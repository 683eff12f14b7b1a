// Recognises how a connection starts: with a CONNECT, a PROXY header, HTTP or TLS. This identifies MQTT on any port.

import { frameOf, PacketCode, uint16At } from '../../../wire/frame.js';

const PROXY_V2 = '\r\n\r\n\0\r\nQUIT\n';
/** Any short word is accepted as the protocol name, because a wrong name is a defect that the user should see. */
const MAX_PROTOCOL_NAME = 16;
const HTTP = /^(?:HTTP\/1\.[01] \d|(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT) \S)/;
const MAX_HTTP_HEAD = 32 * 1024;
/** The number of bytes that is enough to recognise any preamble. */
export const OPENING_SIZE = 14;

/**
 * Returns undefined if there is too little data to tell, which happens when a small device writes its CONNECT field
 * by field.
 */
export function opensWithConnect(data: Buffer): boolean | undefined {
  if (data[0] !== PacketCode.connect << 4) return false;
  const { body } = frameOf(data.subarray(0, 5));
  const [high = 0, length = 0] = data.subarray(body, body + 2);
  const name = data.toString('latin1', body + 2, body + 6);
  if (high !== 0 || length > MAX_PROTOCOL_NAME || !/^[a-z]*$/i.test(name)) return false;
  return name.length === 4 ? true : undefined;
}

/** A header that comes before the first MQTT packet. `size` is undefined if the header is not complete yet. */
export interface Preamble {
  readonly protocol: 'PROXY' | 'HTTP' | 'WebSocket';
  readonly size: number | undefined;
}

export function preambleOf(data: Buffer): Preamble | undefined {
  const start = data.toString('latin1', 0, OPENING_SIZE);
  if (start.startsWith(PROXY_V2)) {
    const size = 16 + uint16At(data, 14);
    return { protocol: 'PROXY', size: size <= data.length ? size : undefined };
  }
  if (start.startsWith('PROXY '))
    return { protocol: 'PROXY', size: /^.*\r\n/.exec(data.toString('latin1', 0, 108))?.[0].length };
  if (!HTTP.test(start)) return undefined;
  const end = data.subarray(0, MAX_HTTP_HEAD).indexOf('\r\n\r\n');
  if (end === -1) return { protocol: 'HTTP', size: data.length < MAX_HTTP_HEAD ? undefined : data.length };
  const isUpgrade = /\nupgrade:[ \t]*websocket/i.test(data.toString('latin1', 0, end));
  return { protocol: isUpgrade ? 'WebSocket' : 'HTTP', size: end + 4 };
}

export function isTlsRecord([type = 0, major, minor = 0xff]: Buffer): boolean {
  return type >= 0x14 && type <= 0x17 && major === 3 && minor <= 4;
}
