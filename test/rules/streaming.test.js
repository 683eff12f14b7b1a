import { test } from 'node:test';
import { rules } from '../../dist/lib/rules/rules.js';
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

test('a rule that reads the text gets all of it', async (t) => {
  const list = [{ topic: 'a', when: "text.endsWith('end')", rename: 'b' }];
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const talk = new Conversation({ handlers: [rules({ path, signal: t.signal })] });
  t.after(() => talk.relay.destroy());
  await talk.connects(5);
  const payload = Buffer.from(`${'x'.repeat(100_000)}end`);
  await talk.device.sends(packet(0x30, string('a'), '00', payload));
  talk.broker.gets(packet(0x30, string('b'), '00', payload));
});
