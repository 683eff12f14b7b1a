import { BlockList, isIP } from 'node:net';

/** IP addresses and CIDR ranges of both families. */
export class AddressSet {
  private readonly ranges = new BlockList();
  private readonly isEmpty: boolean;

  constructor(cidrs: readonly string[]) {
    this.isEmpty = cidrs.length === 0;
    for (const cidr of cidrs) {
      const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(cidr) ?? [];
      const bits = isIP(address) === 4 ? 32 : 128;
      if (!isIP(address) || Number(prefix) > bits)
        throw new Error(`${cidr} is neither an IP address nor a CIDR range`);
      this.ranges.addSubnet(address, Number(prefix ?? bits), bits === 32 ? 'ipv4' : 'ipv6');
    }
  }

  has(address: string): boolean {
    const family = this.isEmpty ? 0 : isIP(address);
    return family !== 0 && this.ranges.check(address, family === 4 ? 'ipv4' : 'ipv6');
  }
}

/** Where a server that listens on `host` is reached from the same machine. */
export function localAddressOf(host: string): string {
  return host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || new AddressSet(['127.0.0.0/8', '::1']).has(host);
}
