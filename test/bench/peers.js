// The two ends of a benchmark. Both live in one process, so it always knows what was sent and what has arrived.

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { CONNACK, hex, packet, string } from '../support/bytes.js';
import { listen } from '../support/net.js';

export const PASSWORD = 'benchmark';

/** Calls `onPacket(bytes, start, body, end)` for each packet of a stream, then `onRead()`. */
function walkPackets(socket, onPacket, onRead) {
  let [pieces, missing] = [[], 0];
  socket.on('data', (chunk) => {
    pieces.push(chunk);
    if ((missing -= chunk.length) > 0) return;
    const bytes = pieces.length === 1 ? chunk : Buffer.concat(pieces);
    let start = 0;
    for (missing = 0; start + 1 < bytes.length;) {
      let [body, length] = [start + 1, 0];
      for (let shift = 0; bytes[body] > 127; shift += 7) length += (bytes[body++] & 127) << shift;
      if (body >= bytes.length) break;
      const end = body + 1 + length + (bytes[body] << (7 * (body - start - 1)));
      if ((missing = end - bytes.length) > 0) break;
      onPacket(bytes, start, body + 1, end);
      start = end;
    }
    pieces = start < bytes.length ? [bytes.subarray(start)] : [];
    onRead?.();
  });
}

/** Counts the messages that arrive, and those whose last byte is not the marker that every payload ends in. */
export class Tally {
  static MARKER = 0x7d;
  messages = 0;
  damaged = 0;
  onProgress = () => {};

  watch(socket, onOther) {
    const onPacket = (bytes, start, body, end) => {
      if (bytes[start] >> 4 !== 3) return onOther?.(bytes, start, body);
      this.messages++;
      if (bytes[end - 1] !== Tally.MARKER) this.damaged++;
      if (bytes[start] & 2) {
        const id = body + 2 + bytes.readUInt16BE(body);
        socket.write(Buffer.from([0x40, 2, bytes[id], bytes[id + 1]]));
      }
    };
    walkPackets(socket, onPacket, () => this.onProgress());
  }
}

/** A broker that accepts anyone, acknowledges QoS 1 and counts. */
export async function startSink(scope) {
  const sink = { tally: new Tally(), sockets: new Set() };
  const server = createServer({ noDelay: true }, (socket) => {
    socket.on('error', () => {}).on('close', () => sink.sockets.delete(socket));
    sink.tally.watch(socket, (bytes, start, body) => {
      if (bytes[start] !== 0x10) return;
      sink.sockets.add(socket);
      socket.write(hex(CONNACK[bytes[body + 6]]));
    });
  });
  sink.port = await listen(scope, server);
  return sink;
}

/** A masked binary WebSocket frame of less than 64 KiB. */
export function webSocketFrame(bytes) {
  const mask = randomBytes(4);
  const length = bytes.length < 126 ? [0x80 | bytes.length] : [0xfe, bytes.length >> 8, bytes.length & 255];
  return Buffer.concat([
    Buffer.of(0x82, ...length),
    mask,
    bytes.map((byte, index) => byte ^ mask[index & 3]),
  ]);
}

export function connectPacket(number, version = 4, password = PASSWORD) {
  const name = string(`u${number}`);
  return packet(
    0x10,
    "00 04 'MQTT'",
    Buffer.of(version),
    'c2 01 2c',
    version === 5 ? '00' : '',
    name,
    name,
    string(password),
  );
}

/** Connects as the user `u<number>`, and resolves to the socket once the connection is accepted. */
export async function connectDevice(port, number, { version = 4, secureContext, webSocket, tokenOf } = {}) {
  const socket = (secureContext ? connectTls : connect)({
    host: '127.0.0.1',
    port,
    secureContext,
  }).setNoDelay();
  const hello = connectPacket(number, version, await tokenOf?.(number));
  if (webSocket) {
    const key = randomBytes(16).toString('base64');
    socket.write(
      `GET /mqtt HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${key}\r\n\r\n`,
    );
    await once(socket, 'data');
  }
  socket.write(webSocket ? webSocketFrame(hello) : hello);
  const [answer] = await once(socket, 'data', { signal: AbortSignal.timeout(30_000) });
  if (answer[webSocket ? 5 : 3] !== 0) throw new Error(`u${number} was refused: ${answer.toString('hex')}`);
  return socket;
}

/** Connects many devices, a hundred at a time. */
export async function connectDevices(port, count, options) {
  const devices = [];
  while (devices.length < count) {
    const length = Math.min(100, count - devices.length);
    devices.push(
      ...(await Promise.all(
        Array.from({ length }, (_, index) => connectDevice(port, devices.length + index, options)),
      )),
    );
  }
  return devices;
}
