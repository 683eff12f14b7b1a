import type { Client } from '../api.js';
import type { MessageStream } from '../hooks/built-in-access.js';
import { describeError } from '../support/errors.js';
import type { Watched } from '../support/reloading.js';
import { policyOf } from './client-state.js';
import { Recheck, type RecheckStep, type Versioned, type Watch } from './recheck.js';

/** After this many milliseconds of rechecking, the event loop gets a turn. */
const TIME_SLICE = 10;

function versionOf(inputs: readonly Versioned[]): number {
  return inputs.reduce((sum, { version }) => sum + version, 0);
}

/** Passes that wait for a back end. A later reload joins such a pass, so that it cannot overtake the answer about a will. */
const unfinished = new WeakMap<Client, Recheck>();

/** Runs every check whose inputs have changed, so that files that changed together are applied to a client together. */
function recheckClient(client: Client): void {
  let recheck: Recheck | undefined;
  for (const watch of policyOf(client).watches) {
    const version = versionOf(watch.inputs);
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

/** A client that may not connect with its new token is closed at once, or it could use that token's rights meanwhile. */
export function recheckRenewedClient(client: Client): void {
  recheckClient(client);
  unfinished.get(client)?.evictNow();
}

function addWatch(client: Client, check: RecheckStep, files: readonly Watched[]): Watch {
  const policy = policyOf(client);
  const inputs = policy.identity?.isRenewable ? [...files, policy.identity] : files;
  const watch = { check, inputs, version: versionOf(inputs), streams: undefined };
  policy.watches = policy.watches.concat(watch);
  return watch;
}

/** For something that is fixed when a client connects, such as its prefix. Call from `authConnect`. */
export function reconnectIfRenewalChanges(
  client: Client,
  what: string,
  valueFor: (client: Client) => unknown,
): void {
  if (!policyOf(client).identity?.isRenewable) return;
  const initial = valueFor(client);
  const check: RecheckStep = (recheck) => {
    if (valueFor(client) !== initial) recheck.reconnect(`its renewed token changes its ${what}`);
  };
  addWatch(client, check, []);
}

/** Has one check look at its connected clients again whenever one of its files has changed. */
export class Rechecker {
  private readonly clients = new Set<Client>();

  constructor(
    readonly files: readonly Watched[],
    private readonly check: RecheckStep,
  ) {
    for (const file of files) {
      file.onChange(() => {
        this.recheckAll(this.clients.values());
      });
    }
  }

  /** Call from `authConnect`. `others` are the files of other checks that this one consults about the client. */
  watch(client: Client, others: readonly Watched[] = []): Watch {
    const known = policyOf(client).watches.find(({ check }) => check === this.check);
    return (
      known ?? addWatch(client, this.check, others.length === 0 ? this.files : [...this.files, ...others])
    );
  }

  /** Whether the check's decisions about this client can change while it is connected. */
  mayChange(client: Client): boolean {
    return this.files.length > 0 || policyOf(client).identity?.isRenewable === true;
  }

  /** A number that grows whenever one of the inputs that matter for this client has changed. */
  versionFor(client: Client): number {
    return versionOf(this.watch(client).inputs);
  }

  /** Has `check` run at each reload, for as long as the message is under way. */
  watchStream(client: Client, stream: MessageStream, check: RecheckStep): void {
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
