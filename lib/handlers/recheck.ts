// Applies a reload to the clients that are connected. A check decides once about a login, a will, a subscription or a
// streamed message, but each of those lasts, so it has to be decided again when the check's files change.

import type { Client } from '../api.js';
import type { MessageStream } from '../hooks/built-in-access.js';
import { describeError } from '../support/errors.js';
import type { Watched } from '../support/reloading.js';
import type { Enforcement } from './audit.js';

/** After this many milliseconds of rechecking, the event loop gets a turn. */
const TIME_SLICE = 10;
const WATCHES = Symbol.for('mproxy.rechecks');

/**
 * One pass of all the checks over one client. It collects what they decide, and acts in a fixed order: a will is
 * withdrawn before anything else closes the connection, because any other close makes the broker publish it.
 */
export class Recheck {
  private reconnectReason: string | undefined;
  private readonly aborts: (() => void)[] = [];
  private readonly evictions: (() => void)[] = [];
  private unanswered = 0;

  /** `isResuming` is for the subscriptions of a session that was offline during a reload. Its client stays connected. */
  constructor(
    readonly client: Client,
    readonly isResuming = false,
  ) {}

  get isWaiting(): boolean {
    return this.unanswered > 0;
  }

  /** Closes the connection without its will, in such a way that the client connects again. */
  reconnect(reason: string): void {
    if (!this.isResuming) this.reconnectReason ??= reason;
  }

  abort(stream: MessageStream, reason: string): void {
    this.aborts.push(() => {
      stream.abort(reason);
    });
  }

  /** Disconnects a client that may no longer be connected at all. */
  evict(enforcement: Enforcement, reason: string): void {
    this.evictions.push(() => {
      enforcement.evict(this.client, reason);
    });
  }

  /** Calls `act` with the answer, at once or when it arrives. A back end that fails to answer has denied nothing. */
  after<Answer>(answer: Answer | Promise<Answer>, act: (answer: Answer) => void): void {
    if (!(answer instanceof Promise)) {
      act(answer);
      return;
    }
    this.unanswered++;
    void answer
      .then(act, () => undefined)
      .finally(() => {
        this.unanswered--;
        this.apply();
      });
  }

  /** Carries out what has been decided so far. */
  apply(): void {
    if (this.reconnectReason !== undefined) this.client.withdrawWill(this.reconnectReason);
    for (const abort of this.aborts.splice(0)) abort();
    if (!this.isWaiting) for (const evict of this.evictions.splice(0)) evict();
  }
}

type Check = (recheck: Recheck) => void;

/** One check's interest in one client. */
interface Watch {
  readonly check: Check;
  /** The files that the check's decisions about this client depend on. */
  readonly files: readonly Watched[];
  /** The version of those files that the client was last checked against. */
  version: number;
  /** Checks of the streamed messages that are under way. */
  streams: Set<Check> | undefined;
}

function versionOf(files: readonly Watched[]): number {
  return files.reduce((sum, { version }) => sum + version, 0);
}

function watchesOf(client: Client): readonly Watch[] {
  return (client.state[WATCHES] as readonly Watch[] | undefined) ?? [];
}

/** Passes that wait for a back end. A later reload joins such a pass, so that it cannot overtake the answer about a will. */
const unfinished = new WeakMap<Client, Recheck>();

/** Runs every check whose files have changed, so that files that changed together are applied to a client together. */
function recheckClient(client: Client): void {
  let recheck: Recheck | undefined;
  for (const watch of watchesOf(client)) {
    const version = versionOf(watch.files);
    if (version === watch.version) continue;
    watch.version = version;
    recheck ??= unfinished.get(client) ?? new Recheck(client);
    try {
      for (const check of [watch.check, ...(watch.streams ?? [])]) check(recheck);
    } catch (error) {
      recheck.reconnect(`it could not be checked against the reloaded files: ${describeError(error)}`);
    }
  }
  recheck?.apply();
  if (recheck?.isWaiting) unfinished.set(client, recheck);
}

/** Has one check look at its connected clients again whenever one of its files has changed. */
export class Rechecker {
  private readonly clients = new Set<Client>();

  constructor(
    readonly files: readonly Watched[],
    private readonly check: Check,
  ) {
    for (const file of files) {
      file.onChange(() => {
        this.recheckAll(this.clients.values());
      });
    }
  }

  /** Call from `authConnect`. `others` are the files of other checks that this one consults about the client. */
  watch(client: Client, others: readonly Watched[] = []): Watch {
    const watches = watchesOf(client);
    const known = watches.find(({ check }) => check === this.check);
    if (known) return known;
    const files = others.length === 0 ? this.files : [...this.files, ...others];
    const watch = { check: this.check, files, version: versionOf(files), streams: undefined };
    client.state[WATCHES] = watches.concat(watch);
    return watch;
  }

  /** A number that grows whenever one of the files that matter for this client has changed. */
  versionFor(client: Client): number {
    return versionOf(this.watch(client).files);
  }

  /** Has `check` run at each reload, for as long as the message is under way. */
  watchStream(client: Client, stream: MessageStream, check: Check): void {
    const streams = (this.watch(client).streams ??= new Set());
    streams.add(check);
    stream.onEnd(() => streams.delete(check));
  }

  /** Call from `connect`. A file may have changed while the broker was being dialled. */
  connected(client: Client): void {
    this.clients.add(client);
    recheckClient(client);
  }

  /** Call from `disconnect`. */
  disconnected(client: Client): void {
    this.clients.delete(client);
  }

  private recheckAll(clients: Iterator<Client>): void {
    const deadline = performance.now() + TIME_SLICE;
    for (let next = clients.next(); next.done !== true; next = clients.next()) {
      recheckClient(next.value);
      if (performance.now() < deadline) continue;
      setImmediate(() => {
        this.recheckAll(clients);
      });
      return;
    }
  }
}
