import { localMoment } from '../../support/times.js';
import { printable } from '../../support/printable.js';
import type { Payload } from '../schema.js';
import { capitalised } from '../analysis/wording.js';

const TIME_FORMAT = new Intl.DateTimeFormat('en-GB', {
  hour: '2-digit',
  minute: '2-digit',
  second: '2-digit',
  fractionalSecondDigits: 3,
});
const COUNT_FORMAT = new Intl.NumberFormat('en');
const THREE_DIGIT_FORMAT = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export function timeOfDay(time: string): string {
  return TIME_FORMAT.format(new Date(time));
}

/** The time of day, to the second. */
export function clockTime(time: string | number): string {
  return TIME_FORMAT.format(new Date(time)).slice(0, 8);
}

/** The time of day, preceded by the date unless that is today. */
export function dateAndTime(time: string): string {
  const day = (at: number): string => localMoment(at).slice(0, 10);
  const date = day(Date.parse(time));
  return date === day(Date.now()) ? timeOfDay(time) : `${date} ${timeOfDay(time)}`;
}

export function count(value: number): string {
  return COUNT_FORMAT.format(value);
}

export function plural(value: number, noun: string): string {
  return `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
}

export function perSecond(rate: number): string {
  return rate > 0 && rate < 0.95
    ? `${THREE_DIGIT_FORMAT.format(Number((rate * 60).toPrecision(2)))}/min`
    : `${THREE_DIGIT_FORMAT.format(rate)}/s`;
}

export function byteSize(bytes: number): string {
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 3);
  return step === 0
    ? `${bytes} B`
    : `${THREE_DIGIT_FORMAT.format(bytes / 1024 ** step)} ${'KMG'.charAt(step - 1)}iB`;
}

export function age(time: string, now: number): string {
  const seconds = Math.max(now - Date.parse(time), 0) / 1000;
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} d`;
}

export function sentence(text: string): string {
  return `${capitalised(text)}.`;
}

export function clientName({ clientId, connection }: { clientId: string; connection: number }): string {
  return clientId === '' ? `(no id) #${connection}` : printable(clientId);
}

/** Names the one connection that an action applies to. Several connections can have the same client id. */
export function connectionName({ clientId, connection }: { clientId: string; connection: number }): string {
  return `${printable(clientId) || '(no id)'} #${connection}`;
}

/** A payload's preview as a single line. */
export function previewText({ format, preview, shortened, decoded }: Payload): string {
  if (decoded) return printable(`${decoded.format} ${decoded.preview}`);
  const text =
    format === 'hex' ? preview.replace(/..\B/g, '$& ') : printable(preview.replace(/\r?\n\s*/g, ' '));
  return shortened ? `${text}…` : text;
}
