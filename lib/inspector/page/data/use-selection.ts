import { useLayoutEffect, useState } from 'preact/hooks';
import type { PacketSummary } from '../../schema.js';
import { amend, type Place } from './url-state.js';
import type { FeedRow } from './use-feed.js';

/** A restarted proxy gives out the same ids again, so a link also names the packet's time. */
export type PacketKey = Pick<PacketSummary, 'id'> & Partial<Pick<PacketSummary, 'time'>>;

interface Selection {
  /** The packet in the URL, which the list may not have. */
  readonly packet: PacketKey | undefined;
  readonly row: FeedRow | undefined;
  readonly select: (row?: FeedRow) => void;
}

export function isPacket({ id, time }: PacketKey, row: FeedRow): row is PacketSummary {
  return 'type' in row && row.id === id && (time === undefined || row.time === time);
}

/** The selected row of the packet list. `onFound` is called when a packet that a link names turns up in `rows`. */
export function useSelection(
  place: Place,
  rows: readonly FeedRow[] | undefined,
  onFound: () => void,
): Selection {
  const packet = /^\d+$/.test(place.packet ?? '') ? { id: Number(place.packet), time: place.at } : undefined;
  const [chosen, choose] = useState<FeedRow>();
  const isChosen = chosen && (packet ? isPacket(packet, chosen) : !('type' in chosen));
  const found = isChosen || !packet ? undefined : rows?.find((row) => isPacket(packet, row));
  useLayoutEffect(() => {
    if (!found) return;
    choose(found);
    onFound();
  }, [found]);
  const select = (row?: FeedRow): void => {
    choose(row);
    amend(row && 'type' in row ? { packet: String(row.id), at: row.time } : { packet: '', at: '' });
  };
  return { packet, row: isChosen ? chosen : found, select };
}
