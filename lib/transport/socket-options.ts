/**
 * For client and broker sockets. Nagle's algorithm would add 40 ms of latency. Half-open is allowed because a peer
 * that has stopped sending may still be waiting for packets from the proxy.
 */
export const SOCKET_OPTIONS = {
  noDelay: true,
  allowHalfOpen: true,
  // Finds dead peers that use no MQTT keep-alive.
  keepAlive: true,
  keepAliveInitialDelay: 300_000,
} as const;

/** A WebSocket message may hold several packets, so it gets some room beyond the largest one. */
export function maxWebSocketMessage(maxPacketSize: number): number {
  return maxPacketSize + 1024 * 1024;
}
