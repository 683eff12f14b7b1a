// Node's own source map support parses the map of every module as it loads, which costs time and memory at each start.
// Here a map is read only when a stack trace that names its module is about to be shown.

import { readFileSync } from 'node:fs';
import { SourceMap, type SourceMapPayload } from 'node:module';
import { fileURLToPath } from 'node:url';

const BUILD_URL = new URL('../../', import.meta.url).href;
const POSITION = /(file:\/\/\/\S{1,500}\.js):(\d+):(\d+)/g;
/** An error's message may quote a device, so only a plain path inside the build is ever opened. */
const MODULE_PATH = /^(?:[\w-]+\/)+[\w-]+\.js$/;

const maps = new Map<string, SourceMap>();

function sourceMapOf(url: string): SourceMap | undefined {
  if (!url.startsWith(BUILD_URL) || !MODULE_PATH.test(url.slice(BUILD_URL.length))) return undefined;
  if (maps.has(url)) return maps.get(url);
  try {
    const map = new SourceMap(JSON.parse(readFileSync(new URL(`${url}.map`), 'utf8')) as SourceMapPayload);
    maps.set(url, map);
    return map;
  } catch {
    // A bundle has no map, and the built position is better than no stack trace.
    return undefined;
  }
}

/** The stack trace, with each position in our built JavaScript replaced by its position in the TypeScript source. */
export function withSourcePositions(stack: string): string {
  return stack.replace(POSITION, (position, url: string, line: string, column: string) => {
    const entry = sourceMapOf(url)?.findEntry(Number(line) - 1, Number(column) - 1);
    if (!entry || !('originalSource' in entry)) return position;
    const source = fileURLToPath(new URL(entry.originalSource, url));
    return `${source}:${entry.originalLine + 1}:${entry.originalColumn + 1}`;
  });
}
