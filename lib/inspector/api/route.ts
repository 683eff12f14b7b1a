import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Client } from '../../api.js';
import type { FaultList } from '../../packets/fault.js';
import type { Logger } from '../../support/logger.js';
import type { Recorder } from '../store/recorder.js';
import type { CaptureSummary, ProcessOverview } from '../schema.js';
import type { Query } from './query.js';
import { ApiError } from './responses.js';

/** What all of a server's routes share. */
export interface ServerContext {
  readonly recorder: Recorder;
  readonly logger: Logger;
  /** The list of injected faults. It is present only if the controls are enabled. */
  readonly faults?: FaultList | undefined;
  readonly capture?: CaptureSummary | undefined;
}

export interface RequestContext extends ServerContext, Pick<ProcessOverview, 'run' | 'started'> {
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
  /** Limits concurrent requests, for a route that holds memory until its response has been read. */
  readonly maxConcurrent?: number;
  /** Set for a route that shows results of the recorder's `Backlog`. Its requests wait for the backlog first. */
  readonly waitsForBacklog?: boolean;
  handle(call: RequestContext): Promise<void> | void;
}

/** The live client whose connection number is in the path. Throws a 404 if there is none. */
export function requireOpenClient({ recorder, id }: RequestContext): Client {
  const client = recorder.isLive ? recorder.connections.clientOf(id) : undefined;
  if (!client) throw new ApiError(404, `connection ${id} is not open`);
  return client;
}
