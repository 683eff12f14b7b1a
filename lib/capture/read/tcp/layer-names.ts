// Names of the link types and protocols that cannot be read, for warnings. The numbers come from tcpdump.org, the
// IEEE and IANA.

type Names = Partial<Record<number, string>>;

export const LINK_NAMES: Names = {
  6: 'Token Ring',
  8: 'SLIP',
  10: 'FDDI',
  105: 'Wi-Fi',
  107: 'Frame Relay',
  117: "the pf firewall's log",
  119: 'Wi-Fi with Prism headers',
  123: 'ATM',
  127: 'Wi-Fi in monitor mode',
  143: 'DOCSIS',
  163: 'Wi-Fi with AVS headers',
  187: 'Bluetooth',
  189: 'USB',
  192: 'Wi-Fi with PPI headers',
  195: 'IEEE 802.15.4, as of Zigbee and Thread',
  197: 'Endace ERF',
  201: 'Bluetooth',
  215: 'IEEE 802.15.4, as of Zigbee and Thread',
  220: 'USB',
  227: 'CAN',
  230: 'IEEE 802.15.4, as of Zigbee and Thread',
  242: 'InfiniBand',
  249: 'USB',
  251: 'Bluetooth LE',
  252: "Wireshark's exported PDUs",
  253: 'Netlink',
  254: 'Bluetooth',
  256: 'Bluetooth LE',
  258: "Apple's PKTAP",
  270: 'LoRa',
  272: 'Bluetooth LE',
  283: 'IEEE 802.15.4, as of Zigbee and Thread',
  290: 'Event Tracing for Windows',
};

export const ETHER_TYPE_NAMES: Names = {
  0x0806: 'ARP',
  0x8809: 'LACP',
  0x8863: 'PPPoE discovery',
  0x888e: '802.1X',
  0x8892: 'PROFINET',
  0x88a4: 'EtherCAT',
  0x88cc: 'LLDP',
  0x88f7: 'PTP',
};

export const IP_PROTOCOL_NAMES: Names = {
  1: 'ICMP',
  2: 'IGMP',
  58: 'ICMPv6',
  89: 'OSPF',
  112: 'VRRP',
  115: 'L2TP',
  132: 'SCTP',
};

/** By UDP port. */
export const ENCRYPTED_TUNNELS: Names = {
  1194: 'OpenVPN',
  4500: 'IPsec',
  41_641: 'WireGuard',
  51_820: 'WireGuard',
  51_821: 'WireGuard',
  51_871: 'WireGuard',
};
