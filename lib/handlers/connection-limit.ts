import type { Handler, Peer, Verdict } from '../api.js';
import { networkOf } from '../support/address-set.js';
import { isHttp } from '../packets/clients.js';

/** Lets one address, or one IPv6 /64, have at most `limit` MQTT connections. */
export function connectionLimit(limit: number): Handler {
  const counts = new Map<string, number>();
  const counted = new WeakSet<Peer>();
  const release = ({ address }: Peer): void => {
    const network = networkOf(address);
    const left = (counts.get(network) ?? 0) - 1;
    if (left > 0) counts.set(network, left);
    else counts.delete(network);
  };

  return {
    name: 'connection-limit',
    authAccept(peer): Verdict {
      if (peer.address === '' || isHttp(peer)) return undefined;
      const network = networkOf(peer.address);
      const count = counts.get(network) ?? 0;
      if (count >= limit)
        return {
          deny: `${network} has ${limit} connections already`,
          kind: 'connections-per-address',
          later: true,
        };
      counts.set(network, count + 1);
      counted.add(peer);
      return undefined;
    },
    rejection(peer): void {
      if (counted.delete(peer)) release(peer);
    },
    disconnect: release,
  };
}
