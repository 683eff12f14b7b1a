import { encodeCodes } from '../../wire/codec.js';
import { type QoS, WireError } from '../../wire/frame.js';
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
import { type SubscriptionChange, trackerOf } from '../../hooks/built-in-access.js';
import { CloseError } from '../../hooks/close-reason.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { type GateChain, GateFailure, type Refusal, type GateResult } from '../../hooks/gate-chain.js';
import type { Client, FilterDecision, Subscription } from '../../hooks/handler.js';
import { Hold } from '../link/flow-control.js';
import type { Link, Step } from '../link/link.js';

const QOS_BITS = 0b11;
const NO_CHANGES: readonly SubscriptionChange[] = [];
/** The uplink pauses while this much waits for an answer that must be merged. */
const MAX_MERGING_WEIGHT = 256 * 1024;
/** Some brokers never answer, and observers must not hold traffic up, so beyond this they miss the oldest. */
const MAX_OBSERVED_WEIGHT = 4 * 1024 * 1024;

interface Checked {
  readonly sent: Filter;
  readonly subscription: Subscription;
  readonly refusal: GateResult;
  /** What the filter changes in the client's subscription table. */
  readonly changes: readonly SubscriptionChange[];
}

interface Rewrite {
  /** The allowed filters, as the gates left them. */
  readonly edited: readonly Filter[];
  /** Undefined if the packet that arrived can be forwarded. */
  readonly rewritten: Buffer | undefined;
}

