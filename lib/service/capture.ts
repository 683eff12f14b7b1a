import { CaptureHandler } from '../capture/write/capture-handler.js';
import { PREFIX, type Settings } from '../config/settings.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import type { Feature, FeatureContext } from './feature.js';

/** The feature that writes all traffic to pcapng files in `folder`. */
export function capture(
  folder: string,
  settings: Settings,
  logger: Logger,
): Feature & Pick<FeatureContext, 'spool'> {
  let handler: CaptureHandler;
  try {
    handler = new CaptureHandler({ folder, maxSize: settings.CAPTURE_MAX_SIZE, logger });
  } catch (error) {
    throw new Error(`${PREFIX}CAPTURE_DIR: ${describeError(error)}`, { cause: error });
  }
  const { spool } = handler;
  return {
    name: 'capture',
    handlers: [handler],
    spool,
    start: () => Promise.resolve(folder),
    close: () => spool.close(),
  };
}
