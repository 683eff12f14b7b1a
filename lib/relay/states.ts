// The life of a connection. relay.ts runs from this table, and `npm run docs` copies it to docs/architecture.md.

export const STATES = {
  awaitingConnect: 'No CONNECT has been read',
  connecting: "The CONNECT is with the gates, or awaits the broker's answer",
  open: 'Packets flow both ways',
  draining: 'A side has hung up, and what it sent still passes the gates',
  halfClosed: 'The client has sent all that it will, and may still read',
  stoppingEarly: 'The proxy is stopping, and the client is not yet accepted',
  stoppingUplink: 'The proxy is stopping, and passes on what it has read from the client',
  stoppingDownlink: 'The same, from the broker',
  finishing: "A DISCONNECT of the proxy's own waits for the end of a streamed message",
  closing: 'Nothing is routed, and the streams stay open only to flush',
  closed: 'Both streams are closed',
} as const;

export const EVENTS = {
  connectRead: 'The CONNECT was read',
  noConnect: 'The client is done, and sent no CONNECT',
  accepted: 'The CONNACK said yes',
  hangUp: 'A side has stopped sending, or its connection broke',
  clientDrained: 'All that the client sent is dealt with, and no more will be read',
  clientGone: 'The same, and it cannot be written to',
  violation: "The same, after it broke its transport's rules",
  brokerDrained: 'All that the broker sent is dealt with, and no more will be read',
  shutdown: 'The proxy is stopping',
  fault: 'A refusal, a failure, bad input or `client.close()`',
  willWithdrawn: '`client.withdrawWill()`',
  midPacket: 'One of those two calls for a DISCONNECT, on a link whose message is under way',
  streamAborted: 'A reload has denied a streamed message that is under way',
  cut: 'An `intercept` has cut the connection',
  giveUp: 'The close makes no progress, or the shutdown has run out of time',
  streamsClosed: 'Both streams have closed',
} as const;

export const ACTIONS = {
  openSession: 'Tells observers, and lets in what waited behind the CONNECT',
  liftRate: 'Ends the publish rate limit',
  drainClient: 'Reads no more from the client',
  drainBroker: 'Reads no more from the broker',
  halfClose: 'Tells the broker that no more will come',
  watchForStall: 'Gives up if the close makes no progress',
  awaitPacketEnd:
    'Passes on only the rest of that message, for at most the connect timeout, and then signals the event again',
  disconnectBroker: 'Sends the broker a DISCONNECT',
  stopRouting: 'Drops all input, and stops the timers',
  tellClient: 'Sends a CONNACK or DISCONNECT, if the cause is one to be spoken',
  endStreams: 'Flushes and ends both streams',
  resetStreams: 'Flushes and resets both streams',
  destroyStreams: 'Closes both streams, flushed or not',
  reportClose: 'Tells observers the first cause',
  release: 'Lets the proxy forget the connection',
} as const;

export type State = keyof typeof STATES;
export type Event = keyof typeof EVENTS;
export type Action = keyof typeof ACTIONS;

export interface Move {
  readonly from: readonly State[];
  readonly on: readonly Event[];
  /** Undefined stays. */
  readonly to?: State;
  readonly does: readonly Action[];
}

export const LIVE = (Object.keys(STATES) as State[]).filter(
  (state) => state !== 'closing' && state !== 'closed',
);
const CLOSE: Action[] = ['stopRouting', 'tellClient', 'endStreams', 'watchForStall', 'reportClose'];
const CLOSE_SILENTLY = CLOSE.filter((action) => action !== 'tellClient');

/** An event that has no row for the present state is ignored. */
// prettier-ignore
export const MOVES: readonly Move[] = [
  { from: ['awaitingConnect'], on: ['connectRead'], to: 'connecting', does: [] },
  { from: ['awaitingConnect', 'stoppingEarly'], on: ['noConnect'], to: 'closing', does: CLOSE },
  { from: ['connecting'], on: ['accepted'], to: 'open', does: ['openSession'] },

  { from: ['open'], on: ['hangUp'], to: 'draining', does: ['watchForStall'] },
  { from: ['draining'], on: ['clientDrained'], to: 'halfClosed', does: ['halfClose'] },
  { from: ['draining', 'halfClosed'], on: ['clientGone'], to: 'closing', does: CLOSE },
  { from: ['draining', 'stoppingUplink'], on: ['violation'], to: 'closing', does: CLOSE },

  { from: ['awaitingConnect', 'connecting'], on: ['shutdown'], to: 'stoppingEarly', does: ['drainClient'] },
  { from: ['stoppingEarly'], on: ['accepted'], to: 'stoppingUplink', does: ['liftRate', 'openSession'] },
  { from: ['open', 'draining', 'halfClosed'], on: ['shutdown'], to: 'stoppingUplink', does: ['drainClient', 'liftRate'] },
  { from: ['stoppingUplink'], on: ['clientDrained', 'clientGone'], to: 'stoppingDownlink', does: ['drainBroker'] },
  { from: ['stoppingUplink', 'stoppingDownlink'], on: ['hangUp'], does: ['watchForStall'] },

  { from: LIVE, on: ['midPacket'], to: 'finishing', does: ['awaitPacketEnd'] },
  { from: LIVE, on: ['fault', 'brokerDrained'], to: 'closing', does: CLOSE },
  { from: LIVE, on: ['willWithdrawn'], to: 'closing', does: ['disconnectBroker', ...CLOSE_SILENTLY] },
  { from: LIVE, on: ['streamAborted'], to: 'closing', does: CLOSE_SILENTLY },
  { from: LIVE, on: ['cut'], to: 'closing', does: ['stopRouting', 'resetStreams', 'watchForStall', 'reportClose'] },
  { from: ['closing'], on: ['cut'], does: ['resetStreams'] },
  { from: LIVE, on: ['giveUp'], to: 'closing', does: [...CLOSE, 'destroyStreams'] },
  { from: ['closing'], on: ['giveUp'], does: ['destroyStreams'] },
  { from: ['closing'], on: ['streamsClosed'], to: 'closed', does: ['release'] },
];

/** An index, since a connection signals a dozen events. */
const MOVES_FROM = new Map(
  (Object.keys(STATES) as State[]).map((state) => {
    const moves = MOVES.filter(({ from }) => from.includes(state));
    return [state, new Map(moves.flatMap((move) => move.on.map((event) => [event, move] as const)))];
  }),
);

export function moveFor(state: State, event: Event): Move | undefined {
  return MOVES_FROM.get(state)?.get(event);
}
