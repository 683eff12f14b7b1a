// Builds valid packets of every type that a client sends, and damages them. It uses none of the code under test.

import { hex, packet, splitPackets, string, uint16 } from '../support/bytes.js';

const NOTHING = Buffer.alloc(0);
const NUMBERS = [0, 1, 2, 3, 4, 0x0b, 0x10, 0x23, 0x2b, 0x2f, 0x7f, 0x80, 0x92, 0xc0, 0xff];
const TEXTS = [
  ...[
    '',
    '#',
    '+',
    '/#',
    '/+',
    '/#/#',
    '/#/x',
    '+x',
    '/x#',
    '\t',
    '\r',
    '\n',
    '\0',
    '\x7f',
    '\x85',
    '\ufffe',
    '\ufdd0',
  ],
  ...['\u{1ffff}', '\ufeff', 'é', '😀', ' ', '/'.repeat(199), '/'.repeat(200), '/'.repeat(201)],
].map((text) => Buffer.from(text));
const NOT_UTF8 = ['e9', 'c0 af', 'ed a0 80', 'f4 90 80 80', 'e2 82', 'ff'].map(hex);
const WHOLE_TEXTS = [
  '',
  '#',
  '$share',
  '$share/',
  '$share/g',
  '$share/g/',
  '$share//x',
  '$share/+/x',
  '$SYS/x',
  '$CONTROL/x',
  '$x',
];
/** MQTT 5's property ids, by the size of their value. */
const PROPERTIES = {
  1: [0x01, 0x0b, 0x17, 0x19, 0x24, 0x25, 0x28, 0x29, 0x2a],
  2: [0x13, 0x21, 0x22, 0x23],
  4: [0x02, 0x11, 0x18, 0x27],
  text: [0x03, 0x08, 0x09, 0x12, 0x15, 0x16, 0x1a, 0x1c, 0x1f],
};

// A packet is `[first byte, ...parts]`. A part is bytes, `{ text }` or `{ properties }`, whose members are lists of parts.

function encodeParts(parts) {
  return Buffer.concat(
    parts.map((part) => {
      if (part.text !== undefined)
        return Buffer.concat([uint16(Buffer.byteLength(part.text)), Buffer.from(part.text)]);
      return part.properties ? packet(0, encodeParts(part.properties.flat())).subarray(1) : part;
    }),
  );
}

function encode([first, ...parts]) {
  return packet(first, encodeParts(parts));
}

export const PASSWORD = 'Kq7-ZmW3_xRv9TbN';

/**
 * Builds a valid packet, `subject`, and the `steps` to run before it. Each step has the bytes to send and the packet
 * type to wait for.
 */
export function goodCase(random, version, name) {
  const some = (...options) => options.filter(() => random.below(2) === 0);
  const block = (...options) => (version === 5 ? { properties: some(...options) } : NOTHING);
  const user = () => [hex('26'), { text: 'k' }, { text: 'v' }];
  const id = uint16(1 + random.below(300));
  const topic = () => ({ text: `${name}/temp` });
  const message = () => [
    [hex('01 01')],
    [hex('02 00 00 00 3c')],
    [hex('03'), { text: 'text/plain' }],
    [hex('08'), { text: 're/ply' }],
    [hex('09 00 01 00')],
    user(),
  ];
  const ending = (code) =>
    version === 5 && random.below(3) > 0 ? [hex(code), block([hex('1f'), { text: 'why' }], user())] : [];
  const filters = (options) =>
    [`${name}/#`, ...some(`${name}/+/x`, `$share/g/${name}`)].flatMap((text) => [{ text }, options()]);

  const connect = (hasWill, hasLogin) => [
    0x10,
    { text: version === 3 ? 'MQIsdp' : 'MQTT' },
    Buffer.of(version, 0x02 | (hasWill ? 0x0c : 0) | (hasLogin ? 0xc0 : 0), 0, 60),
    block(
      [hex('11 00 00 00 01')],
      [hex('21 00 14')],
      [hex('27 00 10 00 00')],
      [hex('22 00 05')],
      [hex('17 00')],
      [hex('19 01')],
      user(),
    ),
    { text: name },
    ...(hasWill ? [block([hex('18 00 00 00 00')], ...message()), topic(), { text: 'gone' }] : []),
    ...(hasLogin ? [{ text: 'ann' }, string(PASSWORD)] : []),
  ];
  const publish = (qos) => [
    0x30 | (qos << 1),
    topic(),
    qos ? id : NOTHING,
    block(...message(), [hex('23 00 01')]),
    Buffer.from('{"t":21.5}'),
  ];
  const connects = [encode(connect(false, false)), 2];
  const subscribes = [encode([0x82, hex('10 00'), block(), topic(), hex('02')]), 9];
  const publishes = [encode(publish(2)), 5];
  const releases = packet(0x62, id);
  const delivery = {
    1: [connects, subscribes, [encode(publish(1)), 3]],
    2: [connects, subscribes, publishes, [releases, 3]],
  };

  const kinds = {
    connect: () => [[], connect(random.below(2), random.below(2))],
    publish: () => [[connects], publish(random.below(2))],
    'publish at QoS 2': () => [[connects], publish(2)],
    puback: () => [delivery[1], [0x40, uint16(1), ...ending('00')]],
    pubrec: () => [delivery[2], [0x50, uint16(1), ...ending('00')]],
    pubrel: () => [
      [connects, publishes],
      [0x62, id, ...ending('00')],
    ],
    pubcomp: () => [
      [...delivery[2], [hex('50 02 00 01'), 6]],
      [0x70, uint16(1), ...ending('00')],
    ],
    subscribe: () => [
      [connects],
      [0x82, id, block([hex('0b 07')], user()), ...filters(() => Buffer.of(random.below(3)))],
    ],
    unsubscribe: () => [[connects], [0xa2, id, block(user()), ...filters(() => NOTHING)]],
    pingreq: () => [[connects], [0xc0]],
    disconnect: () => [[connects], [0xe0, ...ending('04')]],
  };
  const kind = random.pick([...Object.keys(kinds), 'connect', 'connect', 'publish', 'subscribe']);
  const [steps, subject] = kinds[kind]();
  return { kind, steps, subject, good: encode(subject) };
}

