// Measures this process's memory and its limits.

import { openSync, readSync } from 'node:fs';
import { totalmem } from 'node:os';
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { resourceLimits } from 'node:worker_threads';

const MiB = 1024 * 1024;
/** The empty space that a healthy heap has, as a share of the heap limit. */
const TOLERATED_WASTE = 0.05;

/** In bytes. All three include garbage, unless it has just been collected. */
export interface MemoryUsage {
  /**
   * The V8 heap. Only a full old generation aborts the process, but the young one counts too, because one collection
   * can move all of it into the old one.
   */
  readonly heap: number;
  /** The objects on the heap, and Buffers. */
  readonly allocated: number;
  /** This process's resident memory without the page cache. It is 0 outside a container. */
  readonly resident: number;
}

export interface MemoryGauge {
  readonly heapLimit: number;
  /** Infinity if the process has no memory limit. */
  readonly containerLimit: number;
  read(): MemoryUsage;
  collectGarbage(): void;
  /** Collects only the young generation, which takes almost no time if most of it is garbage. */
  collectYoungGarbage(): void;
}

/** The last value of a V8 size flag, in bytes. */
function sizeFlag(name: string): number | undefined {
  const flags = [process.env.NODE_OPTIONS ?? '', ...process.execArgv].join(' ').replaceAll('_', '-');
  const value = [...flags.matchAll(new RegExp(`--${name}=(\\d+)`, 'g'))].at(-1)?.[1];
  return Number(value) * MiB || undefined;
}

/**
 * V8 reports only the combined limit of both generations. Unless a flag sets it, the young one is under 10% of
 * that.
 */
function oldGenerationLimit(): number {
  const total = getHeapStatistics().heap_size_limit;
  const old = sizeFlag('max-old-space-size') ?? (resourceLimits.maxOldGenerationSizeMb ?? Infinity) * MiB;
  if (old < total) return old;
  const young = 3 * (sizeFlag('max-semi-space-size') ?? 0);
  return young > 0 && young < total ? total - young : 0.9 * total;
}

function containerLimit(): number {
  // Without a limit, Node reports 0, undefined or a huge number.
  const limit = process.constrainedMemory() || Infinity;
  return limit < totalmem() ? limit : Infinity;
}

/** Gets `gc()` without a command-line flag. V8 defines it in any context created while `--expose-gc` is set. */
function exposeCollector(): NodeJS.GCFunction {
  if (globalThis.gc) return globalThis.gc;
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as NodeJS.GCFunction;
  setFlagsFromString('--no-expose-gc');
  return collect;
}

export class ProcessGauge implements MemoryGauge {
  readonly heapLimit = oldGenerationLimit();
  readonly containerLimit = containerLimit();
  private readonly statusText = Buffer.alloc(4096);
  /** /proc/self/status is kept open, because memory and file descriptors tend to run out together. */
  private statusFile: number | undefined;
  private collect: NodeJS.GCFunction | undefined;

  read(): MemoryUsage {
    const { used_heap_size: used, external_memory: external } = getHeapStatistics();
    return {
      heap: this.heapSize(used),
      allocated: used + external,
      resident: this.containerLimit === Infinity ? 0 : (this.readResident() ?? used + external),
    };
  }

  collectGarbage(): void {
    this.collect ??= exposeCollector();
    this.collect();
    // Dead Buffers are freed in the background. The next collection waits for that to finish, so run a quick minor
    // one.
    this.collectYoungGarbage();
  }

  collectYoungGarbage(): void {
    this.collect ??= exposeCollector();
    this.collect(true);
  }

  /**
   * V8's limit applies to whole pages, and 64 KiB objects leave a quarter of each page empty. So empty space counts
   * as used, up to a quarter of the pages. Any more than that can be reused.
   */
  private heapSize(used: number): number {
    let pages = 0;
    for (const space of getHeapSpaceStatistics())
      pages += space.space_name === 'new_space' ? space.space_used_size : space.space_size;
    return Math.max(used, Math.min(pages - TOLERATED_WASTE * this.heapLimit, (used * 4) / 3));
  }

  /** Reads the process's own figure, because the cgroup's includes the page cache and other processes. */
  private readResident(): number | undefined {
    try {
      this.statusFile ??= openSync('/proc/self/status', 'r');
      const length = readSync(this.statusFile, this.statusText, 0, this.statusText.length, 0);
      const text = this.statusText.toString('latin1', 0, length);
      const match = /RssAnon:\s+(\d+)/.exec(text) ?? /VmRSS:\s+(\d+)/.exec(text);
      return match ? Number(match[1]) * 1024 : undefined;
    } catch {
      return undefined;
    }
  }
}
