/** Each queue's name in the metrics, and what its clients wait for, as worded in error messages. */
export const QUEUES = {
  tls: 'a TLS handshake',
  throttle: 'a slot in the login throttle',
  password: 'a password check',
  'login-webhook': 'the login webhook',
  'acl-webhook': 'the ACL webhook',
  'connect-rate': 'its turn under the connect rate',
} as const;

export type QueueName = keyof typeof QUEUES;
/** Why a client was dropped from a queue: it disconnected, it timed out, or it was the oldest in a full queue. */
export type DropReason = 'left' | 'timeout' | 'full';

export interface QueueStats {
  waiting: number;
  readonly turnedAway: Record<DropReason, number>;
}

/** The counts are process-wide, because all proxies in a process share its event loop and thread pool. */
export const queueStats = Object.fromEntries(
  Object.keys(QUEUES).map((name) => [name, { waiting: 0, turnedAway: { left: 0, timeout: 0, full: 0 } }]),
) as Readonly<Record<QueueName, QueueStats>>;
