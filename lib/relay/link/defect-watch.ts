import { ClientView } from '../../hooks/client.js';
import type { CloseReason } from '../../hooks/close-reason.js';
import type { Client, Direction, Outcome, Peer } from '../../hooks/handler.js';
import type { Hooks } from '../../hooks/hooks.js';
import { LazyPacketEvent, type PacketFacts, type PacketReason } from '../../hooks/packet-event.js';
import { type Defect, unmarked } from '../../conformance/defect.js';
import { ConformanceChecker } from '../../conformance/checker.js';
import { type Frame, missingBytesOf, typeOf } from '../../wire/frame.js';
import { ShownConnect } from '../../wire/mask.js';
import { writtenTopic } from '../../wire/publish.js';
import type { Link } from './link.js';

/** The owner of a placeholder client. Its connection is already closing, so a request to close it is ignored. */
const NO_OWNER = { fail: (): void => undefined };

/**
 * Observers get at most this much of a rejected packet, so that rejecting a huge one is cheap. Any CONNECT within the
 * size limit fits.
 */
const MAX_REJECTED_BYTES = 256 * 1024;

function now(): number {
  return performance.now();
}

/**
 * Checks one connection's packets against the MQTT specification, and attaches any violation (a "defect") to the
 * packet's event and to the close reason. It also reports rejected and incomplete packets, which ordinary observers
 * never see. Both links share one instance, which exists only while a handler with `needsDefects` wants this client.
 */
export class DefectWatch {
  private readonly checker = new ConformanceChecker(now);
  /** Represents the sender of a CONNECT that could not be parsed, since packet events need a client. */
  private placeholderClient: Client | undefined;
  private hasRejected = false;
  /** The defect of the packet that was rejected or left incomplete. */
  private droppedPacketDefect: Defect | undefined;

  constructor(
    private readonly peer: Peer,
    private readonly hooks: Hooks,
    hasMissedPackets: boolean,
  ) {
    if (hasMissedPackets) this.checker.loseTrack();
  }

  /** Checks a packet, and returns its event with any defect attached. */
  event(
    direction: Direction,
    { protocolVersion }: Client,
    outcome: Outcome,
    frame: Frame,
    facts: PacketFacts,
  ): LazyPacketEvent {
    return LazyPacketEvent.checked(this.checker, direction, outcome, frame, protocolVersion, facts);
  }

  /** Reports the packet that made the proxy close the connection. */
  rejected(link: Link, frame: Frame, why: PacketReason): void {
    if (link.isStopped) return;
    this.hasRejected = true;
    const { buffer, start, body } = frame;
    const end = Math.min(frame.end, start + MAX_REJECTED_BYTES);
    this.reportDropped(link, { buffer, start, body, end }, why, true);
  }

  /**
   * Called when routing stops. Reports an incomplete packet if its start has a defect, since those bytes may never have
   * been meant as a packet.
   */
  ended(link: Link, { code, message }: CloseReason): void {
    if (!this.hasRejected && code !== 'not-mqtt' && link.packet.gathered > 0 && !link.large?.head)
      this.reportDropped(
        link,
        link.packet.unfinished,
        { reason: `it never came whole: ${message}`, kind: code },
        false,
      );
  }

  /** Adds to a close reason the defect that probably caused the close, if there is one. */
  explain(reason: CloseReason): CloseReason {
    const isClosedByPeer = !this.hasRejected && reason.by !== 'proxy';
    const defect = isClosedByPeer
      ? (this.checker.causeOfClose(reason) ?? this.droppedPacketDefect)
      : this.hasRejected && this.droppedPacketDefect;
    return defect ? { ...reason, defect } : reason;
  }

  /**
   * Reports the close of a connection that never had a client. If a placeholder client was reported, the handlers that
   * saw it get `disconnect`, and only the others get `rejection`.
   */
  reportRejection(reason: CloseReason): void {
    const { placeholderClient, hooks } = this;
    if (placeholderClient) hooks.defects.disconnect.notify(placeholderClient, reason);
    (placeholderClient ? hooks.defects.othersRejection : hooks.rejection).notify(this.peer, reason);
  }

  private reportDropped(link: Link, frame: Frame, why: PacketReason, isRejected: boolean): void {
    const client = link.client ?? this.placeholderClientFor(frame);
    if (!client) return;
    const topic = typeOf(frame) === 'publish' ? writtenTopic(frame) : undefined;
    const event = this.event(link.direction, client, 'dropped', frame, {
      topic,
      rest: missingBytesOf(frame),
      why,
    });
    if (!event.defect && !isRejected) return;
    if (!link.client) this.placeholderClient = client;
    this.droppedPacketDefect ??= unmarked(event.defect);
    this.hooks.defects.packet.notify(client, event);
  }

  /** Builds a client from whatever can be read of a CONNECT. Returns undefined for any other packet. */
  private placeholderClientFor(frame: Frame): Client | undefined {
    if (typeOf(frame) !== 'connect') return undefined;
    const { clientId, username, version, keepalive } = new ShownConnect(frame);
    return new ClientView(this.peer, { clientId, username, version, keepalive }, NO_OWNER);
  }
}
