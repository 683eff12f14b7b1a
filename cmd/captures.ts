// What the commands that read captures share.

import { type Source, sourcesOf } from '../lib/capture/read/sources.js';
import { type Audience, Reopened } from '../lib/inspector/reopen.js';
import { decoderFor } from '../lib/service/decoder.js';
import { sayRange } from './filter-options.js';
import { say } from './output.js';
import { ownSettings } from './selected-settings.js';

const PROGRESS_INTERVAL = 500;
const REPEAT_INTERVAL = 60_000;
const CLEAR_LINE = '\r\x1b[K';
const MEGABYTE = 1e6;
/** The least that keeps as much of one packet as the default does. */
const LEAST_HISTORY = 512 * 1024;

/** A command that takes each packet as it comes needs no history and no topics, and is quicker without them. */
export function reopened(query: URLSearchParams, keepsHistory = false): Reopened {
  const settings = ownSettings(/^(?:INSPECTOR_BUFFER|PROTO_FILES|DECODE)$/);
  return new Reopened({
    bufferSize: keepsHistory ? settings.INSPECTOR_BUFFER : LEAST_HISTORY,
    decoder: decoderFor(settings),
    onlyLists: !keepsHistory,
    query,
  });
}

/** Shows on the terminal how much of the sources has been read, until `stop` is called. */
function withProgress(sources: readonly Source[]): { sources: Source[]; stop: () => void } {
  const total = sources.reduce((sum, { size = NaN }) => sum + size, 0);
  const read = new Map<Source, number>();
  async function* counted(source: Source): AsyncGenerator<Buffer> {
    let count = 0;
    for await (const chunk of source.open()) {
      read.set(source, (count += chunk.length));
      yield chunk;
    }
  }
  const timer = setInterval(() => {
    const done = [...read.values()].reduce((sum, count) => sum + count, 0);
    const share = total > 0 ? ` (${Math.min(Math.floor((100 * done) / total), 100)} %)` : '';
    process.stderr.write(`${CLEAR_LINE}mproxy: read ${Math.round(done / MEGABYTE)} MB${share}`);
  }, PROGRESS_INTERVAL);
  return {
    sources: sources.map((source) => ({ ...source, open: () => counted(source) })),
    stop(): void {
      clearInterval(timer);
      process.stderr.write(CLEAR_LINE);
    },
  };
}

/** Says each kind of warning when it first arises, and its new count now and then, or else when told to. */
function warner(capture: Reopened, prefix: string): (isEnd: boolean) => void {
  const said = new Map<string, { warning: string; time: number }>();
  return (isEnd) => {
    for (const warning of capture.warnings) {
      const [[kind = ''], time] = [warning.split(': ', 1), performance.now()];
      const last = said.get(kind);
      if (last && (last.warning === warning || (!isEnd && time - last.time < REPEAT_INTERVAL))) continue;
      said.set(kind, { warning, time });
      process.stderr.write(prefix);
      say(warning);
    }
  };
}

/** Reads the captures, and warns of all that could not be read. */
export async function readCaptures(
  capture: Reopened,
  paths: readonly string[],
  audience?: Audience,
  showsProgress = true,
): Promise<void> {
  const { sources, placed } = await capture.placeTimes(await sourcesOf(paths));
  if (placed) sayRange(placed);
  const progress = showsProgress && process.stderr.isTTY ? withProgress(sources) : undefined;
  const warn = warner(capture, progress ? CLEAR_LINE : '');
  // A pipe may never end.
  const timer = sources.some(({ size }) => size === undefined)
    ? setInterval(warn, PROGRESS_INTERVAL, false)
    : undefined;
  try {
    await capture.read(progress?.sources ?? sources, audience);
  } finally {
    clearInterval(timer);
    progress?.stop();
  }
  warn(true);
  if (capture.summary().packets === 0)
    say(`no MQTT packet was found${capture.until === undefined ? '' : ' before the time of --until'}`);
}
