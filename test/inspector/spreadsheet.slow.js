import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { connectClient } from '../support/clients.js';
import { tempFolder } from '../support/files.js';
import { needs } from '../support/programs.js';
import { startInspected } from './support.js';

/** Commas, semicolons and tabs all separate; UTF-8; and formulas are evaluated, which is the least safe setting. */
const IMPORT_OPTIONS = 'CSV:44/59/9,34,76,1,,1033,false,false,false,false,true,0,true';
const ENTITIES = { apos: "'", quot: '"', amp: '&', lt: '<', gt: '>' };

/** Opens the CSV in LibreOffice Calc, and returns its rows of `{ kind, text }`. */
async function openInCalc(t, csv) {
  const folder = tempFolder(t);
  writeFileSync(join(folder, 'saved.csv'), csv);
  const profile = `-env:UserInstallation=${pathToFileURL(join(folder, 'profile'))}`;
  const args = [profile, '--headless', `--infilter=${IMPORT_OPTIONS}`, '--convert-to', 'fods', 'saved.csv'];
  await promisify(execFile)('soffice', args, { cwd: folder, timeout: 120_000 });
  const cellsIn = (row) =>
    [...row.matchAll(/<table:table-cell([^>]*?)(?:\/>|>(.*?)<\/table:table-cell>)/gs)].flatMap(
      ([, attributes, content = '']) => {
        const kind = attributes.includes('table:formula')
          ? 'formula'
          : /office:value-type="(\w+)"/.exec(attributes)?.[1];
        const lines = [...content.matchAll(/<text:p>(.*?)<\/text:p>/gs)].map(([, line]) => line);
        const text = lines.join('\n').replace(/&(\w+);/g, (_, name) => ENTITIES[name]);
        return Array(Number(/columns-repeated="(\d+)"/.exec(attributes)?.[1] ?? 1)).fill({ kind, text });
      },
    );
  return readFileSync(join(folder, 'saved.fods'), 'utf8').split('<table:table-row').slice(1).map(cellsIn);
}

const PAYLOADS = [
  ['=1+1', 'string', "'=1+1"],
  ['+SUM(1;2)', 'string', "'+SUM(1;2)"],
  ['-3.5+A1', 'string', "'-3.5+A1"],
  ['@A1', 'string', "'@A1"],
  [' =A1', 'string', "' =A1"],
  ['a;=1+1', 'string', 'a;=1+1'],
  ['a",=1+1', 'string', 'a",=1+1'],
  ['a\n=1+1', 'string', 'a\n=1+1'],
  ['21 °C ☂', 'string', '21 °C ☂'],
  [Buffer.of(0x1e, 0x10, 0xff), 'string', '0x1e10ff'],
  ['-3.5', 'float', '-3.5'],
];

test("LibreOffice keeps a device's text as text, and a reading as a number", needs('soffice'), async (t) => {
  const { url, api } = await startInspected(t);
  const meter = await connectClient(t, url, { clientId: '=2+2' });
  for (const [payload] of PAYLOADS) await meter.publishAsync('=3*3', payload, { qos: 1 });
  const csv = await (await fetch(`${api}/packets.csv?type=publish`)).text();

  // The page adds the byte order mark. The last line shows that Calc does run a formula that is not escaped.
  const [header, ...rows] = await openInCalc(t, `\ufeff${csv}=1+1\n`);
  assert.deepEqual(rows.pop()[0], { kind: 'formula', text: '2' });
  const column = (name) => rows.map((row) => row[header.findIndex(({ text }) => text === name)]);
  assert.deepEqual(
    column('payload'),
    PAYLOADS.map(([, kind, text]) => ({ kind, text })),
  );
  assert.deepEqual(
    column('clientId'),
    PAYLOADS.map(() => ({ kind: 'string', text: "'=2+2" })),
  );
  assert.deepEqual(
    column('topic'),
    PAYLOADS.map(() => ({ kind: 'string', text: "'=3*3" })),
  );
});
