import { setTimeout as sleep } from 'node:timers/promises';
import type { CloseReason } from '../../api.js';
import type { AuditNote } from '../../packets/audit-note.js';
import { weightOf } from '../../record/packet-record.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { Quota } from '../../support/quota.js';
import { type CapturedPacket, Encoder, type CapturedConnection } from './encoder.js';
import type { CaptureFolder } from './folder.js';

const MAX_QUEUED_BYTES = 16 * 1024 * 1024;
/** What an item costs in memory, beyond its bytes. */
const ITEM_OVERHEAD = 400;
/** Encoding one batch of this size blocks the event loop for a few milliseconds. */
const BATCH_SIZE = 256 * 1024;
const BATCH_DELAY = 100;
const RETRY_PAUSE = 1000;
const WARNING_INTERVAL = 60_000;

export type SpoolEvent =
  | (CapturedPacket & { readonly audit?: AuditNote | undefined })
  | { readonly time: number; readonly closed: CloseReason };

interface Item {
  readonly connection: CapturedConnection;
  readonly event: SpoolEvent;
  readonly weight: number;
  readonly lostBefore: number;
}

/** Strings count too: a reason may quote a long topic, and a tiny packet with a topic alias may refer to one. */
function sizeOf(event: SpoolEvent): number {
  if ('closed' in event) return event.closed.message.length;
  const { bytes, bytesAfter, record } = event;
  return bytes.length + (bytesAfter?.length ?? 0) + weightOf(record);
}

/**
 * A bounded write queue between the relay and the disk. The relay never waits: if the disk is slow or full, packets
 * are dropped and the gap is marked in the capture.
 */
export class Spool {
  /** The number of packets that were not written. */
  dropped = 0;
  private readonly queue: Item[] = [];
  private weight = 0;
  /** The number of dropped packets, not yet marked in a file, that came after the last queued item. */
  private lostAfter = 0;
  /** The same, for those that came before the first queued item. */
  private lostBefore = 0;
  private encoder: Encoder | undefined;
  private writing: Promise<void> | undefined;
  private readonly closing = new AbortController();
  private readonly warnings = new Quota(1, WARNING_INTERVAL);

  constructor(
    private readonly folder: CaptureFolder,
    private readonly logger: Logger,
  ) {}

  /** Whether there is room for a packet. Call it before copying the packet. A refused packet counts as dropped. */
  admits(size: number): boolean {
    const isTooLarge = size > this.folder.maxSize / 2;
    if (this.weight < MAX_QUEUED_BYTES && !isTooLarge) return true;
    this.lostAfter++;
    this.countLoss(
      1,
      isTooLarge ? "a packet is over half of the capture's size" : 'the disk does not keep up',
    );
    return false;
  }

  add(connection: CapturedConnection, event: SpoolEvent): void {
    const isPacket = 'bytes' in event;
    // Closes may use twice the limit, because a connection whose close is missing appears to stay open forever.
    if (!isPacket && this.weight > 2 * MAX_QUEUED_BYTES) return;
    const weight = ITEM_OVERHEAD + sizeOf(event);
    this.queue.push({ connection, event, weight, lostBefore: this.lostAfter });
    this.lostAfter = 0;
    this.weight += weight;
    this.writing ??= this.writeAll();
  }

  /** Resolves once everything in the queue has been written or dropped. */
  async close(): Promise<void> {
    this.closing.abort();
    await this.writing;
    await this.folder.close();
  }

  private pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.closing.signal }).catch(() => undefined);
  }

  private async writeAll(): Promise<void> {
    while (this.queue.length > 0) {
      if (this.weight < BATCH_SIZE) await this.pause(BATCH_DELAY);
      try {
        await this.writeBatch();
      } catch (error) {
        this.dropQueue(describeError(error));
        await Promise.allSettled([this.folder.close(), this.pause(RETRY_PAUSE)]);
      }
    }
    this.writing = undefined;
  }

  private async writeBatch(): Promise<void> {
    if (await this.folder.needsNewFile()) this.encoder = undefined;
    const encoder = (this.encoder ??= new Encoder(this.folder.run));
    const limit = Math.min(BATCH_SIZE, this.folder.room);
    let count = 0;
    let weight = 0;
    encoder.markGap(this.lostBefore);
    for (const item of this.queue) {
      const { connection, event } = item;
      encoder.markGap(item.lostBefore);
      if ('closed' in event) {
        encoder.close(connection, event.time, event.closed);
      } else if (event.audit) {
        await event.audit.settled;
        encoder.packet(connection, {
          ...event,
          record: { ...event.record, wouldDeny: event.audit.wouldDeny },
        });
      } else {
        encoder.packet(connection, event);
      }
      count++;
      weight += item.weight;
      if (encoder.size >= limit) break;
    }
    await this.folder.append(encoder.take());
    this.queue.splice(0, count);
    this.weight -= weight;
    this.lostBefore = 0;
  }

  private dropQueue(reason: string): void {
    const items = this.queue.splice(0);
    const packets = items.filter(({ event }) => 'bytes' in event).length;
    this.lostBefore += items.reduce((sum, { lostBefore }) => sum + lostBefore, packets);
    this.weight = 0;
    this.countLoss(packets, reason);
  }

  private countLoss(packets: number, reason: string): void {
    this.dropped += packets;
    if (this.warnings.allows())
      this.logger.warn({ reason, dropped: this.dropped }, 'the capture drops packets');
  }
}
