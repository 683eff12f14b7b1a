import { staysUpTo } from '../model/sessions.js';
import type { Connection } from '../../store/connection.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';

/** One client id of one tenant, across its connections. */
export interface Device {
  /** Its newest connection, accepted or not. */
  readonly latest: Connection;
  /** Those that the broker accepted, oldest first. */
  readonly stays: readonly Connection[];
  /** All that are remembered, newest first. */
  readonly attempts: readonly Connection[];
  readonly prefix: string;
}

const MAX_TENANTS = 100;
const byAge = (one: Connection, other: Connection): number => other.origin.connection - one.origin.connection;

/** For connections with one client id. Tenants may share it, and are told apart by what the broker was given. */
function devicesAmong(connections: readonly Connection[], { model }: Recorder): Device[] {
  const all = [...new Set(connections.flatMap(staysUpTo))].sort(byAge);
  const keyOf = ({ target, stay }: Connection): string => `${target ?? ''} ${stay.brokerClientId}`;
  const arrival = ({ stay }: Connection): number => stay.arrived?.order ?? 0;
  const accepted = all
    .filter(({ isAccepted }) => isAccepted)
    .sort((one, other) => arrival(one) - arrival(other));
  const heads = [...new Map(accepted.map((one) => [keyOf(one), one])).values()].slice(-MAX_TENANTS);
  return (heads.length > 0 ? heads : [undefined]).flatMap((head) => {
    const isOwn = (one: Connection): boolean =>
      !head ||
      heads.length === 1 ||
      (one.isAccepted ? keyOf(one) === keyOf(head) : one.username === head.username);
    const attempts = all.filter(isOwn);
    // A twin that is refused does not speak for the one that is connected.
    const latest = head && !head.closed ? head : attempts[0];
    if (!latest) return [];
    return {
      latest,
      attempts,
      stays: head ? staysUpTo(head) : [],
      prefix: model.tenancy.prefixOf((head ?? latest).sender),
    };
  });
}

/** Those that are connected come first, and then the last seen. */
export async function devicesOf(recorder: Recorder, clientId?: string): Promise<Device[]> {
  const byId = new Map<string | number, Connection[]>();
  for (const one of [...recorder.connections.all(), ...recorder.model.sessions.absent()]) {
    const { origin } = one;
    if (clientId !== undefined && origin.clientId !== clientId) continue;
    const key = origin.clientId || origin.connection;
    const known = byId.get(key);
    if (known) known.push(one);
    else byId.set(key, [one]);
  }
  const pace = new TimeSlicer();
  const devices: Device[] = [];
  for (const connections of byId.values()) {
    if (pace.shouldYield) await pace.yieldToRelay();
    devices.push(...devicesAmong(connections, recorder));
  }
  return devices.sort(
    ({ latest: one }, { latest: other }) => other.closedAt - one.closedAt || byAge(one, other),
  );
}
