import type { Frame } from './frame.js';
import { Reason } from './numbers.js';
import { readProperties } from './properties.js';
import { Reader } from './reader.js';

export interface Auth {
  readonly code: number;
  readonly authenticationMethod?: string;
  readonly authenticationData?: Buffer;
}

export function readAuth(frame: Frame): Auth {
  const reader = Reader.ofBody(frame);
  const code = reader.done ? Reason.success : reader.uint8('reason code');
  return { code, ...(reader.done ? {} : readProperties(reader.properties())) };
}
