// A handler and its unit test in TypeScript. Node 24 runs it as it is:
//
//   node --test docs/examples/typed.test.ts

import assert from 'node:assert/strict';
import { test } from 'node:test';
import type { Client, Handler, Message } from 'mproxy';

const handler = {
  authPublish(client, message) {
    if (message.retain && !client.roles.includes('operator')) return { deny: 'only operators may retain' };
  },
} satisfies Handler;

const fakeClient = (fields: Partial<Client>) => fields as Client;
const fakeMessage = (fields: Partial<Message>) => fields as Message;

test('only an operator may retain a message', () => {
  const message = fakeMessage({ retain: true });
  assert.equal(handler.authPublish(fakeClient({ roles: ['operator'] }), message), undefined);
  assert.ok(handler.authPublish(fakeClient({ roles: [] }), message)?.deny);
});