function anyProperty(random) {
  const size = random.pick(Object.keys(PROPERTIES));
  const id = Buffer.of(random.pick(PROPERTIES[size]));
  if (size === 'text') return [id, { text: random.pick(['x', '', 'a/#']) }];
  return [id, Buffer.alloc(size - 1), Buffer.of(random.pick([0, 1, 2, 11, 127]))];
}

/** Damages one field, and keeps all lengths correct. Returns false if the packet has no such field. */
function damageField(random, [, ...parts]) {
  const blocks = parts.filter((part) => part.properties);
  const texts = [...parts, ...blocks.flatMap(({ properties }) => properties.flat())].filter(
    (part) => part.text,
  );
  if (blocks.length > 0 && (texts.length === 0 || random.below(2) === 0)) {
    const { properties } = random.pick(blocks);
    return properties.push(
      properties.length > 0 && random.below(3) === 0 ? random.pick(properties) : anyProperty(random),
    );
  }
  if (texts.length === 0) return false;
  const field = random.pick(texts);
  field.text =
    random.below(4) === 0
      ? random.pick(WHOLE_TEXTS)
      : Buffer.concat([Buffer.from(field.text), random.pick([...TEXTS, ...NOT_UTF8])]);
  return true;
}

function damageBytes(random, bytes) {
  const [{ body }] = splitPackets(bytes).packets;
  const at = random.below(body.length + 1);
  const number = Buffer.of(random.below(2) ? random.pick(NUMBERS) : random.below(256));
  const spliced = (removed, added) =>
    packet(bytes[0], body.subarray(0, at), added, body.subarray(at + removed));
  return random.pick([
    () => packet(bytes[0] ^ (1 << random.below(8)), body),
    () => packet(random.below(256), body),
    () => spliced(1, Buffer.of(body[at] ^ (1 << random.below(8)))),
    () => spliced(1, number),
    () => spliced(2, hex('00 00')),
    () => spliced(0, number),
    () => spliced(1, NOTHING),
    () => packet(bytes[0], body.subarray(0, at)),
    // A Remaining Length that is too short, too long, or takes too many bytes.
    () => Buffer.concat([packet(bytes[0], body.subarray(0, at)), body.subarray(at)]),
    () => packet(bytes[0], body, hex('00 00 00')).subarray(0, -1 - random.below(3)),
    () =>
      Buffer.concat([
        Buffer.of(bytes[0], body.length | 0x80),
        Buffer.alloc(random.below(5), 0x80),
        hex('00'),
        body,
      ]),
    () => Buffer.concat([bytes, bytes]),
  ])();
}

export function damaged(random, subject) {
  return random.below(3) === 0 && damageField(random, subject)
    ? encode(subject)
    : damageBytes(random, encode(subject));
}
