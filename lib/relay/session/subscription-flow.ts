import { encodeCodes } from '../../wire/codec.js';
import { frameOf, type QoS, WireError } from '../../wire/frame.js';
import { FIRST_REFUSAL_CODE } from '../../wire/numbers.js';
import { Reason, refusalCode } from '../../wire/reason-codes.js';
import {
  type Filter,
  type ListPacket,
  readCodes,
  readFilters,
  writeCodes,
  writeFilters,
} from '../../wire/subscribe.js';
import { isValidFilter, joinShare, splitShare } from '../../wire/topic-filter.js';
import { checkedInteger, checkedText } from '../../wire/writer.js';
import { ruleNotesOf, type SubscriptionChange, trackerOf } from '../../hooks/built-in-access.js';
import { CloseError } from '../../hooks/close-reason.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { type GateChain, GateFailure, type Refusal, type GateResult } from '../../hooks/gate-chain.js';
import type { Client, FilterDecision, Subscription } from '../../hooks/handler.js';
import { Hold } from '../link/flow-control.js';
import type { Link, Step } from '../link/link.js';

const QOS_BITS = 0b11;
const NO_CHANGES: readonly SubscriptionChange[] = [];
/** The uplink pauses while the requests in `merging` take this much memory. */
const MAX_MERGING_BYTES = 256 * 1024;
/**
 * Above this size, the oldest requests in `observed` are forgotten. Some brokers never answer, and observers must not
 * pause traffic.
 */
const MAX_OBSERVED_BYTES = 4 * 1024 * 1024;

/** One filter of a request, after the gates have run on it. */
interface CheckedFilter {
  readonly original: Filter;
  readonly subscription: Subscription;
  readonly refusal: GateResult;
  /** What the filter changes in the client's subscription table. */
  readonly changes: readonly SubscriptionChange[];
}

interface Rewrite {
  /** The allowed filters, including any edits by the gates. */
  readonly edited: readonly Filter[];
  /** Undefined if the packet that arrived can be forwarded. */
  readonly rewritten: Buffer | undefined;
}

/**
 * Runs the gates on each filter of a SUBSCRIBE or an UNSUBSCRIBE, and forwards only the allowed filters. The client
 * gets one response, in which the broker's codes are merged with the proxy's codes for the denied filters.
 */
