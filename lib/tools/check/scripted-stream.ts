import { Duplex } from 'node:stream';
import { DISCONNECT, encodePacket, type Packet } from '../../wire/codec.js';

/** A stream that yields these bytes to its reader, and discards whatever is written to it. */
export function scriptedStream(bytes: Buffer): Duplex {
  const stream = new Duplex({
    read: (): void => undefined,
    write(_chunk, _encoding, done): void {
      done();
    },
  });
  stream.push(bytes);
  return stream;
}

/** A client stream that sends this CONNECT, then a DISCONNECT, and ends. */
export function probeClient(connect: Packet): Duplex {
  const device = scriptedStream(Buffer.concat([encodePacket(connect, 4), DISCONNECT]));
  device.push(null);
  return device;
}
