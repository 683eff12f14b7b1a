import type { PriorState, SavedPacket } from '../capture/format.js';
import { Player, type PlayOptions } from '../capture/read/player.js';
import type { Listener, RecordedClient, RecordedEvent } from '../capture/read/recorded.js';
import { scanTimes } from '../capture/read/pcap/time-span.js';
import type { Source } from '../capture/read/pcap/sources.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Logger } from '../support/logger.js';
import { isRelative, type Range } from '../support/time-range.js';
import { type Filter, filterOf } from './filter.js';
import { IdPairs, readRecords, restore } from './saved/restore.js';
import { describeLeftOut } from './saved/save.js';
import type { HistoryEntry } from './store/history.js';
import { CHECK_INTERVAL, Recorder, type RecorderOptions } from './store/recorder.js';
import { isoTime } from '../support/times.js';
import type { CaptureSummary } from './schema.js';
import { Query } from './api/query.js';
import { FILTER_NAMES } from './vocabulary.js';

const ignore = (): void => undefined;
const SILENT: Logger = {
  debug: ignore,
  info: ignore,
  warn: ignore,
  error: ignore,
  isLevelEnabled: () => false,
};

export interface OpenCaptureOptions extends Pick<RecorderOptions, 'packetsOnly'> {
  readonly bufferSize: number;
  readonly decoder: PayloadDecoder;
  /** Packet filters, written as the API's query parameters. */
  readonly query: URLSearchParams;
}

/** Callbacks for the packets that match the filters. */
export interface MatchListener extends Pick<Listener, 'disconnect'>, Pick<PlayOptions, 'pause'> {
  /** Reports the state that a client already had when the capture began, such as its subscriptions. */
  priorState?(client: RecordedClient, priorState: PriorState): void;
  packet?(client: RecordedClient, event: RecordedEvent, entry: HistoryEntry): void;
}

/** Plays capture files into a `Recorder`, so that they can be inspected like live traffic. */
export class OpenedCapture {
  readonly recorder: Recorder;
  private readonly player = new Player();
  private readonly query: Query;
  private filter: Filter;
  private names: readonly string[] = [];
  private lastCheck = 0;
  private readonly ids = new IdPairs();

  /** Throws if a filter is bad. */
  constructor({ bufferSize, decoder, packetsOnly, query: parameters }: OpenCaptureOptions) {
    this.query = new Query(parameters, [...FILTER_NAMES, 'with']);
    this.recorder = new Recorder(bufferSize, SILENT, { clock: this.player.now, decoder, packetsOnly });
    this.filter = filterOf(this.query, this.recorder.decoder, this.query.range(Date.now()));
  }

  /** Nothing after this time is read. */
  get until(): number | undefined {
    return this.filter.range.until;
  }

  /**
   * Resolves relative times such as `05:00` and `2h` against the captures' own time span. Finding that span reads
   * the sources, so the caller must use the returned ones afterwards.
   */
  async resolveTimes(
    original: readonly Source[],
  ): Promise<{ sources: readonly Source[]; placed?: Range<number> }> {
    const { from, until } = this.query.times;
    if (!isRelative(from) && !isRelative(until)) return { sources: original };
    const { sources, now, span } = await scanTimes(original);
    this.filter = filterOf(this.query, this.recorder.decoder, this.query.range(now, span));
    return { sources, placed: this.filter.range };
  }

  /** Makes the history store only the packets that match the filters. */
  keepOnlyMatches(): this {
    this.recorder.historyFilter = (entry): boolean => this.filter.matches(entry);
    return this;
  }

  async read(sources: readonly Source[], matchListener: MatchListener = {}): Promise<void> {
    const { recorder } = this;
    this.names = sources.map(({ name }) => name);
    const listener: Listener = {
      subscribe: recorder.subscribe.bind(recorder),
      unsubscribe: recorder.unsubscribe.bind(recorder),
      denial: recorder.denial.bind(recorder),
      rejection: recorder.rejection.bind(recorder),
      connect: (client): void => {
        recorder.connect(client);
        const { priorState, id, assignedId: clientId = id } = client;
        if (!priorState || !this.filter.isClient({ clientId, username: client.username })) return;
        matchListener.priorState?.(client, {
          ...priorState,
          asked: priorState.asked.filter(({ topic }) => this.filter.wantsSubscription(topic)),
        });
      },
      disconnect(client, reason): void {
        recorder.disconnect(client, reason);
        matchListener.disconnect?.(client, reason);
      },
      packet: (client, event): void => {
        this.checkIfDue();
        recorder.packet(client, event);
        if (event.saved) this.noteSaved(event.saved);
        const entry = matchListener.packet && recorder.history.get(recorder.history.nextId - 1);
        if (entry && this.filter.matches(entry)) matchListener.packet?.(client, event, entry);
      },
    };
    await this.player.play(sources, listener, { until: this.until, pause: matchListener.pause });
    recorder.checkForAbsences();
    this.applySavedState();
  }

  get warnings(): string[] {
    return this.player.report.warnings;
  }

  summary(): CaptureSummary {
    const { history } = this.recorder;
    const { packets, first, last } = this.player.report;
    const span = (from = Infinity, until = Infinity): { from: string; until: string } | undefined =>
      Number.isFinite(from) ? { from: isoTime(from), until: isoTime(until) } : undefined;
    const kept = span(history.get(history.oldestId)?.time, history.get(history.nextId - 1)?.time);
    const shown =
      history.size < packets ? { packets: history.size, matching: history.nextId - 1, ...kept } : undefined;
    return {
      files: this.names,
      packets,
      ...span(first, last),
      shown,
      leftOut: this.recorder.coverage.leftOut,
      warnings: this.warnings,
    };
  }

  private noteSaved({ id, ackMs }: SavedPacket): void {
    const { history, lastId, packetsOnly } = this.recorder;
    const entry = history.get(lastId);
    if (entry) entry.ackMs ??= ackMs;
    if (!packetsOnly) this.ids.add(id, lastId);
  }

  /**
   * For a file that an inspector saved, takes over that inspector's state. The state is that of one process at the time
   * of saving, so it does not apply to an earlier time, or to several files that are read as one.
   */
  private applySavedState(): void {
    const { recorder, player } = this;
    const { coverage } = recorder;
    const { saved, hasGaps } = player.report;
    const [note] = saved.notes;
    coverage.hasGaps = hasGaps;
    coverage.leftOut = saved.notes.map(describeLeftOut).find((sentence) => sentence !== undefined);
    if (!note || recorder.packetsOnly) return;
    const applies = this.names.length === 1 && saved.sections === 1 && (this.until ?? Infinity) >= note.time;
    const records = applies ? readRecords(saved.records.splice(0), this.ids) : undefined;
    if (records) {
      restore(recorder, records);
      player.time = Math.max(player.time, note.time);
      return;
    }
    if (applies) player.report.count('files whose saved sessions are missing or damaged', this.names[0]);
    if (coverage.leftOut === undefined) return;
    coverage.hasSessions = false;
    coverage.leftOut +=
      ' Its sessions and diagnoses are known only when it is read alone and to its end, so clients may be shown wrongly.';
    recorder.diagnoses.restore([]);
  }

  /** Runs the recorder's periodic check by the capture's clock, as a timer does for live traffic. */
  private checkIfDue(): void {
    if (this.player.time - this.lastCheck < CHECK_INTERVAL) return;
    this.lastCheck = this.player.time;
    this.recorder.checkForAbsences();
  }
}
