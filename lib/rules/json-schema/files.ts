// Loads a schema and the files that it refers to. Nothing is fetched from the network: a URL is mapped to a local file.

import { existsSync, readdirSync } from 'node:fs';
import { dirname, join, posix, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { describeError } from '../../support/errors.js';
import { isJsonObject, parseJson } from '../../support/json.js';
import { readTextFile } from '../../support/text-file.js';
import { parseSchema } from '../load/yaml-schema.js';
import { draftOf, type Schema } from './drafts.js';

const MAX_FILES = 1000;
/** A reference often leaves out the file's extension, so each of these is tried. */
const EXTENSIONS = ['', '.json', '.schema.json', '.schema', '.yaml'];
/**
 * A dummy base URL for an `$id` that is only a file name. It is deep enough to resolve any number of `../` in practice.
 */
const RELATIVE_BASE = `relative://${'/a'.repeat(32)}`;

export interface SchemaFile {
  readonly path: string;
  /** The URI by which references refer to it. */
  readonly address: string;
  readonly content: Schema;
  readonly draft: number;
  /**
   * The prefix for errors and warnings about it: its path, or nothing for a schema that is inline in the rules file.
   */
  readonly label: string;
}

function idOf({ $id, id }: Schema): string | undefined {
  const value = $id ?? id;
  return typeof value === 'string' ? value.replace(/#$/, '') : undefined;
}

/**
 * Maps `address` to a local path, by its position relative to the address of `file`. So a schema whose `$id` is a URL
 * finds the files next to it. Returns undefined if the address is on another site.
 */
function pathBeside(file: SchemaFile, address: string): string | undefined {
  const base = URL.parse(file.address, RELATIVE_BASE);
  const target = URL.parse(address, RELATIVE_BASE);
  if (
    !base ||
    base.protocol !== target?.protocol ||
    base.host !== target.host ||
    !target.pathname.startsWith('/')
  )
    return undefined;
  const relative = posix.relative(base.pathname.replace(/[^/]*$/, ''), target.pathname);
  return resolve(dirname(file.path), decodeURIComponent(relative));
}

/** Finds the JSON file in `folder` whose `$id` is `address`, whatever the file is called. */
function fileWithId(address: string, folder: string): string | undefined {
  const hasId = (path: string): boolean => {
    try {
      const content = parseJson(readTextFile(path));
      return isJsonObject(content) && idOf(content) === address;
    } catch {
      // A file that cannot be read is not the one.
      return false;
    }
  };
  const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith('.json')) : [];
  return names.map((name) => join(folder, name)).find(hasId);
}

export class SchemaFiles {
  readonly root: SchemaFile;
  readonly all: SchemaFile[];

  /** `schema` is either a path or an inline schema. Paths and references are resolved relative to `rulesPath`. */
  constructor(
    schema: unknown,
    rulesPath: string,
    private readonly read: (path: string) => string,
    private readonly warn: (warning: string) => void,
  ) {
    const isPath = typeof schema === 'string';
    const path = isPath ? resolve(dirname(rulesPath), schema) : resolve(rulesPath);
    const fileUrl = pathToFileURL(path).href;
    const file = isPath
      ? this.parse(fileUrl, path, read(path))
      : this.toSchemaFile(fileUrl, path, schema, '');
    const id = file.draft < 6 || '$id' in file.content ? idOf(file.content) : undefined;
    this.root = { ...file, address: id && !id.startsWith('#') ? id : fileUrl };
    this.all = [this.root];
  }

  /** Loads the file that a `$ref` refers to. Throws if there is none. */
  add(address: string): void {
    if (this.all.length >= MAX_FILES) throw new Error(`it refers to over ${MAX_FILES} files`);
    const beside = address.startsWith('file:')
      ? fileURLToPath(address)
      : this.all.map((file) => pathBeside(file, address)).find(Boolean);
    const path = beside ?? resolve(dirname(this.root.path), address.replace(/.*[/:]/, ''));
    let failure: unknown =
      beside === undefined
        ? new Error(`${address} is not a local file, and schemas are never fetched`)
        : undefined;
    for (const extension of EXTENSIONS) {
      let text: string;
      try {
        text = this.read(path + extension);
      } catch (error) {
        failure ??= error;
        continue;
      }
      const file = this.parse(address, path + extension, text);
      // For an address on another site, a file with the same name counts only if its `$id` is that address.
      if (beside === undefined && idOf(file.content) !== address) continue;
      this.all.push(file);
      return;
    }
    const pathById = fileWithId(address, dirname(this.root.path));
    if (pathById === undefined) throw failure;
    this.all.push(this.parse(address, pathById, this.read(pathById)));
  }

  private parse(address: string, path: string, text: string): SchemaFile {
    return this.toSchemaFile(address, path, parseSchema(path, text, this.warn), `${path}: `);
  }

  private toSchemaFile(address: string, path: string, content: unknown, label: string): SchemaFile {
    try {
      if (!isJsonObject(content)) throw new Error('it does not contain a schema');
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
