// The state machine of a connection. relay.ts runs it, and `npm run docs` copies the tables to docs/architecture.md.

export const STATES = {
  awaitingConnect: 'No CONNECT has been read',
  connecting: 'The gates are checking the CONNECT, or the broker has not answered it yet',
  open: 'Packets flow both ways',
  draining: 'One side has hung up, and the packets that it sent are still being processed',
  halfClosed: 'The client has finished sending, but may still be reading',
  stoppingEarly: 'The proxy is shutting down, and the client has not been accepted yet',
  stoppingUplink: 'The proxy is shutting down, and forwards what it has already read from the client',
  stoppingDownlink: 'The proxy is shutting down, and forwards what it has already read from the broker',
  finishing: 'The proxy is waiting for a streamed message to end, so that it can send a DISCONNECT',
  closing: 'Nothing is routed, and the streams stay open only to flush',
  closed: 'Both streams are closed',
} as const;

export const EVENTS = {
  connectRead: 'The CONNECT was read',
  noConnect: 'The input from the client ended without a CONNECT',
  accepted: "The broker's CONNACK accepted the client",
  hangUp: 'A side has stopped sending, or its connection broke',
  clientDrained: 'Everything that the client sent has been processed, and no more will be read',
  clientGone: 'Like `clientDrained`, but the client can no longer be written to',
  violation: 'Like `clientDrained`, but the client violated its transport protocol',
  brokerDrained: 'Everything that the broker sent has been processed, and no more will be read',
  shutdown: 'The proxy is shutting down',
  fault: 'A refusal, a failure, bad input or `client.close()`',
  willWithdrawn: '`client.withdrawWill()`',
  midPacket: 'A `fault` or `willWithdrawn` needs a DISCONNECT on a link that is streaming a message',
  streamAborted: 'A reload has denied a message that is being streamed',
  cut: 'An `intercept` has cut the connection',
  giveUp: 'The close makes no progress, or the shutdown has run out of time',
  streamsClosed: 'Both streams have closed',
} as const;

export const ACTIONS = {
  openSession: 'Notifies `connect` observers, and processes the packets that waited for the CONNACK',
  removeRateLimit: 'Removes the publish rate limit',
  drainClient: 'Stops reading from the client',
  drainBroker: 'Stops reading from the broker',
  halfClose: 'Ends the stream to the broker, but keeps reading from it',
  watchForStall: 'Starts a timer that signals `giveUp` if the close makes no progress',
  awaitPacketEnd:
    'Forwards the rest of the streamed message, for at most the connect timeout, then repeats the original event',
  disconnectBroker: 'Sends the broker a DISCONNECT',
  stopRouting: 'Drops all input, and stops the timers',
  sendCloseReason: 'Sends the client a CONNACK or DISCONNECT, if the close reason calls for one',
  endStreams: 'Flushes and ends both streams',
  resetStreams: 'Flushes and resets both streams',
  destroyStreams: 'Closes both streams, flushed or not',
  reportClose: 'Notifies observers of the close, with the first reason that was recorded',
  release: 'Frees the resources of the connection, and removes it from the proxy',
} as const;

export type State = keyof typeof STATES;
export type Event = keyof typeof EVENTS;
export type Action = keyof typeof ACTIONS;

export interface Transition {
  readonly from: readonly State[];
  readonly on: readonly Event[];
  /** The next state. If undefined, the state does not change. */
  readonly to?: State;
  readonly actions: readonly Action[];
}

/** Every state before `closing`. */
export const ACTIVE_STATES = (Object.keys(STATES) as State[]).filter(
  (state) => state !== 'closing' && state !== 'closed',
);
const CLOSE: Action[] = ['stopRouting', 'sendCloseReason', 'endStreams', 'watchForStall', 'reportClose'];
const CLOSE_SILENTLY = CLOSE.filter((action) => action !== 'sendCloseReason');

/** An event that has no row for the present state is ignored. */
// prettier-ignore
export const TRANSITIONS: readonly Transition[] = [
  { from: ['awaitingConnect'], on: ['connectRead'], to: 'connecting', actions: [] },
  { from: ['awaitingConnect', 'stoppingEarly'], on: ['noConnect'], to: 'closing', actions: CLOSE },
  { from: ['connecting'], on: ['accepted'], to: 'open', actions: ['openSession'] },

  { from: ['open'], on: ['hangUp'], to: 'draining', actions: ['watchForStall'] },
  { from: ['draining'], on: ['clientDrained'], to: 'halfClosed', actions: ['halfClose'] },
  { from: ['draining', 'halfClosed'], on: ['clientGone'], to: 'closing', actions: CLOSE },
  { from: ['draining', 'stoppingUplink'], on: ['violation'], to: 'closing', actions: CLOSE },

  { from: ['awaitingConnect', 'connecting'], on: ['shutdown'], to: 'stoppingEarly', actions: ['drainClient'] },
  { from: ['stoppingEarly'], on: ['accepted'], to: 'stoppingUplink', actions: ['removeRateLimit', 'openSession'] },
  { from: ['open', 'draining', 'halfClosed'], on: ['shutdown'], to: 'stoppingUplink', actions: ['drainClient', 'removeRateLimit'] },
  { from: ['stoppingUplink'], on: ['clientDrained', 'clientGone'], to: 'stoppingDownlink', actions: ['drainBroker'] },
  { from: ['stoppingUplink', 'stoppingDownlink'], on: ['hangUp'], actions: ['watchForStall'] },

  { from: ACTIVE_STATES, on: ['midPacket'], to: 'finishing', actions: ['awaitPacketEnd'] },
  { from: ACTIVE_STATES, on: ['fault', 'brokerDrained'], to: 'closing', actions: CLOSE },
  { from: ACTIVE_STATES, on: ['willWithdrawn'], to: 'closing', actions: ['disconnectBroker', ...CLOSE_SILENTLY] },
  { from: ACTIVE_STATES, on: ['streamAborted'], to: 'closing', actions: CLOSE_SILENTLY },
  { from: ACTIVE_STATES, on: ['cut'], to: 'closing', actions: ['stopRouting', 'resetStreams', 'watchForStall', 'reportClose'] },
  { from: ['closing'], on: ['cut'], actions: ['resetStreams'] },
  { from: ACTIVE_STATES, on: ['giveUp'], to: 'closing', actions: [...CLOSE, 'destroyStreams'] },
  { from: ['closing'], on: ['giveUp'], actions: ['destroyStreams'] },
  { from: ['closing'], on: ['streamsClosed'], to: 'closed', actions: ['release'] },
];

/** The table indexed by state and event, because every connection signals about a dozen events. */
const TRANSITIONS_BY_STATE = new Map(
  (Object.keys(STATES) as State[]).map((state) => {
    const transitions = TRANSITIONS.filter(({ from }) => from.includes(state));
    return [
      state,
      new Map(
        transitions.flatMap((transition) => transition.on.map((event) => [event, transition] as const)),
      ),
    ];
  }),
);

export function transitionFor(state: State, event: Event): Transition | undefined {
  return TRANSITIONS_BY_STATE.get(state)?.get(event);
}
