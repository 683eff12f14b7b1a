import type { FileRule } from './acl-file-format.js';
import type { FilterList } from './filter-list.js';

/** One client's lists of rules for reading or for writing, in the order in which they decide. Never changed. */
export type Layers = readonly FilterList<FileRule>[];

export function firstRule(layers: Layers, topic: string): FileRule | undefined {
  for (const layer of layers) {
    const rule = layer.first(topic);
    if (rule) return rule;
  }
  return undefined;
}

const MEMORY_LIMITS = { topics: 8192, length: 128 };
/** So that topics which never repeat cost little more than their lookup. */
const ADMISSION_CHANCE = 1 / 32;

/** For each recent topic, whose rules were last asked about it, and their answer. One bound serves all clients. */
const remembered = new Map<string, { layers: Layers; rule: FileRule | undefined }>();

/** `firstRule`, for topics that repeat. A reload makes new layers, so no old answer outlives it. */
export function rememberedRule(layers: Layers, topic: string): FileRule | undefined {
  const last = remembered.get(topic);
  if (last?.layers === layers) return last.rule;

  const rule = firstRule(layers, topic);
  if (Math.random() >= ADMISSION_CHANCE || topic.length > MEMORY_LIMITS.length) return rule;
  if (remembered.size >= MEMORY_LIMITS.topics) remembered.clear();
  remembered.set(topic, { layers, rule });
  return rule;
}
