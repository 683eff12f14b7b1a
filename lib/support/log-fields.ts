// Limits the size of a log line's fields. Client ids, topics and filters come from devices, and can be very long.

import { shortened } from './detached.js';
import type { Logger } from './logger.js';

/** The most characters in a string, except in the fields listed below. */
export const MAX_LOGGED_TEXT = 1024;
const MAX_TEXT_BY_FIELD = new Map([
  ['reason', 4096],
  ['stack', 4096],
  // Payloads are already limited by the operator's setting.
  ['payload', Infinity],
  ['payloadHex', Infinity],
]);
export const MAX_LOGGED_ITEMS = 100;
/** A list is cut once its strings add up to this many characters. */
const MAX_LIST_TEXT = 4096;
/** Lists and objects that are nested deeper than this are logged as they are, which also ends a circular structure. */
const MAX_DEPTH = 4;

function boundedList(list: readonly unknown[], depth: number): readonly unknown[] {
  const kept: unknown[] = [];
  let characters = 0;
  for (const item of list) {
    if (kept.length === MAX_LOGGED_ITEMS || characters >= MAX_LIST_TEXT) break;
    const value = boundedValue(item, MAX_LOGGED_TEXT, depth);
    if (typeof value === 'string') characters += value.length;
    kept.push(value);
  }
  return kept.length === list.length && kept.every((item, index) => item === list[index]) ? list : kept;
}

function boundedObject(fields: object, depth: number): object {
  let copy: Record<string, unknown> | undefined;
  for (const name in fields) {
    const value = (fields as Record<string, unknown>)[name];
    if (typeof value === 'string' ? value.length <= MAX_LOGGED_TEXT : typeof value !== 'object') continue;
    const bounded = boundedValue(value, MAX_TEXT_BY_FIELD.get(name) ?? MAX_LOGGED_TEXT, depth);
    if (bounded !== value) (copy ??= { ...fields })[name] = bounded;
  }
  return copy ?? fields;
}

/** Errors, Buffers and other objects that serialize themselves are left to pino, since a copy would lose that. */
function isPlainData(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  return (prototype === Object.prototype || prototype === null) && !('toJSON' in value);
}

/** Returns `value` itself if nothing in it is too long. */
function boundedValue(value: unknown, maxText: number, depth: number): unknown {
  if (typeof value === 'string') return shortened(value, maxText);
  if (typeof value !== 'object' || value === null || depth === MAX_DEPTH) return value;
  if (Array.isArray(value)) return boundedList(value, depth + 1);
  return isPlainData(value) ? boundedObject(value, depth + 1) : value;
}

/** The fields of a log line with long texts and lists cut short, and with `truncated: true` if any was. */
export function boundedFields<Fields extends object>(fields: Fields): Fields {
  const bounded = boundedObject(fields, 0);
  return bounded === fields ? fields : { ...fields, ...bounded, truncated: true };
}

/** Wraps a logger so that its fields are limited too. Built-in handlers use it when an application passes its own. */
export function boundedLogger(logger: Logger): Logger {
  const method =
    (level: 'debug' | 'info' | 'warn' | 'error'): Logger['info'] =>
    (fields, message) => {
      logger[level](boundedFields(fields), message);
    };
  return {
    debug: method('debug'),
    info: method('info'),
    warn: method('warn'),
    error: method('error'),
    isLevelEnabled: (level) => logger.isLevelEnabled(level),
  };
}
