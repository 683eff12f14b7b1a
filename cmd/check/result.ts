/** One part of the report that `mproxy check` prints. */
export interface CheckResult {
  /** If this is false for any part, the command exits with 1. */
  readonly isGood: boolean;
  readonly lines: string[];
}
