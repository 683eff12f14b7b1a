import { type FileHandle, open, readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileHeader } from './pcapng.js';

const CAPTURE_NAME = /^mproxy-\d{8}T\d{9}Z-([\da-f]{8})-\d+\.pcapng$/;
const OWNER_ONLY = 0o600;
/** Space is freed by deleting whole files, so each file gets only a small share of the size limit. */
const MIN_FILES = 16;
const MAX_FILE_SIZE = 64 * 1024 * 1024;

interface CaptureFile {
  readonly path: string;
  readonly size: number;
  readonly modifiedAt: number;
}

/**
 * Returns undefined unless both the name and the header show that mproxy wrote the file, so that no other file is
 * ever deleted.
 */
async function statCaptureFile(folder: string, name: string): Promise<CaptureFile | undefined> {
  const run = CAPTURE_NAME.exec(name)?.[1];
  if (run === undefined) return undefined;
  const path = join(folder, name);
  let file: FileHandle | undefined;
  try {
    const stats = await stat(path);
    if (!stats.isFile()) return undefined;
    file = await open(path);
    const { buffer, bytesRead } = await file.read({ buffer: Buffer.alloc(fileHeader(run).length) });
    return buffer.subarray(0, bytesRead).includes(`"run":"${run}"`)
      ? { path, size: stats.size, modifiedAt: stats.mtimeMs }
      : undefined;
  } catch {
    // Another instance has just deleted the file, or it belongs to another user.
    return undefined;
  } finally {
    await file?.close();
  }
}

/** The rotating capture files of one process, in a folder that other instances may share. */
export class CaptureFolder {
  private readonly fileSize: number;
  private file: { handle: FileHandle; path: string; size: number } | undefined;
  private filesCreated = 0;

  constructor(
    readonly path: string,
    readonly maxSize: number,
    readonly run: string,
  ) {
    this.fileSize = Math.min(Math.floor(maxSize / MIN_FILES), MAX_FILE_SIZE);
  }

  /** How many more bytes fit in the current file. */
  get room(): number {
    return this.fileSize - (this.file?.size ?? 0);
  }

  /**
   * Whether the next `append` starts a new file, because there is none yet or the current one is full or was deleted.
   */
  async needsNewFile(): Promise<boolean> {
    if (this.file && (this.room <= 0 || (await this.file.handle.stat()).nlink === 0)) await this.close();
    return this.file === undefined;
  }

  /** If the write fails, the file is truncated to its previous size, so that it stays valid. */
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
    const path = join(this.path, `mproxy-${time}-${this.run}-${++this.filesCreated}.pcapng`);
    return { handle: await open(path, 'ax', OWNER_ONLY), path, size: 0 };
  }

  /** Deletes the oldest captures until `wanted` more bytes fit within the size limit. */
  private async makeRoom(wanted: number): Promise<void> {
    const files: CaptureFile[] = [];
    for (const name of (await readdir(this.path)).sort()) {
      const found = await statCaptureFile(this.path, name);
      if (found) files.push(found);
    }
    let total = files.reduce((sum, { size }) => sum + size, wanted);
    for (const { path, size } of files.sort((a, b) => a.modifiedAt - b.modifiedAt)) {
      if (total <= this.maxSize) return;
      if (path === this.file?.path) continue;
      await rm(path, { force: true });
      total -= size;
    }
  }
}
