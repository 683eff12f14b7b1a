import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { Root, Type } from 'protobufjs';
import { protobuf } from './libraries.js';

export type ReadText = (path: string) => string;

/** An import is sought beside its file, and then in each folder above, as if one of those were protoc's include path. */
function findImport(name: string, from: string): string | undefined {
  const folder = dirname(from);
  if (existsSync(join(folder, name))) return join(folder, name);
  return folder === from ? undefined : findImport(name, folder);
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

/** The message types of some `.proto` files. */
export class ProtoTypes {
  private readonly root: Root = new (protobuf().Root)();
  private readonly texts = new Map<string, string>();
  private readonly problems: string[] = [];

  /** Throws one Error, with file and line for each that is broken. */
  constructor(
    paths: readonly string[],
    private readonly read: ReadText,
  ) {
    for (const path of paths) this.load(resolve(path));
    if (this.problems.length === 0) this.link();
    if (this.problems.length > 0) throw new Error(this.problems.join('\n'));
  }

  find(name: string): Type | undefined {
    const found = /^[\w.]{1,256}$/.test(name) ? this.root.lookup(name, protobuf().Type) : undefined;
    return found instanceof protobuf().Type ? found : undefined;
  }

  private load(path: string): void {
    if (this.texts.has(path)) return;
    let text = '';
    try {
      this.texts.set(path, '').set(path, (text = this.read(path)));
      const { imports = [] } = protobuf().parse(text, this.root, { keepCase: true });
      for (const name of imports) this.import(name, path, text);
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
    const bundled = protobuf().common.get(name);
    const path = bundled ? undefined : findImport(name, from);
    if (path !== undefined) this.load(path);
    else if (bundled && !this.texts.has(name)) this.root.addJSON(bundled.nested ?? {});
    // Only options refer to the descriptors, and those play no part in decoding.
    else if (!bundled && name !== 'google/protobuf/descriptor.proto')
      this.problems.push(`${from}:${lineOf(text, name)}: there is no file ${name} to import`);
    if (bundled) this.texts.set(name, '');
  }

  private link(): void {
    try {
      this.root.resolveAll();
    } catch (error) {
      const { message } = error as Error;
      const name = /'([^']+)'/.exec(message)?.[1] ?? '';
      const [path, text = ''] =
        [...this.texts].find(([, one]) => lineOf(one, name) > 0) ?? [...this.texts.keys()].slice(0, 1);
      this.problems.push(`${path ?? ''}:${Math.max(lineOf(text, name), 1)}: ${message}`);
    }
  }
}
