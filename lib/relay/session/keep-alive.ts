import { PINGREQ } from '../../wire/codec.js';
import { PacketCode } from '../../wire/frame.js';
import { CloseError } from '../../hooks/close-reason.js';
import { Hold } from '../link/flow-control.js';
import type { Link } from '../link/link.js';

/** The proxy, not the client, is why nothing arrives. */
const HELD_UP = Hold.gate | Hold.rate | Hold.subscriptions;
/** Any other packet that takes long to come is a stray byte, which pings must not keep alive. */
const MAY_BE_LONG: number[] = [
  PacketCode.publish,
  PacketCode.subscribe,
  PacketCode.unsubscribe,
  PacketCode.auth,
];

/**
 * Keeps the broker's view of a client's liveness true. It pings for a client whose traffic does not get through,
 * and ends one whose silence the broker cannot notice. A plain conversation needs neither, and has no timer.
 */
export class KeepAlive {
  private timer: NodeJS.Timeout | undefined;
  private unansweredPings = 0;
  private lastHeldUp = 0;

  /** `period` is in milliseconds; 0 turns keep-alive off. */
  constructor(
    private readonly uplink: Link,
    private readonly period: number,
    private readonly owner: { fail(error: CloseError): void },
  ) {}

  /** Call whenever a link has flushed. */
  review(link: Link): void {
    if (this.timer !== undefined || this.period === 0 || this.uplink.isStopped) return;
    const { inbox, outbox } = this.uplink;
    const isUnheard = inbox.lastRead > outbox.lastWrite || this.isHeldUp(HELD_UP);
    // Answers that the proxy gives for a client look like life to the broker. And behind a blocked downlink,
    // the proxy would never read that the broker has given up.
    const isSilenceHidden =
      link !== this.uplink && (link.holds.has(Hold.receiver) || outbox.lastWrite > link.inbox.lastRead);
    if (isUnheard || isSilenceHidden) this.check();
  }

  /** Routes a PINGRESP. They are all alike, so it is enough to hold back as many as the proxy asked for. */
  pong(): void {
    const downlink = this.uplink.reverse;
    if (this.unansweredPings === 0) {
      downlink.forward();
      return;
    }
    this.unansweredPings--;
    downlink.absorb();
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private isHeldUp(holds: number): boolean {
    return this.uplink.holds.has(holds) || this.uplink.share?.isWaiting === true;
  }

  private check(): void {
    const { uplink, period } = this;
    const now = performance.now();
    if (this.isHeldUp(HELD_UP | Hold.receiver | Hold.intercept)) this.lastHeldUp = now;
    const lastHeard = Math.max(uplink.inbox.lastRead, this.lastHeldUp);

    // The broker allows one and a half periods (MQTT-3.1.2-22), so where it can act, it acts first.
    if (now - lastHeard >= 2 * period) {
      const message = `the client sent nothing for twice its keep-alive of ${period / 1000} s`;
      this.owner.fail(new CloseError('keepalive-timeout', 'client', message));
      return;
    }
    const { outbox } = uplink;
    if (
      lastHeard > outbox.lastWrite &&
      (this.lastHeldUp === now || MAY_BE_LONG.includes(uplink.packet.nextCode ?? PacketCode.publish)) &&
      now - outbox.lastWrite >= period / 2 &&
      !uplink.pressure.isCongested
    ) {
      this.unansweredPings++;
      uplink.generate(PINGREQ, { reason: 'the client is sending, but nothing reaches the broker' });
      outbox.flush();
    }
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.review(uplink.reverse.holds.has(Hold.receiver) ? uplink.reverse : uplink);
    }, period / 4).unref();
  }
}