/** Asks the gates about each filter of a SUBSCRIBE or an UNSUBSCRIBE, and gives the client one answer for them all. */
export class SubscriptionFlow {
  private readonly gates: GateChain<Client, Subscription>;
  private readonly answer: 'suback' | 'unsuback';
  /** Requests with some filters denied, and those that observers or the subscription table wait for. Others need no record. */
  private readonly merging = new Unanswered<Checked>();
  private readonly observed = new Unanswered<Checked>();
  private patience: NodeJS.Timeout | undefined;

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
    this.answer = action === 'subscribe' ? 'suback' : 'unsuback';
  }

  get retainedBytes(): number {
    return this.merging.weight + this.observed.weight;
  }

  request(): Step {
    const request = readFilters(this.uplink.packet, this.client.protocolVersion, this.action === 'subscribe');
    this.uplink.deciding(undefined, this.uplink.isObserved ? request.items.map(undecided) : undefined);
    return this.runGates(request, []);
  }

  /** Routes the broker's SUBACK or UNSUBACK. */
  answered(): void {
    const downlink = this.uplink.reverse;
    const answer = readCodes(downlink.packet, this.client.protocolVersion);
    const filters = this.merging.take(answer.packetId) ?? this.observed.take(answer.packetId);
    if (!filters) {
      downlink.forward();
      return;
    }

    const allowed = filters.filter(({ refusal }) => !refusal);
    const hasCodes = this.action === 'subscribe' || this.client.protocolVersion === 5;
    if (!hasCodes || allowed.length === filters.length) {
      downlink.forward();
    } else if (answer.items.length === allowed.length) {
      downlink.rewrite(writeCodes(answer, this.mergeCodes(filters, answer.items)));
    } else {
      throw new WireError(`it has ${answer.items.length} codes for ${allowed.length} filters`);
    }
    for (const [index, { changes }] of allowed.entries()) {
      const isRefused = (answer.items[index] ?? Reason.success) >= FIRST_REFUSAL_CODE;
      for (const change of changes) change[isRefused ? 'failed' : 'succeeded']();
    }
    this.notify(allowed, answer.items);
    if (this.merging.weight >= MAX_MERGING_WEIGHT || !this.patience) return;
    this.stop();
    this.uplink.holds.remove(Hold.subscriptions);
  }

  stop(): void {
    clearTimeout(this.patience);
    this.patience = undefined;
  }

  /** Carries on from the first filter that is not yet in `checked`. */
  private runGates(request: ListPacket<Filter>, checked: Checked[]): Step {
    for (let sent; (sent = request.items[checked.length]) && !this.uplink.isStopped;) {
      const pause = this.uplink.timeSlice.yieldIfExpired();
      if (pause) return pause.then(() => this.runGates(request, checked));
      const { topic, share } = splitShare(sent.filter);
      const subscription = { topic, qos: requestedQos(sent), share };
      const ruling = this.gates.run(this.client, subscription);
      if (ruling instanceof Promise) {
        const filter = sent;
        return ruling.then((refusal) => {
          checked.push(this.withChanges(filter, subscription, refusal));
          return this.runGates(request, checked);
        });
      }
      checked.push(this.withChanges(sent, subscription, ruling));
    }
    if (this.uplink.isStopped) return undefined;
    this.settle(request, checked);
    const leftOver = checked.filter(
      ({ refusal, changes }) => refusal && changes.some(({ removesIfDenied }) => removesIfDenied),
    );
    return leftOver.length > 0 ? this.removeAtBroker(leftOver.map(({ sent }) => sent.filter)) : undefined;
  }

  private withChanges(sent: Filter, subscription: Subscription, refusal: GateResult): Checked {
    const changes = trackerOf(this.client)?.takeChanges() ?? NO_CHANGES;
    if (refusal) for (const change of changes) change.failed();
    return { sent, subscription, refusal, changes };
  }

  private settle(request: ListPacket<Filter>, filters: Checked[]): void {
    const { uplink, client, context } = this;
    const denied = filters.flatMap(({ sent, refusal }) =>
      refusal ? [{ filter: sent.filter, refusal }] : [],
    );
    for (const { filter, refusal } of denied)
      context.hooks.reportDenial(client, this.action, filter, refusal);

    const refusals = denied.map((one) => one.refusal);
    const refusal =
      refusals.find(({ disconnect }) => disconnect) ?? refusals.find(({ later }) => later) ?? refusals[0];
    const fatal = refusal && fatalDenial(context, this.action, refusal);
    if (refusal && (fatal || denied.length === filters.length)) {
      uplink.deny(refusal, undefined, this.decisionsOf(filters, []));
      if (fatal) throw fatal;
      const codes = this.mergeCodes(filters, []);
      uplink.reverse.generate(encodeCodes(this.answer, request.packetId, codes, client.protocolVersion), {
        reason: 'every filter was denied',
      });
      return;
    }

    const { edited, rewritten } = this.rewrite(request, filters);
    const filterDecisions = this.decisionsOf(filters, edited);
    if (!rewritten) uplink.forward(undefined, filterDecisions);
    else if (rewritten.length <= uplink.limits.receiver)
      uplink.rewrite(rewritten, { why: refusal, filterDecisions });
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

  private observe(packetId: number, filters: readonly Checked[]): void {
    this.observed.add(packetId, filters);
    // The subscription table must not wait for ever, so it takes a forgotten request as granted.
    for (const { changes } of this.observed.trim(MAX_OBSERVED_WEIGHT))
      for (const change of changes) change.succeeded();
  }

  private awaitMerge(packetId: number, filters: readonly Checked[]): void {
    this.merging.add(packetId, filters);
    if (this.merging.weight < MAX_MERGING_WEIGHT) return;
    this.uplink.holds.add(Hold.subscriptions);
    const { connectTimeout } = this.context;
    this.patience = setTimeout(() => {
      const message = `the broker sent no ${this.answer.toUpperCase()} within ${connectTimeout} ms, and too many are owed`;
      this.owner.fail(new CloseError('broker-unavailable', 'broker', message).withKind('no-answer'));
    }, connectTimeout).unref();
  }

  private rewrite(request: ListPacket<Filter>, filters: readonly Checked[]): Rewrite {
    try {
      const allowed = filters
        .filter(({ refusal }) => !refusal)
        .map((checked) => {
          const edited = editedFilter(checked);
          for (const change of checked.changes) change.forwarded(edited.filter);
          return edited;
        });
      const isSame = request.items.every((sent, index) => sent === allowed[index]);
      return { edited: allowed, rewritten: isSame ? undefined : writeFilters(request, allowed) };
    } catch (error) {
      throw GateFailure.illegalEdit(this.gates.hook, error);
    }
  }

  /** For observers. `edited` has the allowed filters in order, or none if the whole packet is denied. */
  private decisionsOf(filters: readonly Checked[], edited: readonly Filter[]): FilterDecision[] | undefined {
    if (!this.uplink.isObserved) return undefined;
    let next = 0;
    return filters.map(({ sent, refusal }) => {
      const asked = sent.filter;
      const qos = requestedQos(sent);
      if (!refusal) return { asked, sent: edited[next++]?.filter, qos, outcome: 'allowed' };
      const { reason, kind: reasonKind, handler } = refusal;
      return { asked, qos, outcome: 'denied', reason, reasonKind, handler };
    });
  }

  /** A code for each filter in the client's order: the broker's for the allowed, the proxy's for the denied. */
  private mergeCodes(filters: readonly Checked[], brokerCodes: readonly number[]): number[] {
    let next = 0;
    return filters.map(({ sent, refusal }) =>
      refusal ? this.deniedCode(sent, refusal) : (brokerCodes[next++] ?? Reason.unspecifiedError),
    );
  }

  private deniedCode(sent: Filter, { code }: Refusal): number {
    // MQTT 3.1 cannot say no.
    if (this.client.protocolVersion === 3) return requestedQos(sent);
    return this.client.protocolVersion === 5 ? refusalCode(this.answer, code) : Reason.unspecifiedError;
  }

  private notify(allowed: readonly Checked[], codes: readonly number[]): void {
    const { hooks } = this.context;
    const done = allowed
      .map(({ subscription }, index) => ({ ...subscription, qos: (codes[index] ?? 0) as QoS }))
      .filter((_, index) => (codes[index] ?? 0) < FIRST_REFUSAL_CODE);
    if (done.length === 0) return;
    if (this.action === 'subscribe') hooks.subscribe.notify(this.client, done);
    else
      hooks.unsubscribe.notify(
        this.client,
        done.map(({ topic }) => topic),
        done,
      );
  }
}

