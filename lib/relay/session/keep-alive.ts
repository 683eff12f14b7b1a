import { PINGREQ } from '../../wire/codec.js';
import { PacketCode } from '../../wire/frame.js';
import { CloseError } from '../../hooks/close-reason.js';
import { Hold } from '../link/flow-control.js';
import type { Link } from '../link/link.js';

/** During these holds the proxy is not reading from the client, so the client does not count as silent. */
const PAUSED_BY_PROXY = Hold.gate | Hold.subscriptions;
/**
 * Packet types that can be large enough to arrive slowly. An incomplete packet of any other type is probably a stray
 * byte, and the proxy must not keep the connection alive for it.
 */
const LARGE_PACKET_TYPES: number[] = [
  PacketCode.publish,
  PacketCode.subscribe,
  PacketCode.unsubscribe,
  PacketCode.auth,
];

/**
 * Keeps MQTT keep-alive working when the broker does not see what the client does. If the client is active but its
 * packets are denied or delayed, the proxy pings the broker for it. If the client is silent but the broker cannot
 * notice, the proxy closes the connection. A connection with neither problem has no timer.
 */
export class KeepAlive {
  private timer: NodeJS.Timeout | undefined;
  private unansweredPings = 0;
  private lastPaused = 0;

  /** `period` is in milliseconds; 0 turns keep-alive off. */
  constructor(
    private readonly uplink: Link,
    private readonly period: number,
    private readonly owner: { fail(error: CloseError): void },
  ) {}

  /** Call whenever a link has flushed. Starts the periodic check if the broker may have a wrong view of the client. */
  review(link: Link): void {
    if (this.timer !== undefined || this.period === 0 || this.uplink.isStopped) return;
    const { inbox, outbox } = this.uplink;
    const isActivityHidden = inbox.lastRead > outbox.lastWrite || this.isPaused(PAUSED_BY_PROXY);
    // The broker counts packets that the proxy sends for the client as client activity. And while the downlink is
    // blocked, the proxy would not see the broker close the connection.
    const isSilenceHidden =
      link !== this.uplink && (link.holds.has(Hold.receiver) || outbox.lastWrite > link.inbox.lastRead);
    if (isActivityHidden || isSilenceHidden) this.check();
  }

  /** Routes a PINGRESP. All are identical, so it is enough to absorb one for each PINGREQ that the proxy sent. */
  routePingresp(): void {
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

  private isPaused(holds: number): boolean {
    return this.uplink.holds.has(holds) || this.uplink.share?.isWaiting === true;
  }

  private check(): void {
    const { uplink, period } = this;
    const now = performance.now();
    if (this.isPaused(PAUSED_BY_PROXY | Hold.receiver | Hold.intercept)) this.lastPaused = now;
    const lastActive = Math.max(uplink.inbox.lastRead, this.lastPaused);

    // The broker times out after 1.5 periods (MQTT-3.1.2-22). Waiting for two lets the broker act first if it can.
    if (now - lastActive >= 2 * period) {
      const message = `the client sent nothing for twice its keep-alive of ${period / 1000} s`;
      this.owner.fail(new CloseError('keepalive-timeout', 'client', message));
      return;
    }
    const { outbox } = uplink;
    if (
      lastActive > outbox.lastWrite &&
      (this.lastPaused === now ||
        LARGE_PACKET_TYPES.includes(uplink.packet.nextCode ?? PacketCode.publish)) &&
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
