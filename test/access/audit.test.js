import assert from 'node:assert/strict';
import { test } from 'node:test';
import { GATE_NAMES, GATES } from '../../dist/lib/hooks/hook-table.js';
import { auditOnly } from '../../dist/lib/index.js';
import { fakeClient } from './asking.js';

test('an audit turns the denial of every gate into a log line', () => {
  for (const gate of GATE_NAMES) {
    const lines = [];
    const audited = auditOnly({ [gate]: () => false }, { logger: { warn: (fields) => lines.push(fields) } });
    assert.equal(audited[gate](fakeClient(), { topic: 'a' }), true, gate);
    assert.deepEqual(
      lines.map(({ action }) => action),
      [GATES[gate].action],
    );
  }
});
