import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Client,
  type Handler,
  type Interception,
  isValidFilter,
  type Leaving,
  topicMatches,
} from '../api.js';
import { matchesClientId } from '../packets/clients.js';
import type { ActiveFault, Fault, FaultList } from '../packets/fault.js';
import { DIRECTIONS, PACKET_TYPES } from '../packets/names.js';
import { asBuiltIn } from './built-in.js';

const MAX_FAULTS = 100;
const MAX_DELAY = 600_000;

export interface FaultOptions {
  /**
   * Called for each packet that is delayed. Observers cannot see a delay otherwise, since the packet is not changed.
   */
  readonly onDelay?: (client: Client, packet: Leaving, reason: string) => void;
}

export interface FaultHandler extends Handler, FaultList {}

type FieldCheck = readonly [expected: string, isValid: (value: unknown) => boolean];

function oneOf(allowed: readonly unknown[]): FieldCheck {
  return [`one of ${allowed.join(', ')}`, (value): boolean => allowed.includes(value)];
}

function wholeNumber(min: number, max: number): FieldCheck {
  return [
    `a whole number from ${min} to ${max}`,
    (value): boolean => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
  ];
}

const FIELDS: Record<keyof Fault, FieldCheck> = {
  action: oneOf(['delay', 'drop', 'cut']),
  client: ['a client id', (value): boolean => typeof value === 'string' && value !== ''],
  connection: wholeNumber(1, Number.MAX_SAFE_INTEGER),
  topic: ['a topic filter', (value): boolean => typeof value === 'string' && isValidFilter(value)],
  type: oneOf(PACKET_TYPES),
  direction: oneOf(DIRECTIONS),
  ms: wholeNumber(1, MAX_DELAY),
  after: wholeNumber(0, 2 ** 28),
  chance: [
    'a number above 0, and at most 1',
    (value): boolean => typeof value === 'number' && value > 0 && value <= 1,
  ],
  times: wholeNumber(1, 1e9),
};

/** Unknown fields are refused, because a misspelt `client` would turn a fault for one device into a fault for all. */
function validateFault(fault: Fault): void {
  for (const [name, value] of Object.entries<unknown>({ ...fault, action: fault.action })) {
    if (!Object.hasOwn(FIELDS, name))
      throw new TypeError(`a fault has no ${name}; expected ${Object.keys(FIELDS).join(', ')}`);
    const [expected, isValid] = FIELDS[name as keyof Fault];
    if ((value !== undefined || name === 'action') && !isValid(value))
      throw new TypeError(`${name} must be ${expected}`);
  }
  const { action, ms, after, topic, type = 'publish' } = fault;
  if ((action === 'delay') !== (ms !== undefined))
    throw new TypeError('a delay needs ms, and no other action takes it');
  if (action !== 'cut' && after !== undefined) throw new TypeError('only a cut takes after');
  if (topic !== undefined && type !== 'publish') throw new TypeError('only a publish has a topic');
}

function applies(
  { client, connection, topic, type, direction, chance = 1 }: Fault,
  { id, assignedId = id, connection: number }: Client,
  packet: Leaving,
): boolean {
  return (
    (type ?? packet.type) === packet.type &&
    (direction ?? packet.direction) === packet.direction &&
    (connection ?? number) === number &&
    (client === undefined || matchesClientId(client, assignedId)) &&
    (topic === undefined || (packet.topic !== undefined && topicMatches(topic, packet.topic))) &&
    Math.random() < chance
  );
}

interface RunningFault {
  fault: ActiveFault;
  /** Aborted when the fault is removed, which releases the packets that it is delaying. */
  readonly removal: AbortController;
}

/** Delays, drops or cuts packets, as a bad network would. If several faults match a packet, the oldest one applies. */
export function faults(initial: readonly Fault[] = [], { onDelay }: FaultOptions = {}): FaultHandler {
  const running = new Map<number, RunningFault>();
  let lastId = 0;

  function act(
    active: RunningFault,
    client: Client,
    packet: Leaving,
    waited: number,
  ): Interception | Promise<Interception> {
    const {
      id,
      action,
      ms = 0,
      after = 0,
      times,
      hits,
    } = (active.fault = { ...active.fault, hits: active.fault.hits + 1 });
    if (hits === times) running.delete(id);
    if (action === 'drop') return { drop: `lost by fault ${id}` };
    if (action === 'cut') return { cut: `fault ${id}, after ${after} bytes`, after };
    onDelay?.(client, packet, `delayed ${ms} ms by fault ${id}`);
    // On a network, the delays of pipelined packets overlap.
    if (waited >= ms) return undefined;
    return sleep(Math.ceil(ms - waited), undefined, { signal: active.removal.signal, ref: false }).catch(
      () => undefined,
    );
  }

  const handler: FaultHandler = {
    name: 'faults',
    // A cut `after` some bytes needs the whole message, because that point may be beyond the part that hooks see of a
    // streamed one.
    needsPayload: () => [...running.values()].some(({ fault }) => fault.after),
    intercept(client, packet, waited = 0) {
      for (const active of running.values())
        if (applies(active.fault, client, packet)) return act(active, client, packet, waited);
      return undefined;
    },
    disconnect({ connection }) {
      for (const { fault } of running.values()) if (fault.connection === connection) handler.remove(fault.id);
    },
    add(fault) {
      validateFault(fault);
      if (running.size === MAX_FAULTS) throw new TypeError(`there are ${MAX_FAULTS} faults already`);
      const added = { fault: { id: ++lastId, ...fault, hits: 0 }, removal: new AbortController() };
      setMaxListeners(0, added.removal.signal);
      running.set(lastId, added);
      return added.fault;
    },
    remove(id) {
      running.get(id)?.removal.abort();
      return running.delete(id);
    },
    list: () => Array.from(running.values(), ({ fault }) => fault),
  };
  for (const fault of initial) handler.add(fault);
  return asBuiltIn(handler);
}
