import { existsSync } from 'node:fs';
import { dirname, join, normalize, resolve, sep } from 'node:path';
import type { Namespace, ReflectionObject, Root, Type } from 'protobufjs';
import { protobuf, protobufFolder } from './libraries.js';

export type ReadText = (path: string) => string;

/** Files of options come with a code generator, so that people seldom have them, and decoding needs none. */
const OF_OPTIONS = /(?:^|\/)nanopb\.proto$|^google\/(?:api\/|protobuf\/\w+_features\.)/;
const CUSTOM_OPTION = /(?:[[,]|\boption)\s*\([\w.]+\)/;

/** An import is sought beside its file, and then in each folder above, as if one of those were protoc's include path. */
function findImport(name: string, from: string): string | undefined {
  const folder = dirname(from);
  if (existsSync(join(folder, name))) return join(folder, name);
  return folder === from ? undefined : findImport(name, folder);
}

/** The well-known files that protobufjs has as text, such as descriptor.proto. */
function shipped(name: string): string | undefined {
  const path = join(protobufFolder(), name);
  return name.startsWith('google/') && existsSync(path) ? path : undefined;
}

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

// What a type's name stands for. The library's own look-up takes any type of that name, even one that is nested in
// an unrelated message, and keeps each name that it is asked for, which a device's content type may choose.

/** The outer ones first. */
function allIn(root: Root): ReflectionObject[] {
  const all: ReflectionObject[] = [root];
  for (const one of all) all.push(...((one as Partial<Namespace>).nestedArray ?? []));
  return all;
}

/** Gives each field its type's full name, found as protoc finds it: in the field's own message, and then outward. */
function qualifyFields(root: Root): void {
  const { Enum, Field, Type: Message, types } = protobuf();
  const all = allIn(root);
  const names = new Set(
    all.filter((one) => one instanceof Message || one instanceof Enum).map(({ fullName }) => fullName),
  );
  const fields = all.flatMap((one) => (one instanceof Message ? one.fieldsArray : []));
  for (const field of [...fields, ...all.filter((one) => one instanceof Field)]) {
    if (Object.hasOwn(types.defaults, field.type)) continue;
    let scope = (field.declaringField ?? field).parent;
    while (scope && !names.has(`${scope.fullName}.${field.type}`)) scope = scope.parent;
    if (scope) field.type = `${scope.fullName}.${field.type}`;
  }
}

/** Each message by its full name, and by the last parts of it. Where several end alike, the outermost is meant. */
function messagesByName(root: Root): Map<string, Type> {
  const { Type: Message } = protobuf();
  const messages = allIn(root).filter((one) => one instanceof Message);
  const isNested = ({ parent }: Type): number => Number(parent instanceof Message);
  const byName = new Map(messages.map((type) => [type.fullName.slice(1), type]));
  for (const type of messages.toSorted((one, other) => isNested(one) - isNested(other)))
    for (const { index } of type.fullName.matchAll(/^|(?<=\.)/g))
      if (!byName.has(type.fullName.slice(index))) byName.set(type.fullName.slice(index), type);
  return byName;
}

/** The message types of some `.proto` files. */
export class ProtoTypes {
  private readonly root: Root = new (protobuf().Root)();
  private readonly texts = new Map<string, string>();
  private readonly problems: string[] = [];
  /** Missing imports that matter only if a type turns out to be missing too. */
  private readonly doubts: string[] = [];
  private readonly imported = new Map<string, string>();
  private readonly given: readonly string[];
  private readonly messages: ReadonlyMap<string, Type>;

  /** Throws one Error, with file and line for each that is broken. */
  constructor(
    paths: readonly string[],
    private readonly read: ReadText,
  ) {
    this.given = paths.map((path) => resolve(path));
    for (const path of this.given) this.load(path);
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
    const given = this.given.find((path) => path !== from && path.endsWith(sep + normalize(name)));
    const bundled = given === undefined && protobuf().common.get(name);
    if (bundled) {
      if (!this.texts.has(name)) this.root.addJSON(bundled.nested ?? {});
      this.texts.set(name, '');
      return;
    }
    const path = this.imported.get(name) ?? findImport(name, from) ?? given ?? shipped(name);
    if (path !== undefined) {
      // Projects keep copies of Google's and nanopb's files, and two of one would clash.
      if (name.startsWith('google/') || OF_OPTIONS.test(name)) this.imported.set(name, path);
      this.load(path);
      return;
    }
    const missing = `${from}:${lineOf(text, name)}: there is no file ${name} to import`;
    (OF_OPTIONS.test(name) || CUSTOM_OPTION.test(text) ? this.doubts : this.problems).push(missing);
  }

  private link(): void {
    try {
      qualifyFields(this.root);
      this.root.resolveAll();
    } catch (error) {
      const { message } = error as Error;
      const name = /'([^']+)'/.exec(message)?.[1] ?? '';
      const [path, text = ''] =
        [...this.texts].find(([, one]) => lineOf(one, name) > 0) ?? [...this.texts.keys()].slice(0, 1);
      this.problems.push(`${path ?? ''}:${Math.max(lineOf(text, name), 1)}: ${message}`, ...this.doubts);
    }
  }
}
