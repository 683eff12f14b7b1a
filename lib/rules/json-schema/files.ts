// A schema and the files that it refers to. Nothing is fetched, so a web address is looked for on the disk.

import { existsSync, readdirSync } from 'node:fs';
import { dirname, join, posix, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { describeError } from '../../support/errors.js';
import { isJsonObject, parseJson } from '../../support/json.js';
import { readTextFile } from '../../support/text-file.js';
import { parseSchema } from '../load/yaml-schema.js';
import { draftOf, type Schema } from './drafts.js';

const MAX_FILES = 1000;
/** An address often leaves out the ending of its file. */
const ENDINGS = ['', '.json', '.schema.json', '.schema', '.yaml'];
/** For an `$id` that is only a file's name, and deep enough for any `../`. */
const RELATIVE_BASE = `relative://${'/a'.repeat(32)}`;

export interface SchemaFile {
  readonly path: string;
  /** What references call it. */
  readonly address: string;
  readonly content: Schema;
  readonly draft: number;
  /** What stands before all that is said of it: its path, unless it is in the rules. */
  readonly label: string;
}

function idOf({ $id, id }: Schema): string | undefined {
  const own = $id ?? id;
  return typeof own === 'string' ? own.replace(/#$/, '') : undefined;
}

/** A schema that calls itself by a web address still has its neighbours beside it. Undefined for another site. */
function pathBeside(file: SchemaFile, address: string): string | undefined {
  const [own, other] = [file.address, address].map((one) => URL.parse(one, RELATIVE_BASE));
  if (!own || own.protocol !== other?.protocol || own.host !== other.host || !other.pathname.startsWith('/'))
    return undefined;
  const relative = posix.relative(own.pathname.replace(/[^/]*$/, ''), other.pathname);
  return resolve(dirname(file.path), decodeURIComponent(relative));
}

/** The JSON file in the folder that calls itself by the address, whatever its name. */
function fileCalled(address: string, folder: string): string | undefined {
  const isIt = (path: string): boolean => {
    try {
      const content = parseJson(readTextFile(path));
      return isJsonObject(content) && idOf(content) === address;
    } catch {
      // It is no schema, then.
      return false;
    }
  };
  const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith('.json')) : [];
  return names.map((name) => join(folder, name)).find(isIt);
}

export class SchemaFiles {
  readonly root: SchemaFile;
  readonly all: SchemaFile[];

  /** `schema` is a path, or the schema itself. Either is taken as from the file `rulesPath`. */
  constructor(
    schema: unknown,
    rulesPath: string,
    private readonly read: (path: string) => string,
    private readonly warn: (warning: string) => void,
  ) {
    const isPath = typeof schema === 'string';
    const path = isPath ? resolve(dirname(rulesPath), schema) : resolve(rulesPath);
    const own = pathToFileURL(path).href;
    const file = isPath ? this.parse(own, path, read(path)) : this.checked(own, path, schema, '');
    const id = file.draft < 6 || '$id' in file.content ? idOf(file.content) : undefined;
    this.root = { ...file, address: id && !id.startsWith('#') ? id : own };
    this.all = [this.root];
  }

  add(address: string): void {
    if (this.all.length >= MAX_FILES) throw new Error(`it refers to over ${MAX_FILES} files`);
    const beside = address.startsWith('file:')
      ? fileURLToPath(address)
      : this.all.map((file) => pathBeside(file, address)).find(Boolean);
    const path = beside ?? resolve(dirname(this.root.path), address.replace(/.*[/:]/, ''));
    let failure: unknown =
      beside === undefined
        ? new Error(`${address} is no local file, and schemas are never fetched`)
        : undefined;
    for (const ending of ENDINGS) {
      let text: string;
      try {
        text = this.read(path + ending);
      } catch (error) {
        failure ??= error;
        continue;
      }
      const file = this.parse(address, path + ending, text);
      // From another site, only a file that calls itself by that address is the one.
      if (beside === undefined && idOf(file.content) !== address) continue;
      this.all.push(file);
      return;
    }
    const named = fileCalled(address, dirname(this.root.path));
    if (named === undefined) throw failure;
    this.all.push(this.parse(address, named, this.read(named)));
  }

  private parse(address: string, path: string, text: string): SchemaFile {
    return this.checked(address, path, parseSchema(path, text, this.warn), `${path}: `);
  }

  private checked(address: string, path: string, content: unknown, label: string): SchemaFile {
    try {
      if (!isJsonObject(content)) throw new Error('it holds no schema');
      if ('$async' in content) throw new Error('it has $async, which is not supported');
      const draft = draftOf(content, (warning) => {
        this.warn(label + warning);
      });
      return { address, path, content, draft, label };
    } catch (error) {
      throw new Error(label + describeError(error), { cause: error });
    }
  }
}
