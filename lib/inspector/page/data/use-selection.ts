import { useLayoutEffect, useState } from 'preact/hooks';
import type { PacketSummary } from '../../schema.js';
import { updateUrlState, type UrlState } from './url-state.js';
import type { FeedRow } from './use-feed.js';

/** Identifies a packet in a link. It includes the time, because a restarted proxy reuses ids. */
export type PacketKey = Pick<PacketSummary, 'id'> & Partial<Pick<PacketSummary, 'time'>>;

interface Selection {
  /** The packet that the URL names. It may not be in the list. */
  readonly packet: PacketKey | undefined;
  readonly row: FeedRow | undefined;
  readonly select: (row?: FeedRow) => void;
}

export function isPacket({ id, time }: PacketKey, row: FeedRow): row is PacketSummary {
  return 'type' in row && row.id === id && (time === undefined || row.time === time);
}

/**
 * The selected row of the packet list. A selected packet is kept in the URL, and any other row only in state.
 * `onFound` is called when a packet that was selected through a link appears in `rows`.
 */
export function useSelection(
  urlState: UrlState,
  rows: readonly FeedRow[] | undefined,
  onFound: () => void,
): Selection {
  const packet = /^\d+$/.test(urlState.packet ?? '')
    ? { id: Number(urlState.packet), time: urlState.at }
    : undefined;
  const [clicked, setClicked] = useState<FeedRow>();
  const isClickedCurrent = clicked && (packet ? isPacket(packet, clicked) : !('type' in clicked));
  const found = isClickedCurrent || !packet ? undefined : rows?.find((row) => isPacket(packet, row));
  useLayoutEffect(() => {
    if (!found) return;
    setClicked(found);
    onFound();
  }, [found]);
  const select = (row?: FeedRow): void => {
    setClicked(row);
    updateUrlState(row && 'type' in row ? { packet: String(row.id), at: row.time } : { packet: '', at: '' });
  };
  return { packet, row: isClickedCurrent ? clicked : found, select };
}