export class SubscriptionFlow {
  private readonly gates: GateChain<Client, Subscription>;
  private readonly responseType: 'suback' | 'unsuback';
  /** Forwarded requests in which some filters were denied. The broker's response needs codes added for those. */
  private readonly merging = new PendingRequests<CheckedFilter>();
  /** Fully allowed requests whose response observers or the subscription table need. Other requests are not tracked. */
  private readonly observed = new PendingRequests<CheckedFilter>();
  /** Runs while the uplink is paused because `merging` is full. It closes the connection if the broker stays silent. */
  private responseTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly action: 'subscribe' | 'unsubscribe',
    private readonly uplink: Link,
    private readonly client: Client,
    private readonly context: RelayContext,
    private readonly owner: { fail(error: CloseError): void },
    /** Removes denied filters from the session at the broker. */
    private readonly removeAtBroker: (filters: readonly string[]) => Step,
  ) {
    this.gates = action === 'subscribe' ? context.hooks.authSubscribe : context.hooks.authUnsubscribe;
    this.responseType = action === 'subscribe' ? 'suback' : 'unsuback';
  }

  get retainedBytes(): number {
    return this.merging.bytes + this.observed.bytes;
  }

  routeRequest(): Step {
    const request = readFilters(this.uplink.packet, this.client.protocolVersion, this.action === 'subscribe');
    this.uplink.deciding(undefined, this.uplink.isObserved ? request.items.map(undecided) : undefined);
    return this.runGates(request, []);
  }

  /** Routes the broker's SUBACK or UNSUBACK. */
  routeResponse(): void {
    const downlink = this.uplink.reverse;
    const response = readCodes(downlink.packet, this.client.protocolVersion);
    const filters = this.merging.take(response.packetId) ?? this.observed.take(response.packetId);
    if (!filters) {
      downlink.forward();
      return;
    }

    const allowed = filters.filter(({ refusal }) => !refusal);
    const hasCodes = this.action === 'subscribe' || this.client.protocolVersion === 5;
    if (!hasCodes || allowed.length === filters.length) {
      downlink.forward();
    } else if (response.items.length === allowed.length) {
      downlink.rewrite(frameOf(writeCodes(response, this.mergeCodes(filters, response.items))));
    } else {
      throw new WireError(`it has ${response.items.length} codes for ${allowed.length} filters`);
    }
    for (const [index, { changes }] of allowed.entries()) {
      const isRefused = (response.items[index] ?? Reason.success) >= FIRST_REFUSAL_CODE;
      for (const change of changes) change[isRefused ? 'failed' : 'succeeded']();
    }
    this.notify(allowed, response.items);
    if (this.merging.bytes >= MAX_MERGING_BYTES || !this.responseTimer) return;
    this.stop();
    this.uplink.holds.remove(Hold.subscriptions);
  }

  stop(): void {
    clearTimeout(this.responseTimer);
    this.responseTimer = undefined;
  }

  /** Runs the gates, starting at the first filter that is not yet in `checked`, so that it can resume after a wait. */
  private runGates(request: ListPacket<Filter>, checked: CheckedFilter[]): Step {
    for (let original; (original = request.items[checked.length]) && !this.uplink.isStopped;) {
      const pause = this.uplink.timeSlice.yieldIfExpired();
      if (pause) return pause.then(() => this.runGates(request, checked));
      const { topic, share } = splitShare(original.filter);
      const subscription = { topic, qos: requestedQos(original), share };
      // It is not enumerable, so hooks that copy or log the subscription do not see it.
      Object.defineProperty(subscription, 'ruleNotes', { value: {} });
      const result = this.gates.run(this.client, subscription);
      if (result instanceof Promise) {
        const filter = original;
        return result.then((refusal) => {
          checked.push(this.withChanges(filter, subscription, refusal));
          return this.runGates(request, checked);
        });
      }
      checked.push(this.withChanges(original, subscription, result));
    }
    if (this.uplink.isStopped) return undefined;
    this.applyResults(request, checked);
    const staleFilters = checked.filter(
      ({ refusal, changes }) => refusal && changes.some(({ removesIfDenied }) => removesIfDenied),
    );
    return staleFilters.length > 0
      ? this.removeAtBroker(staleFilters.map(({ original }) => original.filter))
      : undefined;
  }

  private withChanges(original: Filter, subscription: Subscription, refusal: GateResult): CheckedFilter {
    const changes = trackerOf(this.client)?.takeChanges() ?? NO_CHANGES;
    if (refusal) for (const change of changes) change.failed();
    return { original, subscription, refusal, changes };
  }

  /** Forwards the allowed filters. If all were denied, answers the client directly. A fatal denial throws. */
  private applyResults(request: ListPacket<Filter>, filters: CheckedFilter[]): void {
    const { uplink, client, context } = this;
    const denied = filters.flatMap(({ original, refusal }) =>
      refusal ? [{ filter: original.filter, refusal }] : [],
    );
    for (const { filter, refusal } of denied)
      context.hooks.reportDenial(client, this.action, filter, refusal);

    const refusals = denied.map((denial) => denial.refusal);
    const refusal =
      refusals.find(({ disconnect }) => disconnect) ?? refusals.find(({ later }) => later) ?? refusals[0];
    const fatal = refusal && fatalDenial(context, this.action, refusal);
    if (refusal && (fatal || denied.length === filters.length)) {
      uplink.deny(refusal, undefined, this.decisionsOf(filters, []));
      if (fatal) throw fatal;
      const codes = this.mergeCodes(filters, []);
      uplink.reverse.generate(
        encodeCodes(this.responseType, request.packetId, codes, client.protocolVersion),
        {
          reason: 'every filter was denied',
        },
      );
      return;
    }

    const { edited, rewritten } = this.rewrite(request, filters);
    const filterDecisions = this.decisionsOf(filters, edited);
    if (!rewritten) uplink.forward(undefined, filterDecisions);
    else if (rewritten.length <= uplink.limits.receiver)
      uplink.rewrite(frameOf(rewritten), {
        why: refusal,
        rewrittenBy: rulesThatChanged(filters),
        filterDecisions,
      });
    else
      throw new CloseError(
        'packet-too-large',
        'proxy',
        `the rewritten ${this.action} is too large for the broker`,
      );

    if (refusal) this.awaitMerge(request.packetId, filters);
    else if (context.hooks[this.action].active || filters.some(({ changes }) => changes.length > 0))
      this.observe(request.packetId, filters);
  }

  private observe(packetId: number, filters: readonly CheckedFilter[]): void {
    this.observed.add(packetId, filters);
    // The subscription table cannot wait forever, so a forgotten request counts as granted.
    for (const { changes } of this.observed.trim(MAX_OBSERVED_BYTES))
      for (const change of changes) change.succeeded();
  }

  private awaitMerge(packetId: number, filters: readonly CheckedFilter[]): void {
    this.merging.add(packetId, filters);
    if (this.merging.bytes < MAX_MERGING_BYTES) return;
    this.uplink.holds.add(Hold.subscriptions);
    const { connectTimeout } = this.context;
    this.responseTimer = setTimeout(() => {
      const message = `the broker sent no ${this.responseType.toUpperCase()} within ${connectTimeout} ms, and too many requests are waiting for one`;
      this.owner.fail(new CloseError('broker-unavailable', 'broker', message).withKind('no-answer'));
    }, connectTimeout).unref();
  }

  private rewrite(request: ListPacket<Filter>, filters: readonly CheckedFilter[]): Rewrite {
    try {
      const allowed = filters
        .filter(({ refusal }) => !refusal)
        .map((checked) => {
          const edited = editedFilter(checked);
          for (const change of checked.changes) change.forwarded(edited.filter);
          return edited;
        });
      const isSame = request.items.every((original, index) => original === allowed[index]);
      return { edited: allowed, rewritten: isSame ? undefined : writeFilters(request, allowed) };
    } catch (error) {
      throw GateFailure.illegalEdit(this.gates.hook, error);
    }
  }

  /**
   * The decision on each filter, for observers. `edited` has the allowed filters in order, and is empty if the whole
   * packet is denied.
   */
  private decisionsOf(
    filters: readonly CheckedFilter[],
    edited: readonly Filter[],
  ): FilterDecision[] | undefined {
    if (!this.uplink.isObserved) return undefined;
    let next = 0;
    return filters.map(({ original, refusal }) => {
      const asked = original.filter;
      const qos = requestedQos(original);
      if (!refusal) return { asked, sent: edited[next++]?.filter, qos, outcome: 'allowed' };
      const { reason, kind: reasonKind, handler } = refusal;
      return { asked, qos, outcome: 'denied', reason, reasonKind, handler };
    });
  }

  /** A code for each filter in the client's order: the broker's for the allowed, the proxy's for the denied. */
  private mergeCodes(filters: readonly CheckedFilter[], brokerCodes: readonly number[]): number[] {
    let next = 0;
    return filters.map(({ original, refusal }) =>
      refusal ? this.deniedCode(original, refusal) : (brokerCodes[next++] ?? Reason.unspecifiedError),
    );
  }

  private deniedCode(original: Filter, { code }: Refusal): number {
    // MQTT 3.1 has no failure code in SUBACK, so report the requested QoS.
    if (this.client.protocolVersion === 3) return requestedQos(original);
    return this.client.protocolVersion === 5 ? refusalCode(this.responseType, code) : Reason.unspecifiedError;
  }

  private notify(allowed: readonly CheckedFilter[], codes: readonly number[]): void {
    const { hooks } = this.context;
    const granted = allowed
      .map(({ subscription }, index) => ({ ...subscription, qos: (codes[index] ?? 0) as QoS }))
      .filter((_, index) => (codes[index] ?? 0) < FIRST_REFUSAL_CODE);
    if (granted.length === 0) return;
    if (this.action === 'subscribe') hooks.subscribe.notify(this.client, granted);
    else
      hooks.unsubscribe.notify(
        this.client,
        granted.map(({ topic }) => topic),
        granted,
      );
  }
}

