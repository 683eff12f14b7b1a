/** What a client can have to wait for, by the name that the metrics give its queue. */
export const QUEUES = {
  tls: 'a TLS handshake',
  throttle: "the login throttle's place",
  password: 'a password check',
  'login-webhook': 'the login webhook',
  'acl-webhook': 'the ACL webhook',
  'connect-rate': 'its turn under the connect rate',
} as const;

export type QueueName = keyof typeof QUEUES;
/** Why a turn never came: the client had left, had waited as long as it may, or was the oldest in a full queue. */
export type Miss = 'left' | 'timeout' | 'full';

export interface Count {
  waiting: number;
  readonly turnedAway: Record<Miss, number>;
}

/** For the whole process, whose one core and thread pool all its proxies share. */
export const census = Object.fromEntries(
  Object.keys(QUEUES).map((name) => [name, { waiting: 0, turnedAway: { left: 0, timeout: 0, full: 0 } }]),
) as Readonly<Record<QueueName, Count>>;
