// Reads capture files for the commands that take them, with a progress line and warnings on standard error.

import { type Source, sourcesOf } from '../lib/capture/read/pcap/sources.js';
import { type MatchListener, OpenedCapture } from '../lib/inspector/opened-capture.js';
import { decoderFor } from '../lib/service/decoder.js';
import { printTimeRange } from './filter-options.js';
import { printNotice } from './output.js';
import { readSelectedSettings } from './selected-settings.js';

const PROGRESS_INTERVAL = 500;
const REPEAT_INTERVAL = 60_000;
const CLEAR_LINE = '\r\x1b[K';
const MEGABYTE = 1e6;
/** The smallest history size that still keeps as many bytes of a single packet as the default size does. */
const MIN_HISTORY_SIZE = 512 * 1024;

/**
 * Creates the reader for captures, filtered by `query`. A command that handles each packet as it is read leaves
 * `keepsHistory` off, which skips the packet history and the topic tree, and is faster.
 */
export function createCaptureReader(query: URLSearchParams, keepsHistory = false): OpenedCapture {
  const settings = readSelectedSettings(/^(?:INSPECTOR_BUFFER|PROTO_FILES|DECODE)$/);
  return new OpenedCapture({
    bufferSize: keepsHistory ? settings.INSPECTOR_BUFFER : MIN_HISTORY_SIZE,
    decoder: decoderFor(settings),
    packetsOnly: !keepsHistory,
    query,
  });
}

/** Shows on the terminal how much of the sources has been read, until `stop` is called. */
function withProgress(sources: readonly Source[]): { sources: Source[]; stop: () => void } {
  const total = sources.reduce((sum, { size = NaN }) => sum + size, 0);
  const bytesRead = new Map<Source, number>();
  async function* counted(source: Source): AsyncGenerator<Buffer> {
    let count = 0;
    for await (const chunk of source.open()) {
      bytesRead.set(source, (count += chunk.length));
      yield chunk;
    }
  }
  const timer = setInterval(() => {
    const done = [...bytesRead.values()].reduce((sum, count) => sum + count, 0);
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

/**
 * Returns a function that prints the reader's new warnings. Each kind is printed when it first occurs. Its updated
 * count is printed at most once per `REPEAT_INTERVAL`, and once more at the end.
 */
function warningPrinter(capture: OpenedCapture, prefix: string): (isEnd: boolean) => void {
  const printed = new Map<string, { warning: string; time: number }>();
  return (isEnd) => {
    for (const warning of capture.warnings) {
      const [kind = ''] = warning.split(': ', 1);
      const time = performance.now();
      const last = printed.get(kind);
      if (last && (last.warning === warning || (!isEnd && time - last.time < REPEAT_INTERVAL))) continue;
      printed.set(kind, { warning, time });
      process.stderr.write(prefix);
      printNotice(warning);
    }
  };
}

/** Reads the captures, and prints a warning for whatever could not be read. */
export async function readCaptures(
  capture: OpenedCapture,
  paths: readonly string[],
  audience?: MatchListener,
  showsProgress = true,
): Promise<void> {
  const { sources, placed } = await capture.resolveTimes(await sourcesOf(paths));
  if (placed) printTimeRange(placed);
  const progress = showsProgress && process.stderr.isTTY ? withProgress(sources) : undefined;
  const warn = warningPrinter(capture, progress ? CLEAR_LINE : '');
  // A source with no size is a pipe, which may never end, so its warnings are printed while it is being read.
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
  const { leftOut, packets } = capture.summary();
  if (leftOut !== undefined) printNotice(leftOut);
  if (packets === 0)
    printNotice(
      `no MQTT packet was found${capture.until === undefined ? '' : ' before the time of --until'}`,
    );
}
