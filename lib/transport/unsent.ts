import type { Writable } from 'node:stream';
import { WebSocketStream } from './websocket-stream.js';

interface Handle {
  readonly writeQueueSize?: number;
  /** Under TLS, the TCP handle. */
  readonly _parent?: Handle;
}

/**
 * A number that falls as the peer takes bytes. `writableLength` alone stands still until a whole write is through,
 * which for a large packet and a slow reader takes minutes; only the socket's handle knows more.
 */
export function unsentMeasure(stream: Writable): number {
  const socket = stream instanceof WebSocketStream ? stream.socket : stream;
  const { _handle: handle } = socket as Writable & { _handle?: Handle | null };
  return stream.writableLength + (handle?.writeQueueSize ?? 0) + (handle?._parent?.writeQueueSize ?? 0);
}
