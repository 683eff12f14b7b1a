import { existsSync } from 'node:fs';
import { dirname, join, normalize, resolve, sep } from 'node:path';
import type { Namespace, ReflectionObject, Root, Type } from 'protobufjs';
import { protobuf, protobufFolder } from './libraries.js';

export type ReadText = (path: string) => string;

/**
 * Imports that only define options. They ship with code generators, so users often lack them, and decoding needs
 * none.
 */
const OPTIONS_FILE = /(?:^|\/)nanopb\.proto$|^google\/(?:api\/|protobuf\/\w+_features\.)/;
const CUSTOM_OPTION = /(?:[[,]|\boption)\s*\([\w.]+\)/;

/**
 * Looks for an import next to the importing file, then in each parent folder, any of which may be protoc's include
 * path.
 */
function findImport(name: string, from: string): string | undefined {
  const folder = dirname(from);
  if (existsSync(join(folder, name))) return join(folder, name);
  return folder === from ? undefined : findImport(name, folder);
}

/** The path of a well-known file that ships with protobufjs, such as descriptor.proto. */
function findShippedFile(name: string): string | undefined {
  const path = join(protobufFolder(), name);
  return name.startsWith('google/') && existsSync(path) ? path : undefined;
}

/** The number of the first line that has `word` outside a comment, or 0 if there is none. */
function lineOf(text: string, word: string): number {
  return (
    text.split('\n').findIndex((line) =>
      line
        .replace(/\/\/.*/, '')
        .split(/[\s"'<>,;]+/)
        .includes(word),
    ) + 1
  );
}

// Type names are resolved here, not by protobufjs. Its lookup accepts any type with that name, even one nested in
// an unrelated message. It also caches every name it is asked for, and a device can choose names through its
// content type.

/** Every definition under the root, outermost first. */
function allDefinitions(root: Root): ReflectionObject[] {
  const all: ReflectionObject[] = [root];
  for (const item of all) all.push(...((item as Partial<Namespace>).nestedArray ?? []));
  return all;
}

/**
 * Replaces each field's type with its full name, resolved as protoc does: in the field's own message, then
 * outwards.
 */
function qualifyFields(root: Root): void {
  const { Enum, Field, Type: Message, types } = protobuf();
  const all = allDefinitions(root);
  const names = new Set(
    all.filter((item) => item instanceof Message || item instanceof Enum).map(({ fullName }) => fullName),
  );
  const fields = all.flatMap((item) => (item instanceof Message ? item.fieldsArray : []));
  for (const field of [...fields, ...all.filter((item) => item instanceof Field)]) {
    if (Object.hasOwn(types.defaults, field.type)) continue;
    let scope = (field.declaringField ?? field).parent;
    while (scope && !names.has(`${scope.fullName}.${field.type}`)) scope = scope.parent;
    if (scope) field.type = `${scope.fullName}.${field.type}`;
  }
}

/**
 * Indexes messages by full name and by every dotted suffix of it. If a suffix is ambiguous, the outermost message
 * wins.
 */
function messagesByName(root: Root): Map<string, Type> {
  const { Type: Message } = protobuf();
  const messages = allDefinitions(root).filter((item) => item instanceof Message);
  const isNested = ({ parent }: Type): number => Number(parent instanceof Message);
  const byName = new Map(messages.map((type) => [type.fullName.slice(1), type]));
  for (const type of messages.toSorted((a, b) => isNested(a) - isNested(b)))
    for (const { index } of type.fullName.matchAll(/^|(?<=\.)/g))
      if (!byName.has(type.fullName.slice(index))) byName.set(type.fullName.slice(index), type);
  return byName;
}

/** Loads `.proto` files and their imports, and finds message types by name. */
export class ProtoTypes {
  private readonly root: Root = new (protobuf().Root)();
  private readonly texts = new Map<string, string>();
  private readonly problems: string[] = [];
  /** Missing imports that matter only if a type turns out to be missing too. */
  private readonly optionalMissingImports: string[] = [];
  private readonly imported = new Map<string, string>();
  private readonly inputPaths: readonly string[];
  private readonly messages: ReadonlyMap<string, Type>;

  /** Throws a single Error that lists each problem with its file and line. */
  constructor(
    paths: readonly string[],
    private readonly read: ReadText,
  ) {
    this.inputPaths = paths.map((path) => resolve(path));
    for (const path of this.inputPaths) this.load(path);
    if (this.problems.length === 0) this.link();
    if (this.problems.length > 0) throw new Error(this.problems.join('\n'));
    this.messages = messagesByName(this.root);
  }

  find(name: string): Type | undefined {
    return this.messages.get(name);
  }

  private load(path: string): void {
    if (this.texts.has(path)) return;
    let text = '';
    try {
      this.texts.set(path, '').set(path, (text = this.read(path)));
      const { imports = [], weakImports = [] } = protobuf().parse(text, this.root, { keepCase: true });
      for (const name of [...imports, ...weakImports]) this.import(name, path, text);
    } catch (error) {
      const { message } = error as Error;
      const [, cause = message, line] = /^(.*) \((?:.*, )?line (\d+)\)$/.exec(message) ?? [];
      const named = /'([^']+)'/.exec(message)?.[1] ?? '';
      this.problems.push(
        text === '' ? message : `${path}:${line ?? Math.max(lineOf(text, named), 1)}: ${cause}`,
      );
    }
  }

  private import(name: string, from: string, text: string): void {
    const inputPath = this.inputPaths.find((path) => path !== from && path.endsWith(sep + normalize(name)));
    const bundled = inputPath === undefined && protobuf().common.get(name);
    if (bundled) {
      if (!this.texts.has(name)) this.root.addJSON(bundled.nested ?? {});
      this.texts.set(name, '');
      return;
    }
    const path = this.imported.get(name) ?? findImport(name, from) ?? inputPath ?? findShippedFile(name);
    if (path !== undefined) {
      // Projects often vendor Google's and nanopb's files. Use one copy of each, since two would define the same
      // names.
      if (name.startsWith('google/') || OPTIONS_FILE.test(name)) this.imported.set(name, path);
      this.load(path);
      return;
    }
    const missing = `${from}:${lineOf(text, name)}: there is no file ${name} to import`;
    (OPTIONS_FILE.test(name) || CUSTOM_OPTION.test(text) ? this.optionalMissingImports : this.problems).push(
      missing,
    );
  }

  private link(): void {
    try {
      qualifyFields(this.root);
      this.root.resolveAll();
    } catch (error) {
      const { message } = error as Error;
      const name = /'([^']+)'/.exec(message)?.[1] ?? '';
      const [path, text = ''] =
        [...this.texts].find(([, source]) => lineOf(source, name) > 0) ?? [...this.texts.keys()].slice(0, 1);
      this.problems.push(
        `${path ?? ''}:${Math.max(lineOf(text, name), 1)}: ${message}`,
        ...this.optionalMissingImports,
      );
    }
  }
}
