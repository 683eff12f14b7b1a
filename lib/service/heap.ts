import { setFlagsFromString } from 'node:v8';

/**
 * V8 lets old garbage grow to several times what is live, and closed connections and evicted packets are all old
 * garbage. Without this, a fleet of 9,000 that reconnects takes 1.6 times the memory, for 5% less CPU.
 */
export function collectOldGarbageEarly(): void {
  setFlagsFromString('--heap-growing-percent=25');
}
