import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Encoder } from '../../dist/lib/capture/write/encoder.js';
import { publish } from '../capture/support.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, runCommand } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { startInspected } from './support.js';

/** Parses RFC 4180 CSV into an object for each row. */
function parseCsv(text) {
  const rows = [[]];
  for (const [, quoted, plain, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^",\n]*))(,|\n)/gy)) {
    rows.at(-1).push(quoted?.replaceAll('""', '"') ?? plain);
    if (end === '\n') rows.push([]);
  }
  const [names, ...records] = rows.slice(0, -1);
  for (const record of records) assert.equal(record.length, names.length);
  return records.map((record) => Object.fromEntries(names.map((name, index) => [name, record[index]])));
}

const CELLS = [
  ['-3.5', '-3.5'],
  ['-1e-3', '-1e-3'],
  ['+4', '+4'],
  ['=1+1', "'=1+1"],
  ['-3.5+A1', "'-3.5+A1"],
  ['+SUM(A1)', "'+SUM(A1)"],
  ['@A1', "'@A1"],
  [' =A1', "' =A1"],
  ['\t1', "'\t1"],
  ['\r=A1', '\\u000d=A1'],
  ['＝A1', "'＝A1"],
  ['a,"b"\r\n=c;d', 'a,"b"\r\n=c;d'],
  ['\x1b[2J 21 °C', '\\u001b[2J 21 °C'],
  ['', ''],
  [Buffer.of(0x1e, 0x10, 0xff), '0x1e10ff'],
  ['x'.repeat(20_000), 'x'.repeat(20_000)],
];

test('the CSV from tail and the API has each message once and in full, and keeps text as text', async (t) => {
  const { url, api, port } = await startInspected(t, { bufferSize: 4 << 20 });
  const meter = await connectClient(t, url, { clientId: '=meter' });
  await meter.subscribeAsync('@r');
  const cbor = Buffer.concat([Buffer.from('a161747903e8', 'hex'), Buffer.alloc(1000, 'v')]);
  for (const payload of [...CELLS.map(([sent]) => sent), cbor, 'y'.repeat(40_000)])
    await meter.publishAsync('@r', payload, { qos: 1 });

  const args = ['--csv', '--topic', '@r', '--direction', 'uplink', '--from', '1h', '--to', 'now'];
  const { code, stdout } = await runCommand(['tail', ...args], { INSPECTOR_PORT: port });
  assert.equal(code, 0);
  assert.equal(await (await fetch(`${api}/packets.csv?topic=@r&direction=uplink`)).text(), stdout);
  const rows = parseCsv(stdout);
  const [large, decoded] = [rows.pop(), rows.pop()];
  assert.deepEqual(
    rows.map(({ clientId, topic, payload, shortened }) => [clientId, topic, payload, shortened]),
    CELLS.map(([, cell]) => ["'=meter", "'@r", cell, 'false']),
  );
  assert.deepEqual(JSON.parse(decoded.decoded), { t: 'v'.repeat(1000) });
  assert.deepEqual(
    [large.payload.length > 32_000, large.payloadSize, large.shortened],
    [true, '40000', 'true'],
  );
});

test("a time of day is in tail's zone, new packets follow the history, and a history that is too short is reported", async (t) => {
  const { url, port } = await startInspected(t, { bufferSize: 64 << 10 });
  const meter = await connectClient(t, url);
  for (let count = 0; count < 300; count++) meter.publish('noise', '');
  await meter.publishAsync('r', 'earlier', { qos: 1 });
  const timeZone = 'Asia/Kathmandu';
  const from = new Date(Date.now() - 120_000).toLocaleTimeString('en-GB', { timeZone });
  const tail = start(t, process.execPath, [COMMAND, 'tail', '--csv', '--topic', 'r', '--from', from], {
    env: { ...environment({ INSPECTOR_PORT: port }), TZ: timeZone },
  });
  await tail.printed(/earlier/);
  meter.publish('r', 'later');
  await tail.printed(/later/);
  await tail.printed(new RegExp(`from [\\d-]+ ${from} \\+05:45\\n`));
  await tail.printed(/the history has nothing before/);
});

test('a file gives all of a payload, and its times count from when it was made', async (t) => {
  const file = join(tempFolder(t), 'night.pcapng');
  const encoder = new Encoder('run');
  const identity = {
    connection: 1,
    id: 'meter',
    address: '127.0.0.1',
    port: 1,
    transport: 'tcp',
    protocolVersion: 4,
  };
  const party = { version: 4, identity: () => identity, priorState: () => ({ asked: [], granted: [] }) };
  const large = 'z'.repeat(200_000);
  for (const [time, payload] of [
    ['01T22:00', 'evening'],
    ['01T23:30', 'late'],
    ['02T00:30', large],
    ['02T06:00', 'morning'],
  ]) {
    encoder.packet(party, {
      time: Date.parse(`2020-03-${time}+09:00`),
      record: { direction: 'uplink', type: 'publish', outcome: 'forwarded' },
      bytes: publish('r', payload),
    });
  }
  writeFileSync(file, encoder.take());
  const payloads = async (source, ...args) => {
    const tail = start(t, process.execPath, [COMMAND, 'tail', '--csv', '--file', source, ...args], {
      env: { ...environment({}), TZ: 'Asia/Tokyo' },
    });
    tail.process.stdin.end(source === '-' ? readFileSync(file) : '');
    return parseCsv((await tail.ended()).stdout).map(({ payload }) => payload);
  };
  assert.deepEqual(
    await Promise.all([
      payloads(file, '--from', '23:00', '--to', '01:00'),
      payloads(file, '--from', '2h'),
      payloads('-', '--from', '00:00'),
    ]),
    [['late', large], ['morning'], [large, 'morning']],
  );
});
