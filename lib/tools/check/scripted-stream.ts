import { Duplex } from 'node:stream';
import { DISCONNECT, encodePacket, type Packet } from '../../wire/codec.js';

/** A stream that says these bytes, and throws away what it is sent. */
export function scripted(bytes: Buffer): Duplex {
  const stream = new Duplex({
    read: (): void => undefined,
    write(_chunk, _encoding, done): void {
      done();
    },
  });
  stream.push(bytes);
  return stream;
}

/** A device that sends this CONNECT, and leaves. */
export function visitor(connect: Packet): Duplex {
  const device = scripted(Buffer.concat([encodePacket(connect, 4), DISCONNECT]));
  device.push(null);
  return device;
}
