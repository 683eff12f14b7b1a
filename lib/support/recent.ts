import { LRUCache } from 'lru-cache';

/** Keeps the `count` entries that were last in use. The cache's own `max` would allocate them all at once. */
export function mostRecent<Value extends object | true>(
  count: number,
  dispose?: LRUCache.Disposer<string, Value>,
): LRUCache<string, Value> {
  return new LRUCache({ maxSize: count, sizeCalculation: (): number => 1, dispose });
}
