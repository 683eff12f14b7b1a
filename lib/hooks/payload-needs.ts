import { GateFailure } from './gate-chain.js';
import type { Client, Direction, HookName } from './handler.js';
import { isGateName, payloadHooks } from './hook-table.js';
import { failureOf, type NamedHandler } from './observer-list.js';

/**
 * Decides whether a large message in one direction must be buffered whole, or can be streamed. A handler with a hook
 * that can read the payload is assumed to need all of it, unless its `needsPayload` says otherwise.
 */
export class PayloadNeeds {
  /** Whether some handler needs every payload, so that no message in this direction can be streamed. */
  readonly isAlwaysNeeded: boolean;
  /** The hook that the failure names if a `needsPayload` function throws. */
  private readonly failureHook: HookName;
  /** The handlers with a hook that reads the payload after the gates: an observer or `intercept`. */
  private readonly laterHandlers: readonly NamedHandler[];

  constructor(
    private readonly direction: Direction,
    handlers: readonly NamedHandler[],
  ) {
    const handlersWith = (hooks: readonly HookName[]): NamedHandler[] =>
      handlers.filter(({ handler }) => hooks.some((hook) => handler[hook] !== undefined));
    const hooks = payloadHooks(direction);
    this.failureHook = hooks.find(isGateName) ?? 'packet';
    this.laterHandlers = handlersWith(hooks.filter((hook) => !isGateName(hook)));
    this.isAlwaysNeeded = handlersWith(hooks).some(
      ({ handler: { needsPayload = true } }) => needsPayload === true,
    );
  }

  /**
   * Whether this handler needs the whole payload. `topic` is the topic as the handler would see it. Throws a
   * GateFailure if its `needsPayload` throws.
   */
  isNeededBy({ name, handler }: NamedHandler, client: Client, topic: string): boolean {
    try {
      if (typeof handler.needsPayload !== 'function') return handler.needsPayload ?? true;
      return Boolean(handler.needsPayload(client, topic, this.direction) as unknown);
    } catch (error) {
      throw new GateFailure(failureOf(this.failureHook, name, error));
    }
  }

  /**
   * Whether an observer or `intercept` needs the whole payload. These hooks can see the message both before and after
   * the gates' edits, so `topics` has both topics.
   */
  isNeededAfterGates(client: Client, topics: readonly string[]): boolean {
    return this.laterHandlers.some((handler) =>
      [...new Set(topics)].some((topic) => this.isNeededBy(handler, client, topic)),
    );
  }
}
