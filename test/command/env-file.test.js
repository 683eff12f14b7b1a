import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { applyEnvFiles } from '../../dist/lib/config/env-file.js';
import { run } from '../support/child.js';
import { COMMAND, environment, runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';

const GIVEN = { VAULT: 'v $X "q" #1', EMPTY: '', lower: 'x' };
const NAME = 'MPROXY_JWT_SECRET';

/** The variables that the file adds to the GIVEN environment. */
function readEnvFile(path) {
  const variables = { ...GIVEN };
  applyEnvFiles([path], variables);
  return Object.fromEntries(Object.entries(variables).filter(([name, value]) => GIVEN[name] !== value));
}

test('an env file may use the common syntaxes', (t) => {
  const text = `# note\n\nexport A = a b # why\nB="two\nlines \\" #"\nC='{"x": "\\n"}'\nD=\nE=a/#,b=c\nF= # none`;
  assert.deepEqual(readEnvFile(tempFile(t, '.env', Buffer.from(text, 'utf16le'))), {
    A: 'a b',
    B: 'two\nlines " #',
    C: '{"x": "\\n"}',
    D: '',
    E: 'a/#,b=c',
    F: '',
  });
  for (const line of ['B="open', 'B: secret', 'B=“a”', 'B= "open'])
    assert.throws(() => readEnvFile(tempFile(t, '.env', `A=1\n${line}`)), /\.env:2: expected NAME=value/);
});

test('a value with only one plausible interpretation gets that one', (t) => {
  for (const [written, value = written] of [
    ['${VAULT}', GIVEN.VAULT],
    ['"<${VAULT}>"', `<${GIVEN.VAULT}>`],
    ["'${VAULT}'", '${VAULT}'],
    ['${EARLIER}/b', 'a/b'],
    ['${UNSET:-a b}${EMPTY:-c}${UNSET-d}${EARLIER:-e}${EARLIER:?why}', 'a bcdaa'],
    ['a${EMPTY:-}', 'a'],
    ['"p\\$x\\`\\${VAULT}"', 'p$x`${VAULT}'],
    ["'it'\\''s'", "it's"],
    [`'a'"b"c\${EARLIER} # why`, 'abca'],
    ['"a\\\nb"', 'ab'],
    ['a,\\\nb', 'a,b'],
    ['pa$$word'],
    ['Xy$ZQ'],
    ['"a\\nb"', 'a\\nb'],
    ['https://auth/${clientid}?a=${client_attrs.my-site}&b=1'],
    ['{"user":"${username}","text":"a\\"\\n"}'],
    ['$7$101$SALT+a$Hash/B=='],
    ['"$SYS/#,$share/g/a,$http/#"', '$SYS/#,$share/g/a,$http/#'],
    ['$SYS/#'],
    ["it's pa$word 5$"],
    ['Content-Type: text/plain; charset=utf-8'],
    ['C:\\new\\_tls\\'],
    ['"C:\\new\\tls"', 'C:\\new\\tls'],
    ['DOMAIN\\ann'],
    ['"-----BEGIN\\nkey"', '-----BEGIN\\nkey'],
  ]) {
    const text = `; systemd's "comment\nEARLIER=a\nVAULT\nexport EARLIER\n${NAME}=${written}\nLAST=z`;
    assert.deepEqual(readEnvFile(tempFile(t, '.env', text)), {
      EARLIER: 'a',
      [NAME]: value,
      LAST: 'z',
    });
  }
});

test('an ambiguous value is refused with its line number and a fix, and is not quoted', (t) => {
  for (const [written, fix] of [
    ['hunter${UNSET}', /\$\{UNSET\} is not set/],
    ['${LAST}', /is not set/],
    ['${UNSET:?hunter}', /is not set/],
    ['hunter${EMPTY}', /is empty; set it, or write \$\{EMPTY:-\}/],
    ['${EMPTY-hunter}', /is empty/],
    ['$HUNTER', /write \$\{NAME\}/],
    ['"hunter$lower"', /write \$\{NAME\}/],
    ['$hunter', /upper-case/],
    ['${hunter}', /upper-case/],
    ['hunter${earlier}', /rename the variable/],
    ['${VAULT:+hunter}', /only \$\{NAME\}/],
    ['${UNSET:-${HUNTER}}', /only \$\{NAME\}/],
    ['${HUNTER', /not closed/],
    ['$(cat hunter)', /no command is run/],
    ['"`cat hunter`"', /no command is run/],
    ['hunter\\$2', /drops this backslash/],
    ['hunter"2"', /drops the quotes/],
    ['hunter\\', /joins the next line/],
    ['~/hunter', /\$\{HOME\}/],
    ['hunter MPROXY_ACL_FILE=acl', /one variable/],
    ['hunter ; why', /starts with #/],
    ['"hunter" 2', /expected NAME=value/],
    ["'hunter\\'2'", /expected NAME=value/],
    ['"hunter\nMPROXY_ACL_FILE=acl"', /expected NAME=value/],
  ]) {
    assert.throws(
      () => readEnvFile(tempFile(t, '.env', `earlier=a\n${NAME}=${written}\nLAST=z`)),
      ({ message }) => /\.env:2: /.test(message) && fix.test(message) && !/hunter/i.test(message),
      written,
    );
  }
  assert.throws(() => readEnvFile(tempFile(t, '.env', 'A=wrapped\nc2VjcmV0')), /:2: expected NAME=value/);
});

test('the environment overrides the files, also in expansions, and likely mistakes get warnings', (t) => {
  const files = ['HOST=file\nPORT=1\nMPROXY_ACL_FILE', 'MPROXY_TARGET=${HOST}:${PORT}'];
  const given = { HOST: 'own' };
  const warnings = applyEnvFiles(
    files.map((text) => tempFile(t, '.env', text)),
    given,
  );
  assert.deepEqual(given, { HOST: 'own', PORT: '1', MPROXY_TARGET: 'own:1' });
  assert.match(warnings.join('\n'), /^MPROXY_ACL_FILE has no value.*\n.*environment's HOST.*$/);
});

test('the values that Node itself loads from the file are removed', async (t) => {
  const check = (text, more) =>
    runCommand(
      ['check', '--publish', 'a', '--env-file', tempFile(t, '.env', text)],
      {},
      { env: { ...environment({}), ...more } },
    );
  const prefixed = await check("; note\nSITE\nA='x'\\''y'\nMPROXY_TOPIC_PREFIX=${SITE}/${A}/", {
    SITE: 'hall',
  });
  assert.match(prefixed.stdout, /The broker gets hall\/x'y\/a/);
  assert.equal(prefixed.stderr, '');
  for (const text of [`${NAME}=\${LATER}\nLATER=a`, `${NAME}=\${${NAME}}`])
    assert.match((await check(text)).stderr, /:1: .* is not set/);
});

test('the environment wins over every combination of files, also where Node loads them too', async (t) => {
  const prefixOf = async (nodeArgs, given, values) => {
    const files = values.flatMap((value) => [
      '--env-file',
      tempFile(t, '.env', `MPROXY_TOPIC_PREFIX=${value}`),
    ]);
    const args = [...nodeArgs, COMMAND, 'check', '--publish', 'a', ...files];
    const env = { ...environment({ TOPIC_PREFIX: given }), SITE: 'hall' };
    const { stdout, stderr } = await run(process.execPath, args, { env });
    return /The broker gets (\S+\/)a/.exec(stdout)?.[1] ?? stderr;
  };
  for (const nodeArgs of [[], ['--env-file', tempFile(t, '.env', 'OTHER=1')]]) {
    assert.equal(await prefixOf(nodeArgs, 'own/', ['own/', 'file/']), 'own/');
    assert.equal(await prefixOf(nodeArgs, 'own/', ['file/', 'own/']), 'own/');
    assert.equal(await prefixOf(nodeArgs, undefined, ['file/', '${SITE}/']), 'hall/');
  }
});

test('shell syntax is either read as sh reads it, or refused', needs('sh'), async (t) => {
  const some = (...parts) => fc.array(fc.constantFrom(...parts), { maxLength: 4 }).map((all) => all.join(''));
  const plain = [
    'a',
    'é',
    '/',
    '#',
    '=',
    ':',
    '${VAULT}',
    '${EMPTY}',
    '${UNSET:-d}',
    '${EMPTY:-}',
    '$VAULT/',
  ];
  const escapes = ['\\$', '\\"', '\\\\', '\\`', "\\'", '\\ ', '\\\n'];
  const piece = fc.oneof(
    some(...plain, ...escapes),
    some(...plain, ...escapes, ' ', '\n', "'", ';', '\\a', '\\n').map((text) => `"${text}"`),
    some(...plain, ' ', '\n', '"', '\\', '$(', '`').map((text) => `'${text}'`),
  );
  const line = fc
    .tuple(
      fc.constantFrom('', 'export '),
      fc.array(piece, { maxLength: 3 }),
      fc.constantFrom('', ' ', ' # "note'),
    )
    .map(([start, pieces, end]) => `${start}A=${pieces.join('')}${end}\n`);
  const path = tempFile(t, '.env', '');
  const read = fc.sample(line, { seed: 1, numRuns: 2000 }).flatMap((text) => {
    writeFileSync(path, text);
    try {
      return [[text, readEnvFile(path).A]];
    } catch {
      return [];
    }
  });
  assert.ok(read.length > 800, `only ${read.length} were read`);
  writeFileSync(path, read.map(([text]) => `${text}printf '%s\\0' "$A"\n`).join(''));
  const { stdout } = await run('sh', [path], {
    env: { ...GIVEN, PATH: process.env.PATH },
    cwd: dirname(path),
  });
  const bySh = stdout.split('\0');
  for (const [index, [text, value]] of read.entries()) assert.equal(value, bySh[index], JSON.stringify(text));
});

test('an env file that is a pipe is never taken for an empty one', async () => {
  const script =
    'echo MPROXY_PASSWORD_FILE=/missing | "$0" "$1" check --env-file /dev/stdin 2>&1; echo "status $?"';
  const { stdout } = await run('sh', ['-c', script, process.execPath, COMMAND], { env: environment({}) });
  assert.match(stdout, /the pipe is empty|\/missing/);
  assert.doesNotMatch(stdout, /status 0/);
});
