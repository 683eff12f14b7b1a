import { test } from 'node:test';
import { rules } from '../../dist/lib/rules/rules.js';
import { Conversation } from '../relay/conversation.js';
import { packet, string } from '../support/bytes.js';
import { tempFile } from '../support/files.js';

test('a rule gets the whole payload when an earlier rename fails in audit mode', async (t) => {
  const list = [
    { topic: 'a', rename: 'b', userProperties: { kind: 'properties.contentType' } },
    { topic: 'a', payload: 'string(size(payload))' },
  ];
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const logger = { info() {}, warn() {}, error() {} };
  const conversation = new Conversation({
    handlers: [rules({ path, auditOnly: true, logger, signal: t.signal })],
  });
  t.after(() => conversation.relay.destroy());
  await conversation.connects(5);
  await conversation.device.sends(packet(0x30, string('a'), '00', Buffer.alloc(100_000, 'x')));
  conversation.isOpen();
  conversation.broker.gets(packet(0x30, string('a'), '00', Buffer.from('100000')));
});

test('a rule that reads the text gets all of it', async (t) => {
  const list = [{ topic: 'a', when: "text.endsWith('end')", rename: 'b' }];
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const conversation = new Conversation({ handlers: [rules({ path, signal: t.signal })] });
  t.after(() => conversation.relay.destroy());
  await conversation.connects(5);
  const payload = Buffer.from(`${'x'.repeat(100_000)}end`);
  await conversation.device.sends(packet(0x30, string('a'), '00', payload));
  conversation.broker.gets(packet(0x30, string('b'), '00', payload));
});
