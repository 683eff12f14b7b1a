// Feeds each of our parsers damaged forms of good inputs. Usage: fuzz.js SEED CASES

import assert from 'node:assert/strict';
import { parser } from 'mqtt-packet';
import { splitPasswordLine } from '../../dist/lib/handlers/login/password-format.js';
import { parseHash } from '../../dist/lib/handlers/login/password-hash.js';
import { normalisePath } from '../../dist/lib/http/request-path.js';
import { decodeText } from '../../dist/lib/support/text-file.js';
import { parseProxyHeader } from '../../dist/lib/transport/proxy-protocol.js';
import { readConnect, writeConnect } from '../../dist/lib/wire/connect.js';
import { bytesOf, frameOf, WireError } from '../../dist/lib/wire/frame.js';
import { Framer, FramingError } from '../../dist/lib/wire/framer.js';
import { editProperties, readProperties } from '../../dist/lib/wire/properties.js';
import { PublishHeader } from '../../dist/lib/wire/publish.js';
import { TopicCache } from '../../dist/lib/wire/topic-cache.js';
import { Random } from '../support/random.js';
import { CAPTURE_READER } from './fuzz-captures.js';
import { growExpressions, growPayloads } from './fuzz-work.js';
import { Conversation, DENY_X, READER } from '../relay/conversation.js';
import { CONNACK, CONNECT, hex, packet, splitPackets } from '../support/bytes.js';
import { parseAclText, parsePasswordText } from '../support/parsers.js';
import { passwordLine } from '../support/passwords.js';

const [seed, allCases] = process.argv.slice(2).map(Number);
const random = new Random(seed);
const EDGES = [0, 1, 2, 0x0a, 0x0d, 0x20, 0x23, 0x24, 0x25, 0x2b, 0x2e, 0x2f, 0x3a, 0x7f, 0x80, 0xc3, 0xff];

function damaged(samples) {
  let bytes = Buffer.from(random.pick(samples));
  for (let edits = random.below(4); edits > 0; edits--) {
    const at = random.below(bytes.length + 1);
    const byte = Buffer.of(random.below(2) ? random.pick(EDGES) : random.below(256));
    const other = random.pick(samples);
    const [insert, skip] = random.pick([
      [byte, 1],
      [byte, 1],
      [byte, 0],
      ['', 1],
      ['', bytes.length],
      [other.subarray(random.below(other.length)), 0],
    ]);
    bytes = Buffer.concat([bytes.subarray(0, at), Buffer.from(insert), bytes.subarray(at + skip)]);
  }
  return bytes;
}

function chunked(bytes) {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunks.at(-1).length)
    chunks.push(bytes.subarray(at, at + 1 + random.below(24)));
  return chunks;
}

const PROPERTIES = "17 23 00 01 08 00 01 'r' 26 00 01 'k' 00 01 'v' 02 00 00 00 09 0b 81 01 01";
const PUBLISH_BODIES = [
  "00 03 'a/b' 00 'payload'",
  `00 02 'é' 00 07 ${PROPERTIES.replace('17', '18')} 01 'p'`,
  '00 00 03 23 00 01',
].map(hex);
const CONNECT_BODIES = [
  "00 04 'MQTT' 05 ee 00 3c 09 11 00 00 00 09 16 00 01 's' 00 01 'd' 05 18 00 00 00 07 00 01 'w' 00 01 ff 00 01 'u' 00 01 'p'",
  "00 06 'MQIsdp' 83 c2 00 3c 00 01 'd' 00 01 'u' 00 01 'p'",
].map(hex);
const STREAMS = [
  "32 0a 00 01 'x' 00 01 03 23 00 01 'p'  34 09 00 00 00 02 03 23 00 01  62 02 00 02  c0 00  40 02 00 01",
  "82 0b 00 03 00 00 01 'a' 01 00 01 'x' 02  90 04 00 03 00 01  a2 06 00 04 00 00 01 'a'  f0 00  e0 00",
].map(hex);
const V2 = "0d 0a 0d 0a 00 0d 0a 'QUIT' 0a";
const topics = new TopicCache();
const AMBIGUOUS = new Error('the path is ambiguous');
const isLineError = (error) => /^f(:\d+)?: /.test(error.message) && !(error.cause instanceof TypeError);