function requestedQos({ options = 0 }: Filter): QoS {
  return (options & QOS_BITS) as QoS;
}

function undecided(original: Filter): FilterDecision {
  return { asked: original.filter, qos: requestedQos(original), outcome: 'unknown' };
}

/** Returns the filter to forward. This is the original object if no gate changed it. */
function editedFilter({ original, subscription }: CheckedFilter): Filter {
  const { prefix, topic, share } = splitShare(original.filter);
  const isSameGroup = subscription.share === share;
  if (subscription.topic === topic && isSameGroup && subscription.qos === requestedQos(original))
    return original;
  const edited = checkedText(subscription.topic, 'topic filter');
  // Only an edit that makes the filter invalid is an error. If the client sent an invalid one, the broker refuses it.
  if (isValidFilter(topic) && !isValidFilter(edited)) throw new WireError('its topic filter is not valid');
  const qos = checkedInteger(subscription.qos, 2, 'QoS');
  return {
    filter: isSameGroup ? prefix + edited : joinShare({ topic: edited, share: subscription.share }),
    options: original.options === undefined ? undefined : (original.options & ~QOS_BITS) | qos,
  };
}

/** The estimated memory of each request, and of each filter apart from its text. */
const OVERHEAD_BYTES = 256;

/** Requests that wait for the broker's answer, oldest first, with roughly the memory that they take. */
class PendingRequests<Request extends { readonly original: { readonly filter: string } }> {
  bytes = 0;
  private readonly waiting: { packetId: number; filters: readonly Request[]; bytes: number }[] = [];

  add(packetId: number, filters: readonly Request[]): void {
    const bytes = filters.reduce(
      (sum, { original }) => sum + original.filter.length + OVERHEAD_BYTES,
      OVERHEAD_BYTES,
    );
    this.waiting.push({ packetId, filters, bytes });
    this.bytes += bytes;
  }

  take(packetId: number): readonly Request[] | undefined {
    const index = this.waiting.findIndex((request) => request.packetId === packetId);
    const [request] = index === -1 ? [] : this.waiting.splice(index, 1);
    this.bytes -= request?.bytes ?? 0;
    return request?.filters;
  }

  /**
   * Removes the oldest requests until the total is within `limit`, but always keeps the newest. Returns the filters of
   * the removed requests.
   */
  trim(limit: number): Request[] {
    const forgotten: Request[] = [];
    while (this.bytes > limit && this.waiting.length > 1) {
      const { filters = [], bytes = 0 } = this.waiting.shift() ?? {};
      this.bytes -= bytes;
      forgotten.push(...filters);
    }
    return forgotten;
  }
}

function rulesThatChanged(filters: readonly CheckedFilter[]): string | undefined {
  const labels = filters.flatMap(({ subscription, refusal }) =>
    refusal ? [] : (ruleNotesOf(subscription)?.rewrittenBy ?? []),
  );
  return labels.length > 0 ? [...new Set(labels)].join('; ') : undefined;
}
