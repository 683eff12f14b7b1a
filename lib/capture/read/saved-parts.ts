import type { SavedNote } from '../format.js';

const MAX_STATE_BYTES = 256 * 1024 * 1024;

/** Collects what the files that an inspector saved hold besides their frames. */
export class SavedParts {
  /** The number of pcapng sections that were read, whoever wrote them. A file normally has one. */
  sections = 0;
  /** The header note of each saved file. */
  readonly notes: SavedNote[] = [];
  /** The JSON of each state block, as far as `MAX_STATE_BYTES` goes. */
  readonly records: string[] = [];
  private bytes = 0;

  addRecord(json: Buffer): void {
    this.bytes += json.length + 64;
    if (this.bytes <= MAX_STATE_BYTES) this.records.push(json.toString());
  }
}
