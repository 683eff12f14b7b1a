import { LRUCache } from 'lru-cache';

/** An LRU cache of at most `count` entries. It uses `maxSize`, because `max` would preallocate room for all of them. */
export function mostRecent<Value extends object | true>(
  count: number,
  dispose?: LRUCache.Disposer<string, Value>,
): LRUCache<string, Value> {
  return new LRUCache({ maxSize: count, sizeCalculation: (): number => 1, dispose });
}
