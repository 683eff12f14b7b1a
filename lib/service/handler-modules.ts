// Loads the user's handler modules, which MPROXY_HANDLERS lists.

import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Handler } from '../api.js';
import { checkHandler } from '../hooks/handler-check.js';
import { isGateName } from '../hooks/hook-table.js';
import { describeError } from '../support/errors.js';
import type { FileReader } from '../support/file-snapshot.js';
import type { Logger } from '../support/logger.js';
import type { Problems } from '../support/problems.js';
import { Reloading, type WatchOptions } from '../support/reloading.js';

type Module = Record<string, unknown>;

async function importModule(path: string): Promise<Module> {
  if (!/\.[cm]?ts$/.test(path)) return (await import(pathToFileURL(path).href)) as Module;
  const { importTypeScript } = await import('./typescript/load.js');
  return importTypeScript(resolve(path));
}

async function importHandler(path: string, logger: Logger): Promise<unknown> {
  if (!existsSync(path)) throw new Error('there is no such file');
  const { default: exported, ...named } = await importModule(path);
  if (exported === undefined) throw new Error('it has no default export');
  const handler: unknown =
    typeof exported === 'function' ? await (exported as (context: object) => unknown)({ logger }) : exported;
  // Only the default export is used, so a gate that is only a named export would silently never run.
  const unusedGate = Object.keys(named).find((name) => isGateName(name) && !(name in Object(handler)));
  if (unusedGate) throw new Error(`${unusedGate} is exported by name, but is not in the default export`);
  return handler;
}

async function loadHandler(path: string, { logger, signal }: WatchOptions): Promise<Handler> {
  const handler = await importHandler(path, logger).catch((error: unknown) => {
    // The SyntaxError has no line number: Node prints that only when the error is uncaught.
    const hint =
      error instanceof SyntaxError && !path.endsWith('ts') ? `; node --check ${path} shows where` : '';
    throw new Error(`cannot load the handler ${path}: ${describeError(error)}${hint}`, { cause: error });
  });
  checkHandler(handler, path);
  // Modules cannot be reloaded. The file is watched only to warn that a change needs a restart.
  const read = (files: FileReader): void => {
    try {
      files.bytes(path);
    } catch (error) {
      // Deleting the file counts as a change, not as a failed reload.
      if (existsSync(path)) throw error;
    }
  };
  new Reloading(read, { signal }).onChange(() => {
    logger.warn({ files: [path] }, 'a handler has changed, and needs a restart to take effect');
  });
  if (handler.name === undefined) Reflect.set(handler, 'name', basename(path));
  return handler;
}

/** Loads the modules one after the other, in the order in which they will run. */
export async function loadHandlers(
  paths: readonly string[],
  watchOptions: WatchOptions,
  problems: Problems,
): Promise<Handler[]> {
  const handlers: Handler[] = [];
  for (const path of paths)
    await loadHandler(path, watchOptions).then(
      (handler) => handlers.push(handler),
      problems.add.bind(problems),
    );
  return handlers;
}
