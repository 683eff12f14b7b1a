import type { Client } from '../../api.js';
import { Reason } from '../../packets/names.js';
import type { Enforcement } from '../audit.js';
import type { Login } from './method.js';

/** Timers overflow at 24.8 days, and the wall clock may be set meanwhile. */
const LONGEST_SLEEP = 3_600_000;

/** The logins of connected clients that can lapse. It ends each client whose login does. */
export class LiveLogins {
  private readonly revocable = new Map<Client, Login>();
  private readonly timers = new Map<Client, NodeJS.Timeout>();

  constructor(private readonly enforcement: Enforcement) {}

  add(client: Client, login: Login): void {
    if (login.expiresAt !== undefined) this.endAt(client, login.expiresAt);
    if (!login.holds) return;
    this.revocable.set(client, login);
    // The file may have changed while the broker was being dialled.
    void this.review(client, login);
  }

  delete(client: Client): void {
    clearTimeout(this.timers.get(client));
    this.timers.delete(client);
    this.revocable.delete(client);
  }

  /** One at a time, so that new logins are not queued behind a whole fleet's hashes. */
  async reviewAll(): Promise<void> {
    for (const [client, login] of [...this.revocable]) await this.review(client, login);
  }

  private async review(client: Client, login: Login): Promise<void> {
    const holds = await login.holds?.().catch(() => false);
    if (!holds) this.enforcement.evict(client, 'its login no longer holds');
  }

  private endAt(client: Client, time: number): void {
    const left = time - Date.now();
    if (left <= 0) this.enforcement.evict(client, 'its login has expired', Reason.maximumConnectTime);
    else
      this.timers.set(
        client,
        setTimeout(this.endAt.bind(this, client, time), Math.min(left, LONGEST_SLEEP)).unref(),
      );
  }
}