function requestedQos({ options = 0 }: Filter): QoS {
  return (options & QOS_BITS) as QoS;
}

function undecided(sent: Filter): FilterDecision {
  return { asked: sent.filter, qos: requestedQos(sent), outcome: 'unknown' };
}

/** The filter to send: the very one that arrived, if no gate changed it. */
function editedFilter({ sent, subscription }: Checked): Filter {
  const { prefix, topic, share } = splitShare(sent.filter);
  const isSameGroup = subscription.share === share;
  if (subscription.topic === topic && isSameGroup && subscription.qos === requestedQos(sent)) return sent;
  const edited = checkedText(subscription.topic, 'topic filter');
  // A filter that was already invalid is the broker's to refuse.
  if (isValidFilter(topic) && !isValidFilter(edited)) throw new WireError('its topic filter is not valid');
  const qos = checkedInteger(subscription.qos, 2, 'QoS');
  return {
    filter: isSameGroup ? prefix + edited : joinShare({ topic: edited, share: subscription.share }),
    options: sent.options === undefined ? undefined : (sent.options & ~QOS_BITS) | qos,
  };
}

/** A filter counts as its length plus this much, and so does its packet. */
const OVERHEAD = 256;

/** Requests that wait for the broker's answer, oldest first, with roughly the memory that they take. */
class Unanswered<Request extends { readonly sent: { readonly filter: string } }> {
  weight = 0;
  private readonly waiting: { packetId: number; filters: readonly Request[]; weight: number }[] = [];

  add(packetId: number, filters: readonly Request[]): void {
    const weight = filters.reduce((sum, { sent }) => sum + sent.filter.length + OVERHEAD, OVERHEAD);
    this.waiting.push({ packetId, filters, weight });
    this.weight += weight;
  }

  take(packetId: number): readonly Request[] | undefined {
    const index = this.waiting.findIndex((request) => request.packetId === packetId);
    const [request] = index === -1 ? [] : this.waiting.splice(index, 1);
    this.weight -= request?.weight ?? 0;
    return request?.filters;
  }

  /** Forgets the oldest, though never the newest, until the rest weigh no more than `limit`. Returns their filters. */
  trim(limit: number): Request[] {
    const forgotten: Request[] = [];
    while (this.weight > limit && this.waiting.length > 1) {
      const { filters = [], weight = 0 } = this.waiting.shift() ?? {};
      this.weight -= weight;
      forgotten.push(...filters);
    }
    return forgotten;
  }
}