/** Each parser has valid inputs, a check that may throw, and the errors that count as a proper refusal. */
const TARGETS = {
  framer: {
    // The last input declares the maximum length, so one more length byte makes it illegal.
    samples: [...STREAMS, packet(0x30, Buffer.alloc(130)), hex('c0 00  30 ff ff ff 7f 00 01')],
    check(bytes) {
      const [framer, packets] = [new Framer(), []];
      for (const chunk of chunked(bytes))
        for (framer.push(chunk); framer.next(Infinity);) packets.push(bytesOf(framer));
      assert.deepEqual(
        packets,
        splitPackets(bytes).packets.map((one) => one.bytes),
      );
    },
    isRefusal: (error) => error instanceof FramingError,
  },
  'PUBLISH header': {
    samples: PUBLISH_BODIES,
    check(body) {
      const [bytes, protocolVersion] = [packet(random.pick([0x30, 0x32, 0x3d]), body), random.pick([4, 5])];
      const header = new PublishHeader(protocolVersion).read(frameOf(bytes));
      const topic = topics.read(bytes, header.topicStart, header.topicEnd);
      const block = bytes.subarray(header.propertiesStart, header.payloadStart);
      assert.equal(editProperties(block, readProperties(block), 'delivery'), block);
      // The gates must see the same values as an independent parser.
      const agree = (other) =>
        assert.deepEqual([other.topic, other.payload], [topic, bytes.subarray(header.payloadStart)]);
      parser({ protocolVersion })
        .on('packet', agree)
        .on('error', () => {})
        .parse(bytes);
    },
    isRefusal: (error) => error instanceof WireError,
  },
  CONNECT: {
    samples: CONNECT_BODIES,
    check(body) {
      const connect = readConnect(frameOf(packet(0x10, body)));
      assert.deepEqual(readConnect(frameOf(writeConnect(connect))), connect);
    },
    isRefusal: (error) => error instanceof WireError,
  },
  'PROXY header': {
    samples: [
      "'PROXY TCP4 192.0.2.1 192.0.2.2 1 2' 0d 0a",
      "'PROXY TCP6 ::1 ::2 1 2' 0d 0a",
      `${V2} 21 11 00 0c ${'01 '.repeat(12)}`,
      `${V2} 21 21 00 24 ${'01 '.repeat(36)}`,
    ].map(hex),
    check(bytes) {
      const header = parseProxyHeader(bytes);
      if (!header) return;
      assert.deepEqual(parseProxyHeader(bytes.subarray(0, header.size)), header);
      assert.equal(parseProxyHeader(bytes.subarray(0, header.size - 1)), undefined);
    },
    isRefusal: (error) => error.constructor === Error && /PROXY protocol/.test(error.message),
  },
  'ACL file': {
    samples: ['utf8', 'utf16le'].map((encoding) =>
      Buffer.from('# c\nuser a b\ntopic read a/+/#\r\npattern deny %u/%c\n', encoding),
    ),
    check(bytes) {
      const { users, patterns } = parseAclText(bytes, 'f');
      const names = decodeText(bytes, 'f')
        .split('\n')
        .map((line) => line.trim().slice('user'.length).trim());
      for (const { filter } of [
        ...[undefined, ...names].flatMap((name) => users.get(name) ?? []),
        ...patterns,
      ])
        assert.doesNotMatch(filter, /^$|#.|[^/][+#]|\+[^/]/s);
    },
    isRefusal: isLineError,
  },
  'password file': {
    samples: [
      Buffer.from(`# c\n${passwordLine('a', 'b')}`),
      Buffer.from(passwordLine('é', 'b').replace('$7$101', '$6')),
      Buffer.from(`c:PBKDF2$sha512$100$c2FsdA==$${Buffer.alloc(64, 1).toString('base64')}`),
    ],
    check(bytes) {
      const passwords = parsePasswordText(bytes, 'f');
      for (const line of passwords.lines.text.split('\n')) {
        const text = passwords.hashOf(splitPasswordLine(line)?.user);
        if (text === undefined) continue;
        const { key } = parseHash(text);
        assert.deepEqual(key, Buffer.from(text.split('$').at(-1), 'base64'));
        assert.ok(/^\$[67]\$/.test(text) ? key.length === 64 : key.length >= 16);
      }
    },
    isRefusal: isLineError,
  },
  'capture reader': CAPTURE_READER,
  'HTTP path': {
    samples: ['/a/%2e%2e/b//c/?x=1', '/caf%C3%A9/./a+b/..'].map((path) => Buffer.from(path)),
    check(bytes) {
      const normal = normalisePath(bytes.toString('latin1'));
      if (!normal) throw AMBIGUOUS;
      assert.deepEqual(normalisePath(normal.url), normal);
    },
    isRefusal: (error) => error === AMBIGUOUS,
  },
};

const results = {};
for (const [name, { samples, check, isRefusal, cost = 1 }] of Object.entries(TARGETS)) {
  const cases = Math.ceil(allCases / cost);
  let refused = 0;
  for (let count = 0; count < cases; count++) {
    const input = damaged(samples);
    try {
      await check(input);
    } catch (error) {
      if (!isRefusal(error)) throw new Error(`${name} failed on ${input.toString('hex')}`, { cause: error });
      refused++;
    }
  }
  assert.ok(refused > 0, `${name} refused nothing, so its refusals were not tried`);
  assert.ok(refused < cases * 0.95, `${name} refused nearly everything, so little was tried`);
  results[name] = { cases, refused };
}

// Fuzzes whole relays. A second, well-behaved client must never be affected.
const handlers = [DENY_X, READER];
const neighbour = await new Conversation({ handlers }).connects();
results.relay = { cases: Math.ceil(allCases / 20), refused: 0 };
for (let count = 0; count < results.relay.cases; count++) {
  const talk = new Conversation({ handlers, cut: chunked });
  await talk.device.sends(random.below(10) ? CONNECT[5] : packet(0x10, damaged(CONNECT_BODIES)));
  await talk.broker.sends(random.below(10) ? CONNACK[5] : damaged([hex(CONNACK[5])]));
  for (const end of [talk.device, talk.broker]) await end.sends(damaged(STREAMS));
  assert.notEqual(talk.closes[0]?.code, 'internal-error', talk.closes[0]?.message);
  results.relay.refused += talk.closes.length;
  talk.relay.destroy();
  await neighbour.device.sends("30 04 00 01 'a' 'p'");
  neighbour.broker.gets("30 04 00 01 'a' 'p'");
  assert.deepEqual([talk.isReleased, talk.closes.length, talk.failures], [true, 1, []]);
}
assert.ok(results.relay.refused > 0, 'no relay was closed, so its refusals were not tried');
console.table(results);
console.table(growPayloads(random, 40 + Math.ceil(allCases / 1000)));
console.table({ expressions: growExpressions(random, 400 + Math.ceil(allCases / 1000)) });
