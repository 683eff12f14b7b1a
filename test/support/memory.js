import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

// V8 otherwise frees the bytecode of functions that have not run for a while, between two measurements.
setFlagsFromString('--no-flush-bytecode');

/** The memory in use after a garbage collection, in bytes. */
export function memoryInUse() {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  // Collect twice, because a Buffer's memory is freed only by the collection after the one that finds it unused.
  collect();
  collect();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}
