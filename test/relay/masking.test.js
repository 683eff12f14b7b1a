import assert from 'node:assert/strict';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { decodePacket } from '../../dist/lib/wire/codec.js';
import { frameOf } from '../../dist/lib/wire/frame.js';
import { maskedCopy } from '../../dist/lib/wire/mask.js';
import { token } from '../access/guarded.js';

test("credentials in a login's user properties are masked, and other values are kept", async () => {
  const userProperties = { site: 'oslo', 'api-key': 'hunter2', id: ['7', await token({})] };
  for (const packet of [
    { cmd: 'connect', protocolVersion: 5, clientId: 'a', properties: { userProperties } },
    { cmd: 'auth', reasonCode: 0x19, properties: { authenticationMethod: 'm', userProperties } },
  ]) {
    const masked = maskedCopy(frameOf(generate(packet, { protocolVersion: 5 })), 5);
    assert.deepEqual(
      { ...decodePacket(masked, 5).properties.userProperties },
      { site: 'oslo', 'api-key': '********', id: ['7', '********'] },
    );
  }
});
