import type { Server } from 'node:http';
import type { FaultList } from '../packets/fault.js';
import type { Logger } from '../support/logger.js';
import type { Renewable } from '../support/renewable.js';
import { CHECK_INTERVAL, Recorder, type RecorderOptions } from './store/recorder.js';
import { Guard } from './api/guard.js';
import { inspectorServer } from './api/server.js';

export interface InspectorOptions extends RecorderOptions {
  /** The address that the server will listen on. Any address but loopback requires a token. */
  readonly host: string;
  readonly token?: Renewable<string> | undefined;
  /** The memory for the packet history, in bytes. */
  readonly bufferSize: number;
  /** The list of injected faults. Passing it enables the controls. */
  readonly faults?: FaultList | undefined;
  /** Logs diagnoses, and each use of the controls. */
  readonly logger: Logger;
}

export interface Inspector {
  /** Add this to the proxy's handlers. */
  readonly handler: Recorder;
  /** Not yet listening. */
  readonly server: Server;
  readonly close: () => void;
}

/** Creates the live inspector: a handler that records traffic, and an HTTP server for its API and page. */
export function createInspector({
  host,
  token,
  bufferSize,
  logger,
  faults,
  ...options
}: InspectorOptions): Inspector {
  const recorder = new Recorder(bufferSize, logger, options);
  const server = inspectorServer({ recorder, logger, faults }, new Guard(host, token));
  const timer = setInterval(() => {
    recorder.checkForAbsences();
  }, CHECK_INTERVAL).unref();
  return {
    handler: recorder,
    server,
    close(): void {
      clearInterval(timer);
      server.close().closeAllConnections();
    },
  };
}
