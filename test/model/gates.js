// The custom handler that every world's proxy loads. It allows everything, until a step tells it to wait or to say `later`.

import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Waiter } from '../support/waiting.js';

/**
 * Lets input pile up in the proxy, which shares this event loop and reads a little in each turn. Turns are counted, and
 * not time, so that as much piles up on a busy machine. No assertion depends on how much that is.
 */
export async function pileUp() {
  for (let turn = 0; turn < 100; turn++) await nextTurn();
  await sleep(5);
}

const GATE_NAMES = [
  'authAccept',
  'authConnect',
  'authPublish',
  'authDeliver',
  'authSubscribe',
  'authUnsubscribe',
];

let newest;

export class Gates {
  /** Every denial that the proxy has reported. */
  denials = [];
  #traps = new Map();
  /** The id of the client, for each renewal that has been checked. */
  #renewals = [];
  #waiter = new Waiter();

  /** The next proxy to start gets these gates. */
  constructor({ hasSlowGates, needsPayload }) {
    const gate = (name) => (client) => {
      const key = `${name} ${client.id}`;
      const trap = this.#traps.get(key);
      this.#traps.delete(key);
      if (trap) return trap();
      return hasSlowGates ? nextTurn(true) : true;
    };
    this.handler = {
      ...Object.fromEntries(GATE_NAMES.map((name) => [name, gate(name)])),
      needsPayload,
      denial: (_client, denial) => this.denials.push(denial),
      authRenew: ({ id }) => {
        this.#renewals.push(id);
        this.#waiter.notify();
      },
    };
    newest = this;
  }

  /** Makes the gate's next call for this client wait until `release()`. */
  hold(name, clientId) {
    let open;
    const opened = new Promise((resolve) => (open = resolve));
    const trap = this.#trap(name, clientId, opened);
    const release = () => {
      trap.remove();
      open(true);
    };
    return { reached: trap.reached, release };
  }

  /** Makes the gate's next call for this client answer `later`. `authAccept` does not know the client yet. */
  sayLater(name, clientId) {
    return this.#trap(name, name === 'authAccept' ? undefined : clientId, { deny: 'busy', later: true });
  }

  /** Resolves when the built-in login has passed this client's next token. This handler's gate runs after it. */
  renewed(clientId, patience) {
    const seen = this.#renewals.length;
    const describe = () => `${clientId} waits for its renewal`;
    return this.#waiter.until(() => this.#renewals.includes(clientId, seen), describe, patience);
  }

  #trap(name, clientId, verdict) {
    const key = `${name} ${clientId}`;
    const trap = { wasReached: false, remove: () => this.#traps.delete(key) };
    trap.reached = new Promise((resolve) => {
      this.#traps.set(key, () => {
        trap.wasReached = true;
        resolve();
        return verdict;
      });
    });
    return trap;
  }
}

export default () => newest.handler;
