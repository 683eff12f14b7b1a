import type { Handler, Verdict } from '../api.js';
import { AddressSet } from '../support/address-set.js';

export interface AddressFilterOptions {
  /** If given, only these CIDR ranges may connect. A peer with no IP address is in none. */
  readonly allow?: readonly string[] | undefined;
  /** These may not connect, even from within `allow`. */
  readonly deny?: readonly string[] | undefined;
}

export function addressFilter({ allow, deny = [] }: AddressFilterOptions): Handler {
  const allowed = allow && new AddressSet(allow);
  const denied = new AddressSet(deny);
  return {
    name: 'address-filter',
    authAccept({ address }): Verdict {
      if (denied.has(address)) return { deny: `${address} is in a denied range` };
      return (
        !allowed ||
        allowed.has(address) || { deny: `${address || 'a peer with no address'} is in no allowed range` }
      );
    },
  };
}
