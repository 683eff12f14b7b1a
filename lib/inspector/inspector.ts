import type { Server } from 'node:http';
import type { FaultList } from '../packets/fault.js';
import type { Logger } from '../support/logger.js';
import type { Renewable } from '../support/renewable.js';
import { CHECK_INTERVAL, Recorder, type RecorderOptions } from './store/recorder.js';
import { Guard } from './api/guard.js';
import { inspectorServer } from './api/server.js';

export interface InspectorOptions extends RecorderOptions {
  /** Where the server will listen. Any but loopback needs a token. */
  readonly host: string;
  readonly token?: Renewable<string> | undefined;
  /** The memory for the packet history, in bytes. */
  readonly bufferSize: number;
  /** Giving these turns the controls on. */
  readonly faults?: FaultList | undefined;
  /** Told of diagnoses, and of each use of the controls. */
  readonly logger: Logger;
}

export interface Inspector {
  /** Give this to the proxy. */
  readonly handler: Recorder;
  /** Not yet listening. */
  readonly server: Server;
  readonly close: () => void;
}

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
