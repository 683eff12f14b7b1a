import { GateFailure } from './gate-chain.js';
import type { Client, Direction, HookName } from './handler.js';
import { isGateName, payloadHooks } from './hook-table.js';
import { failureOf, type NamedHandler } from './observer-list.js';

/** Which handlers need the payload of one direction's large messages. One that can see it does, unless it says otherwise. */
export class PayloadNeeds {
  /** Whether one needs them all. */
  readonly isAlwaysNeeded: boolean;
  /** The hook that is blamed if a `needsPayload` function throws. */
  private readonly gate: HookName;
  private readonly watchers: readonly NamedHandler[];

  constructor(
    private readonly direction: Direction,
    handlers: readonly NamedHandler[],
  ) {
    const having = (hooks: readonly HookName[]): NamedHandler[] =>
      handlers.filter(({ handler }) => hooks.some((hook) => handler[hook] !== undefined));
    const hooks = payloadHooks(direction);
    this.gate = hooks.find(isGateName) ?? 'packet';
    this.watchers = having(hooks.filter((hook) => !isGateName(hook)));
    this.isAlwaysNeeded = having(hooks).some(({ handler: { needsPayload = true } }) => needsPayload === true);
  }

  /** `topic` is the one that this handler would see. Throws a GateFailure. */
  isNeededBy({ name, handler }: NamedHandler, client: Client, topic: string): boolean {
    try {
      if (typeof handler.needsPayload !== 'function') return handler.needsPayload ?? true;
      return Boolean(handler.needsPayload(client, topic, this.direction) as unknown);
    } catch (error) {
      throw new GateFailure(failureOf(this.gate, name, error));
    }
  }

  /** For the hooks that come after the gates, and see a message both as it came and as it leaves. */
  isNeededAfterGates(client: Client, topics: readonly string[]): boolean {
    return this.watchers.some((watcher) =>
      [...new Set(topics)].some((topic) => this.isNeededBy(watcher, client, topic)),
    );
  }
}
