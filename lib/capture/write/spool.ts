import { setTimeout as sleep } from 'node:timers/promises';
import type { CloseReason } from '../../api.js';
import type { AuditNote } from '../../packets/audit-note.js';
import { weightOf } from '../../record/packet-record.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import { Quota } from '../../support/quota.js';
import { type CapturedPacket, Encoder, type Party } from './encoder.js';
import type { CaptureFolder } from './folder.js';

const MAX_WAITING = 16 * 1024 * 1024;
/** What an item costs in memory, beyond its bytes. */
const ITEM_OVERHEAD = 400;
/** Encoding this much holds traffic up for a few milliseconds. */
const BATCH_SIZE = 256 * 1024;
const GATHER_TIME = 100;
const RETRY_PAUSE = 1000;
const WARNING_INTERVAL = 60_000;

export type Happening =
  | (CapturedPacket & { readonly audit?: AuditNote | undefined })
  | { readonly time: number; readonly closed: CloseReason };

interface Item {
  readonly party: Party;
  readonly happening: Happening;
  readonly weight: number;
  readonly lostBefore: number;
}

/** Texts count too: a reason may quote a long topic, and an alias stands for one in a packet of a few bytes. */
function sizeOf(happening: Happening): number {
  if ('closed' in happening) return happening.closed.message.length;
  const { bytes, bytesAfter, record } = happening;
  return bytes.length + (bytesAfter?.length ?? 0) + weightOf(record);
}

/** Stands between the relay, which never waits for it, and a disk that may be slow or full. */
export class Spool {
  /** The packets that are in no file. */
  dropped = 0;
  private readonly waiting: Item[] = [];
  private weight = 0;
  /** Gaps that no file marks yet: after the last item that waits, and before the first. */
  private lostAfter = 0;
  private lostBefore = 0;
  private encoder: Encoder | undefined;
  private writing: Promise<void> | undefined;
  private readonly closing = new AbortController();
  private readonly warnings = new Quota(1, WARNING_INTERVAL);

  constructor(
    private readonly folder: CaptureFolder,
    private readonly logger: Logger,
  ) {}

  /** Ask before a packet is copied. If there is no room, it counts as dropped. */
  admits(size: number): boolean {
    const isTooLarge = size > this.folder.maxSize / 2;
    if (this.weight < MAX_WAITING && !isTooLarge) return true;
    this.lostAfter++;
    this.noteLoss(
      1,
      isTooLarge ? "a packet is over half of the capture's size" : 'the disk does not keep up',
    );
    return false;
  }

  add(party: Party, happening: Happening): void {
    const isPacket = 'bytes' in happening;
    // Ends get more room than packets, since a connection without one seems open for ever.
    if (!isPacket && this.weight > 2 * MAX_WAITING) return;
    const weight = ITEM_OVERHEAD + sizeOf(happening);
    this.waiting.push({ party, happening, weight, lostBefore: this.lostAfter });
    this.lostAfter = 0;
    this.weight += weight;
    this.writing ??= this.writeAll();
  }

  /** Resolves once all that waits is written, or lost. */
  async close(): Promise<void> {
    this.closing.abort();
    await this.writing;
    await this.folder.close();
  }

  private pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.closing.signal }).catch(() => undefined);
  }

  private async writeAll(): Promise<void> {
    while (this.waiting.length > 0) {
      if (this.weight < BATCH_SIZE) await this.pause(GATHER_TIME);
      try {
        await this.writeBatch();
      } catch (error) {
        this.loseAll(describeError(error));
        await Promise.allSettled([this.folder.close(), this.pause(RETRY_PAUSE)]);
      }
    }
    this.writing = undefined;
  }

  private async writeBatch(): Promise<void> {
    if (await this.folder.needsNewFile()) this.encoder = undefined;
    const encoder = (this.encoder ??= new Encoder(this.folder.run));
    const limit = Math.min(BATCH_SIZE, this.folder.room);
    let [count, weight] = [0, 0];
    encoder.markGap(this.lostBefore);
    for (const item of this.waiting) {
      const { party, happening } = item;
      encoder.markGap(item.lostBefore);
      if ('closed' in happening) {
        encoder.close(party, happening.time, happening.closed);
      } else if (happening.audit) {
        await happening.audit.settled;
        encoder.packet(party, {
          ...happening,
          record: { ...happening.record, wouldDeny: happening.audit.wouldDeny },
        });
      } else {
        encoder.packet(party, happening);
      }
      count++;
      weight += item.weight;
      if (encoder.size >= limit) break;
    }
    await this.folder.append(encoder.take());
    this.waiting.splice(0, count);
    this.weight -= weight;
    this.lostBefore = 0;
  }

  private loseAll(reason: string): void {
    const items = this.waiting.splice(0);
    const packets = items.filter(({ happening }) => 'bytes' in happening).length;
    this.lostBefore += items.reduce((sum, { lostBefore }) => sum + lostBefore, packets);
    this.weight = 0;
    this.noteLoss(packets, reason);
  }

  private noteLoss(packets: number, reason: string): void {
    this.dropped += packets;
    if (this.warnings.allows())
      this.logger.warn({ reason, dropped: this.dropped }, 'the capture drops packets');
  }
}
