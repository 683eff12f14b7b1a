import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Client } from '../../api.js';
import type { FaultList } from '../../packets/fault.js';
import type { Logger } from '../../support/logger.js';
import type { Recorder } from '../store/recorder.js';
import type { CaptureSummary } from '../schema.js';
import type { Query } from './query.js';
import { HttpError } from './responses.js';

/** What a server shows, and acts on. */
export interface ServerContext {
  readonly recorder: Recorder;
  readonly logger: Logger;
  /** Giving these turns the controls on. */
  readonly faults?: FaultList | undefined;
  readonly capture?: CaptureSummary | undefined;
}

export interface RequestContext extends ServerContext {
  readonly query: Query;
  /** The number in the path, if it has one. */
  readonly id: number;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

export interface Route {
  readonly method: 'GET' | 'POST' | 'DELETE';
  readonly path: RegExp;
  readonly parameters?: readonly string[];
  /** For a route that holds on to memory until its reader is done. */
  readonly maxConcurrent?: number;
  /** For a route that shows what is decoded behind the relay, and so waits for that. */
  readonly waitsForBacklog?: boolean;
  handle(call: RequestContext): Promise<void> | void;
}

export function requireOpenClient({ recorder, id }: RequestContext): Client {
  const client = recorder.isLive ? recorder.connections.clientOf(id) : undefined;
  if (!client) throw new HttpError(404, `connection ${id} is not open`);
  return client;
}
