import { type FileHandle, open, readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileHeader } from './pcapng.js';

const OWN_NAME = /^mproxy-\d{8}T\d{9}Z-([\da-f]{8})-\d+\.pcapng$/;
const OWNER_ONLY = 0o600;
/** The oldest file goes whole, so each is a small part of the budget. */
const FILES = 16;
const MAX_FILE_SIZE = 64 * 1024 * 1024;

interface Found {
  readonly path: string;
  readonly size: number;
  readonly changed: number;
}

/** Undefined unless both its name and its header are those of a file that some instance made. */
async function ownFile(folder: string, name: string): Promise<Found | undefined> {
  const run = OWN_NAME.exec(name)?.[1];
  if (run === undefined) return undefined;
  const path = join(folder, name);
  let file: FileHandle | undefined;
  try {
    const stats = await stat(path);
    if (!stats.isFile()) return undefined;
    file = await open(path);
    const { buffer, bytesRead } = await file.read({ buffer: Buffer.alloc(fileHeader(run).length) });
    return buffer.subarray(0, bytesRead).includes(`"run":"${run}"`)
      ? { path, size: stats.size, changed: stats.mtimeMs }
      : undefined;
  } catch {
    // Another instance has just deleted it, or it is another user's.
    return undefined;
  } finally {
    await file?.close();
  }
}

/** The rotating files of one process, in a folder that others may write to as well. */
export class CaptureFolder {
  private readonly fileSize: number;
  private file: { handle: FileHandle; path: string; size: number } | undefined;
  private made = 0;

  constructor(
    readonly path: string,
    readonly maxSize: number,
    readonly run: string,
  ) {
    this.fileSize = Math.min(Math.floor(maxSize / FILES), MAX_FILE_SIZE);
  }

  /** The bytes that the current file still takes. */
  get room(): number {
    return this.fileSize - (this.file?.size ?? 0);
  }

  /** Whether the next `append` starts a file. The last one may be full, or deleted by someone else. */
  async needsNewFile(): Promise<boolean> {
    if (this.file && (this.room <= 0 || (await this.file.handle.stat()).nlink === 0)) await this.close();
    return this.file === undefined;
  }

  /** If it fails, the file ends with what it held before. */
  async append(bytes: Buffer): Promise<void> {
    if (!this.file || bytes.length > this.room) await this.makeRoom(Math.max(bytes.length, this.room));
    const file = (this.file ??= await this.create());
    try {
      await file.handle.appendFile(bytes);
      file.size += bytes.length;
    } catch (error) {
      await Promise.allSettled([file.size === 0 ? rm(file.path) : file.handle.truncate(file.size)]);
      throw error;
    }
  }

  async close(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.handle.close();
  }

  private async create(): Promise<NonNullable<CaptureFolder['file']>> {
    const time = new Date().toISOString().replace(/[-:.]/g, '');
    const path = join(this.path, `mproxy-${time}-${this.run}-${++this.made}.pcapng`);
    return { handle: await open(path, 'ax', OWNER_ONLY), path, size: 0 };
  }

  private async makeRoom(wanted: number): Promise<void> {
    const files: Found[] = [];
    for (const name of (await readdir(this.path)).sort()) {
      const found = await ownFile(this.path, name);
      if (found) files.push(found);
    }
    let total = files.reduce((sum, { size }) => sum + size, wanted);
    for (const { path, size } of files.sort((one, other) => one.changed - other.changed)) {
      if (total <= this.maxSize) return;
      if (path === this.file?.path) continue;
      await rm(path, { force: true });
      total -= size;
    }
  }
}
