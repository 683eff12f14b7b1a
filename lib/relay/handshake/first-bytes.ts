import { PacketCode } from '../../wire/frame.js';
import { CloseError, type Side } from '../../hooks/close-reason.js';
import { hexOf } from '../../wire/quote.js';

const OPENINGS: Record<Side, readonly number[]> = {
  client: [PacketCode.connect],
  broker: [PacketCode.connack, PacketCode.auth],
};

// eslint-disable-next-line no-control-regex -- TLS records start with these bytes
const TLS_RECORD = /^[\x15\x16]\x03/;

const STRANGERS: [RegExp, string, remedies?: Record<Side, string>][] = [
  [/^(?:GET|HEAD|POST|PUT|DELETE|PATCH|OPTIONS|CONNECT|PRI) |^HTTP\//, 'HTTP; WebSocket has its own port'],
  [
    TLS_RECORD,
    'TLS, on a connection without it',
    {
      client: 'give it the TLS port, which MPROXY_CLIENT_TLS=true opens',
      broker: 'give MPROXY_TARGET the scheme mqtts://',
    },
  ],
  [/^PROXY |^\r\n\r\n/, 'a PROXY protocol header, which is not expected from its address'],
];

/** The error for a side that does not open with MQTT. Found at once, not after the length that it seems to declare. */
export function checkFirstBytes(sender: Side, chunk: Buffer): CloseError | undefined {
  const first = chunk[0] ?? 0;
  const isOpening = OPENINGS[sender].includes(first >> 4);
  // With no flags set, it is no stranger's first byte.
  if (isOpening && (first & 0x0f) === 0) return undefined;
  const [signature, stranger, remedies] =
    STRANGERS.find(([pattern]) => pattern.test(chunk.toString('latin1', 0, 8))) ?? [];
  if (isOpening && !stranger) return undefined;
  const expected = sender === 'client' ? 'CONNECT' : 'CONNACK';
  const found = stranger ?? `the byte ${hexOf(first)}`;
  const remedy = remedies ? `; ${remedies[sender]}` : '';
  return new CloseError(
    'not-mqtt',
    sender,
    `in place of an MQTT ${expected}, the ${sender} sent ${found}${remedy}`,
  ).withKind(signature === TLS_RECORD ? 'tls-mismatch' : undefined);
}
