import { readdirSync } from 'node:fs';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** What each part of lib may import of ours. docs/architecture.md has the map. */
const LAYERS = {
  wire: [],
  conformance: ['wire'],
  queue: [],
  transport: ['queue'],
  support: [],
  payload: [],
  memory: [],
  hooks: ['wire', 'conformance', 'queue'],
  relay: ['hooks', 'wire', 'conformance', 'memory', 'queue'],
  proxy: ['relay', 'transport', 'hooks', 'memory', 'support'],
  log: ['support'],
  names: ['api'],
  packets: ['api', 'wire', 'conformance'],
  policy: ['api', 'support', 'names', 'packets'],
  record: ['api', 'support', 'packets'],
  handlers: ['api', 'support', 'names', 'packets', 'record', 'policy', 'payload', 'queue'],
  rules: ['api', 'support', 'names', 'packets', 'policy', 'payload'],
  capture: ['api', 'support', 'packets', 'record', 'wire', 'conformance', 'hooks'],
  inspector: ['api', 'support', 'names', 'packets', 'record', 'payload', 'capture'],
  'tools/replay': ['api', 'support', 'packets', 'wire', 'transport', 'record', 'capture'],
  'tools/suggest-acl': ['api', 'support', 'packets', 'names', 'record', 'capture'],
  metrics: ['api', 'support', 'queue'],
  http: ['api', 'support', 'hooks', 'memory'],
  config: ['api', 'support', 'names', 'transport'],
};
/** Each top-level folder and entry point. `service` and `tools/check` may import all the others. */
const PARTS = [
  ...new Set(Object.keys(LAYERS).map((folder) => folder.split('/')[0])),
  'api',
  'index',
  'service',
];
const stray = readdirSync(new URL('lib', import.meta.url)).find(
  (name) => !/^(?:api|index)\.ts$|^\./.test(name) && !PARTS.includes(name),
);
if (stray) throw new Error(`lib/${stray} lies in no part. Move it into one, or add it to LAYERS.`);
/** Files of nothing but types, by which the core and the transports agree. */
const CONTRACTS = { hooks: 'transport/target', relay: 'transport/byte-stream' };
/** What the built-in checks know of the core beyond the public API. */
const FOR_BUILT_INS = ['hooks/built-in-access', 'hooks/hook-table'];
const EXCEPTIONS = {
  ...CONTRACTS,
  handlers: FOR_BUILT_INS,
  rules: [...FOR_BUILT_INS, 'handlers/audit', 'handlers/built-in'],
  policy: FOR_BUILT_INS,
  packets: 'hooks/hook-table',
  metrics: FOR_BUILT_INS,
};
/** Any part may cut a device's text, or ask what kind of error a connection had. */
const FOR_ALL = ['support/detached', 'support/connection-errors'];
const IO = ['node:net', 'node:tls', 'node:fs', 'ws', 'pino'];

function layer([folder, allowed]) {
  const siblings = folder.startsWith('tools/') ? readdirSync(new URL('lib/tools', import.meta.url)) : [];
  const closed = [...PARTS, ...siblings]
    .filter((name) => name !== folder && !allowed.includes(name))
    .join('|');
  const exception = `(?!(${[FOR_ALL, EXCEPTIONS[folder] ?? []].flat().join('|')})\\.js$)`;
  const message = `lib/${folder} may import only: ${allowed.join(', ') || 'nothing of ours'}.`;
  const patterns = [{ regex: `^(\\.\\./)+${exception}(cmd|${closed})(/|\\.js$)`, message }];
  const paths = [...(folder === 'wire' ? [] : ['mqtt-packet']), ...(folder in CONTRACTS ? IO : [])];
  return { files: [`lib/${folder}/**`], rules: { 'no-restricted-imports': ['error', { paths, patterns }] } };
}

export default defineConfig(
  { ignores: ['dist', 'coverage'] },
  { linterOptions: { reportUnusedDisableDirectives: 'error' } },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['{cmd,lib}/**/*.{ts,tsx}'],
    extends: [tseslint.configs.strictTypeChecked, tseslint.configs.stylisticTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': 'error',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      'max-lines': ['error', 600],
      'no-restricted-imports': ['error', 'mqtt-packet'],
    },
  },
  {
    files: ['lib/**/*.ts'],
    rules: { 'no-restricted-imports': ['error', { paths: ['mqtt-packet'], patterns: ['**/cmd/**'] }] },
  },
  Object.entries(LAYERS).map(layer),
);
