import { SignJWT } from 'jose';
import { packet, string } from './bytes.js';
import { rawClient } from './raw.js';

export const JWT_SECRET = 'a-secret-of-at-least-thirty-two-bytes';

export function tokenWith(claims) {
  return new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(JWT_SECRET));
}

/** The properties of a login by the method `JWT`. The padding makes their length take two bytes. */
async function loginProperties(roles) {
  const token = await tokenWith({ sub: 'alice', roles, padding: 'x'.repeat(100) });
  const block = Buffer.concat([Buffer.of(0x15), string('JWT'), Buffer.of(0x16), string(token)]);
  return Buffer.concat([Buffer.of(0x80 | (block.length & 0x7f), block.length >> 7), block]);
}

/** Logs in as alice with the first list of roles, and then renews the login once for each further list. */
export async function renewingClient(t, port, roles, ...renewals) {
  const connect = packet(0x10, "00 04 'MQTT' 05 02 00 3c", await loginProperties(roles), string('d'));
  const socket = rawClient(t, port, connect);
  await socket.packets.first();
  for (const [index, renewed] of renewals.entries()) {
    socket.write(packet(0xf0, '19', await loginProperties(renewed)));
    await socket.packets.atLeast(index + 2);
  }
  return socket;
}
