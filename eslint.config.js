import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

const FOLDERS = [
  'wire',
  'relay',
  'transport',
  'support',
  'log',
  'handlers',
  'http',
  'inspector',
  'metrics',
  'config',
];
const FILES = ['api', 'index', 'proxy', 'proxy-options'];

/** Lets the files of a folder in lib import only the named parts of ours. docs/architecture.md has the map. */
function layer(folder, allowed) {
  const closed = (names) => names.filter((name) => name !== folder && !allowed.includes(name)).join('|');
  const message = `lib/${folder} may import only: ${allowed.join(', ') || 'nothing of ours'}.`;
  const patterns = [{ regex: `^(\\.\\./)+((cmd|${closed(FOLDERS)})/|(${closed(FILES)})\\.js$)`, message }];
  const paths = [
    ...(folder === 'wire' ? [] : ['mqtt-packet']),
    ...(folder === 'relay' ? ['node:net', 'node:tls', 'ws', 'pino'] : []),
  ];
  return { files: [`lib/${folder}/**`], rules: { 'no-restricted-imports': ['error', { paths, patterns }] } };
}

export default defineConfig(
  { ignores: ['dist'] },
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
      'max-lines': ['error', 320],
      'no-restricted-imports': ['error', 'mqtt-packet'],
    },
  },
  layer('wire', []),
  layer('transport', []),
  layer('support', []),
  layer('relay', ['wire']),
  layer('log', ['support']),
  layer('handlers', ['api', 'support']),
  layer('inspector', ['api', 'support']),
  layer('metrics', ['api', 'support']),
  layer('http', ['api', 'support', 'relay', 'wire']),
  layer('config', ['api', 'support', 'transport']),
);
