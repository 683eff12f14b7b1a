import { BlockList, isIP, SocketAddress } from 'node:net';

/** The length of the prefix `::ffff:0:0/96`, under which IPv6 represents IPv4 addresses. */
const MAPPED_BITS = 96;

/** The IPv4 address that an IPv6 one stands for, if it is a form of `::ffff:a.b.c.d`. */
function mappedIpv4(address: string): string | undefined {
  if (isIP(address) !== 6) return undefined;
  return /^::ffff:([\d.]{7,})$/.exec(new SocketAddress({ address, family: 'ipv6' }).address)?.[1];
}

/**
 * The key for per-address limits: an IPv4 address, or the /64 of an IPv6 address, because one host can own a whole /64.
 */
export function networkOf(address: string): string {
  const ipv4 = mappedIpv4(address);
  if (ipv4 !== undefined || isIP(address) !== 6) return ipv4 ?? address;
  const [head = [], tail = []] = new SocketAddress({ address, family: 'ipv6' }).address
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail];
  return `${groups.slice(0, 4).join(':')}::/64`;
}

/** IP addresses and CIDR ranges of both families. */
export class AddressSet {
  // Each family has its own list, because in a shared BlockList `::/0` would also match every IPv4 address.
  private readonly ranges = { ipv4: new BlockList(), ipv6: new BlockList() };
  private readonly isEmpty: boolean;

  constructor(cidrs: readonly string[]) {
    this.isEmpty = cidrs.length === 0;
    for (const cidr of cidrs) {
      const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(cidr) ?? [];
      const [family, size] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
      const bits = Number(prefix ?? size);
      if (!isIP(address) || bits > size) throw new Error(`${cidr} is neither an IP address nor a CIDR range`);
      const ipv4 = bits >= MAPPED_BITS ? mappedIpv4(address) : undefined;
      if (ipv4) this.ranges.ipv4.addSubnet(ipv4, bits - MAPPED_BITS);
      else this.ranges[family].addSubnet(address, bits, family);
    }
  }

  has(address: string): boolean {
    if (this.isEmpty || !isIP(address)) return false;
    const ipv4 = isIP(address) === 4 ? address : mappedIpv4(address);
    return ipv4 ? this.ranges.ipv4.check(ipv4) : this.ranges.ipv6.check(address, 'ipv6');
  }
}

/** The address at which a client on this machine reaches a server that listens on `host`. */
export function localAddressOf(host: string): string {
  return host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || new AddressSet(['127.0.0.0/8', '::1']).has(host);
}
