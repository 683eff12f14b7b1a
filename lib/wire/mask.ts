import { readConnect, writeConnect } from './connect.js';
import { bytesOf, firstByte, type Frame, type ProtocolVersion, typeOf, WireError } from './frame.js';
import { editProperties, readProperties } from './properties.js';
import { Reader } from './reader.js';
import { MASK, maskTokens } from './tokens.js';
import { assemble, propertyBlock } from './writer.js';

const MASK_BYTES = Buffer.from(MASK);

function maskProperties(block: Buffer): Buffer {
  const properties = readProperties(block);
  if (properties.authenticationData === undefined) return block;
  // Removing comes first, so that every copy of a repeated property goes.
  const rest = editProperties(block, { ...properties, authenticationData: undefined }, 'connect');
  return editProperties(rest, { ...properties, authenticationData: MASK_BYTES }, 'connect');
}

function maskConnect(frame: Frame): Buffer {
  const connect = readConnect(frame);
  const password = connect.password && MASK_BYTES;
  const username = maskTokens(connect.username);
  return writeConnect({ ...connect, username, password, properties: maskProperties(connect.properties) });
}

/** For CONNACK and AUTH, whose properties follow `headSize` bytes. */
function maskAfterHead(frame: Frame, headSize: number): Buffer {
  const reader = Reader.ofBody(frame);
  const head = reader.bytes(Math.min(headSize, frame.end - frame.body), 'reason code');
  if (reader.done) return assemble(firstByte(frame), [head]);
  return assemble(firstByte(frame), [head, propertyBlock(maskProperties(reader.properties()))]);
}

/** A copy of a packet with its password, authentication data and any token in its user name replaced. */
export function maskedCopy(frame: Frame, version: ProtocolVersion): Buffer {
  const type = typeOf(frame);
  try {
    if (type === 'connect') return maskConnect(frame);
    if (type === 'auth') return maskAfterHead(frame, 1);
    if (type === 'connack' && version === 5) return maskAfterHead(frame, 2);
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    // There is no telling where the secret lies, so none of the body is shown.
    return assemble(firstByte(frame), []);
  }
  return Buffer.from(bytesOf(frame));
}
