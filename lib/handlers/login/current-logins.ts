import type { Client } from '../../api.js';
import { Reason } from '../../packets/names.js';
import type { Enforcement } from '../../policy/enforcement.js';
import type { Recheck } from '../../policy/recheck.js';
import { Rechecker } from '../../policy/rechecker.js';
import type { Watched } from '../../support/reloading.js';
import type { Login } from './method.js';

/** Long waits are split up, because timers overflow at 24.8 days and the system clock may be changed meanwhile. */
const LONGEST_SLEEP = 3_600_000;

/** Ends each connection when its login expires, or when a reload revokes it. */
export class CurrentLogins {
  private readonly logins = new WeakMap<Client, Login>();
  private readonly timers = new Map<Client, NodeJS.Timeout>();
  private readonly rechecker: Rechecker;
  /** Logins are verified again one at a time, so that new logins are not queued behind a whole fleet's hashes. */
  private lastVerified = Promise.resolve(true);

  constructor(
    files: readonly Watched[],
    private readonly enforcement: Enforcement,
  ) {
    this.rechecker = new Rechecker(files, this.verifyAgain.bind(this));
  }

  /** Call before the credentials are checked, so that a reload during the check is noticed. */
  watch(client: Client): void {
    if (this.rechecker.files.length > 0) this.rechecker.watch(client);
  }

  set(client: Client, login: Login): void {
    this.logins.set(client, login);
  }

  /** Call when the broker has accepted the client, and again when it has renewed its login. */
  start(client: Client): void {
    const login = this.logins.get(client);
    this.cancelExpiry(client);
    if (login?.expiresAt !== undefined) this.expireAt(client, login.expiresAt);
    if (login?.isStillValid) this.rechecker.connected(client);
    else this.logins.delete(client);
  }

  end(client: Client): void {
    this.logins.delete(client);
    this.cancelExpiry(client);
    this.rechecker.disconnected(client);
  }

  private verifyAgain(recheck: Recheck): void {
    const { client } = recheck;
    const login = this.logins.get(client);
    const isStillValid = login?.isStillValid;
    if (!isStillValid) return;
    const isCurrent = (): boolean => this.logins.get(client) === login;
    this.lastVerified = this.lastVerified.then(() => !isCurrent() || isStillValid()).catch(() => false);
    recheck.after(this.lastVerified, (isValid) => {
      if (!isValid && isCurrent()) recheck.evict(this.enforcement, 'its login no longer holds');
    });
  }

  /** `time` is in Unix milliseconds. */
  private expireAt(client: Client, time: number): void {
    const left = time - Date.now();
    if (left <= 0) {
      this.enforcement.evict(client, 'its login has expired', Reason.maximumConnectTime);
      return;
    }
    this.timers.set(
      client,
      setTimeout(this.expireAt.bind(this, client, time), Math.min(left, LONGEST_SLEEP)).unref(),
    );
  }

  private cancelExpiry(client: Client): void {
    clearTimeout(this.timers.get(client));
    this.timers.delete(client);
  }
}
