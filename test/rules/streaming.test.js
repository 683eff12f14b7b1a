import { test } from 'node:test';
import { rules } from '../../lib/handlers/rules/rules.ts';
import { Conversation } from '../relay/conversation.js';
import { packet, string } from '../support/bytes.js';
import { tempFile } from '../support/files.js';

test('a rule gets the whole payload behind an audited rename that fails', async (t) => {
  const list = [
    { topic: 'a', rename: 'b', userProperties: { kind: 'properties.contentType' } },
    { topic: 'a', payload: 'string(size(payload))' },
  ];
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const logger = { info() {}, warn() {}, error() {} };
  const talk = new Conversation({ handlers: [rules({ path, auditOnly: true, logger, signal: t.signal })] });
  t.after(() => talk.relay.destroy());
  await talk.connects(5);
  await talk.device.sends(packet(0x30, string('a'), '00', Buffer.alloc(100_000, 'x')));
  talk.isOpen();
  talk.broker.gets(packet(0x30, string('a'), '00', Buffer.from('100000')));
});
