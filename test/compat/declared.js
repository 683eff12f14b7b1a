// The names that the build and the chart declare, read without running a proxy.

import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { parse } from 'yaml';
import { SETTING_FLAGS } from '../../dist/cmd/setting-flags.js';
import { USAGE } from '../../dist/cmd/usage.js';
import { PREFIX, SETTINGS } from '../../dist/lib/config/settings.js';
import { COLLECTIONS } from '../../dist/lib/rules/cel/collections.js';
import { MACRO_NAMES } from '../../dist/lib/rules/cel/macros.js';
import { NUMBERS } from '../../dist/lib/rules/cel/numbers.js';
import { overloadsOf } from '../../dist/lib/rules/cel/overloads.js';
import { STRINGS } from '../../dist/lib/rules/cel/strings.js';
import { TIME } from '../../dist/lib/rules/cel/time.js';
import { KEYS } from '../../dist/lib/rules/load/rules-file.js';
import { CLIENT_PLACEHOLDERS } from '../../dist/lib/policy/placeholders.js';
import * as library from '../../dist/lib/index.js';
import { ROUTES } from '../../dist/lib/inspector/api/routes.js';

const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const MODULES = ['lib/index.ts', 'lib/inspector/schema.ts'].map(inCheckout);

/** The dotted path of each field, such as `a.b`. The items of an array share the array's path. */
export function paths(value, prefix = '') {
  if (Array.isArray(value)) return value.flatMap((item) => paths(item, prefix));
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap(([name, inner]) => [
    prefix + name,
    ...paths(inner, `${prefix}${name}.`),
  ]);
}

/** For each module, its exports, with their members, their options, their results and the words of their unions. */
function typeNames() {
  const program = ts.createProgram(MODULES, { module: ts.ModuleKind.NodeNext, types: [], strict: true });
  const checker = program.getTypeChecker();
  const exportsOf = (file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)));
  const resolved = (one) => (one.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(one) : one);
  const listed = MODULES.flatMap(exportsOf).map((one) => checker.getDeclaredTypeOfSymbol(resolved(one)));
  const isOurs = ({ name, declarations = [] }) =>
    !name.startsWith('__') &&
    name !== 'internals' &&
    declarations.some((one) => !one.getSourceFile().fileName.includes('node_modules'));
  const partsOf = (type) => (type.isUnion() ? type.types : [type]);
  const listedParts = new Set(listed.flatMap(partsOf).filter((part) => !part.isStringLiteral()));
  const isListedUnion = (type) =>
    listed.some((one) => one.isUnion() && one.types.every((part) => partsOf(type).includes(part)));

  /** The recursion stops at a type that is listed under its own name, and at one that contains itself. */
  function membersOf(type, outer = []) {
    if (outer.length > 0 && isListedUnion(type)) return [];
    return partsOf(type).flatMap((part) => {
      if (part.isStringLiteral()) return [part.value];
      if (outer.includes(part) || (outer.length > 0 && listedParts.has(part))) return [];
      if (checker.isArrayType(part)) return membersOf(checker.getTypeArguments(part)[0], [...outer, part]);
      return part
        .getProperties()
        .filter(isOurs)
        .flatMap((member) => [
          member.name,
          ...membersOf(checker.getTypeOfSymbol(member), [...outer, part]).map(
            (inner) => `${member.name}.${inner}`,
          ),
        ]);
    });
  }

  const hooks = membersOf(listed.find(({ symbol }) => symbol?.name === 'Handler'));
  function namesOf(exported) {
    const symbol = resolved(exported);
    const [call] = checker.getTypeOfSymbol(symbol).getCallSignatures();
    const types = call?.parameters.map((one) => checker.getTypeOfSymbol(one)) ?? [
      checker.getDeclaredTypeOfSymbol(symbol),
    ];
    const results = call ? membersOf(call.getReturnType(), [call]) : [];
    return [
      exported.name,
      ...types.flatMap((type) => membersOf(type)).map((member) => `${exported.name}.${member}`),
      ...results.filter((member) => !hooks.includes(member)).map((member) => `${exported.name}().${member}`),
    ];
  }
  return MODULES.map((file) => exportsOf(file).flatMap(namesOf));
}

/** The allowed values of a setting that is a choice, taken from its error message for an invalid value. */
function wordsOf(setting) {
  try {
    setting.parse('?');
    return [];
  } catch ({ message }) {
    return /one of (\w+(?:, \w+)+)$/.exec(message)?.[1].split(', ') ?? [];
  }
}

function chartValues() {
  const read = (name) => parse(readFileSync(inCheckout(`helm/mproxy/${name}`), 'utf8'));
  const schema = read('values.schema.json');
  const allowed = ({ $ref, properties = {}, propertyNames, enum: words = [] }, path) =>
    $ref
      ? allowed(schema.definitions[$ref.split('/').at(-1)], path)
      : [
          ...words.map((word) => `${path}=${word}`),
          ...(propertyNames?.enum ?? []).map((name) => `${path}.${name}`),
          ...Object.entries(properties).flatMap(([name, inner]) => {
            const own = path ? `${path}.${name}` : name;
            return [own, ...allowed(inner, own)];
          }),
        ];
  // A value that the schema lacks is refused, though values.yaml has it.
  return { chart: paths(read('values.yaml')), 'chart-schema': allowed(schema) };
}

/** The declared names, grouped by kind. */
export function declared() {
  const [exported, schema] = typeNames();
  const functions = [COLLECTIONS, NUMBERS, STRINGS, TIME].flatMap(overloadsOf).map(({ name }) => name);
  return {
    export: exported,
    value: Object.keys(library),
    schema,
    variable: Object.entries(SETTINGS).flatMap(([name, setting]) =>
      ['', ...(setting.isSecret ? ['_FILE'] : []), ...wordsOf(setting).map((word) => `=${word}`)].map(
        (ending) => PREFIX + name + ending,
      ),
    ),
    default: Object.entries(SETTINGS)
      .filter(([, { fallback }]) => fallback !== undefined)
      .map(([name, { fallback }]) => `${PREFIX}${name}=${fallback}`),
    // A secret has only the flag of its file.
    flag: SETTING_FLAGS.filter((flag) => !SETTING_FLAGS.includes(`${flag}-file`)),
    command: Object.entries(USAGE).flatMap(([command, { flags }]) => [
      command,
      ...Object.keys(flags).map((flag) => `${command} --${flag}`),
    ]),
    route: ROUTES.flatMap(({ method, path, parameters = [] }) => {
      const route = `${method} ${path.source.replace('(\\d+)', 'N').replace(/[\\^$]/g, '')}`;
      return [route, ...parameters.map((name) => `${route}?${name}`)];
    }),
    rule: Object.entries(KEYS).flatMap(([key, events]) => events.map((event) => `${key} on ${event}`)),
    cel: [...functions, ...MACRO_NAMES],
    placeholder: CLIENT_PLACEHOLDERS,
    ...chartValues(),
  };
}
