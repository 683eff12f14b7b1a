import type { PriorState } from '../capture/format.js';
import { Player, type PlayOptions } from '../capture/read/player.js';
import type { Listener, RecordedClient, RecordedEvent } from '../capture/read/recorded.js';
import { scanTimes } from '../capture/read/pcap/time-span.js';
import type { Source } from '../capture/read/pcap/sources.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Logger } from '../support/logger.js';
import { isRelative, type Range } from '../support/time-range.js';
import { type Filter, filterOf } from './filter.js';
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
  /** The API's filters. */
  readonly query: URLSearchParams;
}

/** Hears of the packets that match the filters. */
export interface MatchListener extends Pick<Listener, 'disconnect'>, Pick<PlayOptions, 'pause'> {
  /** What a client had set up before the capture began. */
  standing?(client: RecordedClient, standing: PriorState): void;
  packet?(client: RecordedClient, event: RecordedEvent, entry: HistoryEntry): void;
}

/** A capture, fed to the recorder that live traffic feeds. */
export class OpenedCapture {
  readonly recorder: Recorder;
  private readonly player = new Player();
  private readonly query: Query;
  private filter: Filter;
  private names: readonly string[] = [];
  private lastCheck = 0;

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

  /** Places times such as `05:00` and `2h` in these captures. Read from the sources that come back. */
  async resolveTimes(
    given: readonly Source[],
  ): Promise<{ sources: readonly Source[]; placed?: Range<number> }> {
    const { from, until } = this.query.times;
    if (!isRelative(from) && !isRelative(until)) return { sources: given };
    const { sources, now, span } = await scanTimes(given);
    this.filter = filterOf(this.query, this.recorder.decoder, this.query.range(now, span));
    return { sources, placed: this.filter.range };
  }

  /** From now on, the history keeps only what matches. */
  keepOnlyMatches(): this {
    this.recorder.historyFilter = (entry): boolean => this.filter.matches(entry);
    return this;
  }

  async read(sources: readonly Source[], audience: MatchListener = {}): Promise<void> {
    const { recorder } = this;
    this.names = sources.map(({ name }) => name);
    const listener: Listener = {
      subscribe: recorder.subscribe.bind(recorder),
      unsubscribe: recorder.unsubscribe.bind(recorder),
      denial: recorder.denial.bind(recorder),
      rejection: recorder.rejection.bind(recorder),
      connect: (client): void => {
        recorder.connect(client);
        const { standing, id, assignedId: clientId = id } = client;
        if (!standing || !this.filter.isClient({ clientId })) return;
        audience.standing?.(client, {
          ...standing,
          asked: standing.asked.filter(({ topic }) => this.filter.wantsSubscription(topic)),
        });
      },
      disconnect(client, reason): void {
        recorder.disconnect(client, reason);
        audience.disconnect?.(client, reason);
      },
      packet: (client, event): void => {
        this.checkIfDue();
        recorder.packet(client, event);
        const entry = audience.packet && recorder.history.get(recorder.history.nextId - 1);
        if (entry && this.filter.matches(entry)) audience.packet?.(client, event, entry);
      },
    };
    await this.player.play(sources, listener, { until: this.until, pause: audience.pause });
    recorder.checkForAbsences();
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
    return { files: this.names, packets, ...span(first, last), shown, warnings: this.warnings };
  }

  private checkIfDue(): void {
    if (this.player.time - this.lastCheck < CHECK_INTERVAL) return;
    this.lastCheck = this.player.time;
    this.recorder.checkForAbsences();
  }
}
