// Decides when watched files are reloaded. Files that changed together take effect in the same tick. It polls, because
// file system events miss the symbolic link swap by which Kubernetes updates a Secret.

import { setTimeout as sleep } from 'node:timers/promises';
import { FileSnapshot, readStamp, readStampSync } from './file-snapshot.js';
import { runAtOnce, runInSlices, type Steps } from './steps.js';

const POLL_INTERVAL = 250;
// The times below are counted in polls, not milliseconds, so that a blocked event loop does not shorten them.
/** Changes are applied once no file has changed for this long, because a related file may be about to change too. */
const QUIET_POLLS = 5;
/** A file that has kept changing for this long no longer holds back the others. */
const MAX_HOLD_POLLS = 12;
/**
 * A file is never read until it has been unchanged for this long. A half-written file may lack a user, or the deny
 * rules that follow a grant.
 */
const MIN_UNCHANGED_POLLS = 2;
/** How often a file is read again after a transient error. */
const RETRY_POLLS = 4;

/** The result of reading a member's files. Nothing has taken effect until `commit` is called. */
export interface Update {
  commit(): void;
  /** Writes to the log and calls the listeners. */
  announce(): void;
}

/** One value that is loaded from files. `Reloading` implements it. */
export interface Member {
  readonly kind?: string | undefined;
  /** Whether the last good version is in use in place of files that failed to load. */
  readonly hasFailed: boolean;
  readonly paths: readonly string[];
  /** The stamp that its files had when they were last read. */
  readonly stamp: string;
  /** Whether the last read failed with a transient error. */
  readonly needsRetry: boolean;
  readonly signal: AbortSignal | undefined;
  /** Loads the files without applying them. `isRequested` is true for SIGHUP or `reload()`, and false for polling. */
  prepare(files: FileSnapshot, isRequested: boolean): Steps<Update>;
}

/** A change that polling has seen, and that is not applied yet. */
interface Change {
  readonly stamp: string;
  readonly firstPoll: number;
  readonly lastPoll: number;
}

function snapshotOf(members: readonly Member[]): FileSnapshot {
  return new FileSnapshot(members.flatMap(({ paths }) => paths));
}

function* prepareAll(
  members: readonly Member[],
  files: FileSnapshot,
  isRequested: (member: Member) => boolean,
): Steps<Map<Member, Update>> {
  const updates = new Map<Member, Update>();
  for (const member of members) updates.set(member, yield* member.prepare(files.fork(), isRequested(member)));
  return updates;
}

export class ReloadGroup {
  private readonly members = new Set<Member>();
  private readonly changes = new Map<Member, Change>();
  private polls = 0;
  private isPolling = false;
  /** Counts the reloads that were applied. If it changes while a reload is being prepared, that reload is discarded. */
  private generation = 0;
  /** The tail of a promise chain that runs background jobs one at a time. */
  private queue = Promise.resolve();
  private queuedReload: Promise<void> | undefined;

  add(member: Member): void {
    this.members.add(member);
    if (!this.isPolling) void this.keepPolling();
  }

  /** Synchronously reloads one member, together with every other member whose files have changed. */
  reloadNow(requested: Member): void {
    const others = this.activeMembers().filter(
      (member) => member !== requested && (member.needsRetry || readStampSync(member.paths) !== member.stamp),
    );
    const members = [requested, ...others];
    this.apply(runAtOnce(prepareAll(members, snapshotOf(members), (member) => member === requested)));
  }

  /** Reloads every member without blocking the event loop. Requests that are still waiting share one reload. */
  reloadAll(): Promise<void> {
    return (this.queuedReload ??= this.enqueue(() => {
      this.queuedReload = undefined;
      const members = this.activeMembers();
      return this.reloadInSlices(members, snapshotOf(members), true);
    }));
  }

  activeMembers(): Member[] {
    for (const member of this.members) {
      if (!member.signal?.aborted) continue;
      this.members.delete(member);
      this.changes.delete(member);
    }
    return [...this.members];
  }

  private enqueue(job: () => Promise<void>): Promise<void> {
    // Only a logger can throw here. That must not end the reloading of every file in the process.
    this.queue = this.queue.then(job).catch((error: unknown) => {
      process.emitWarning(String(error), 'MproxyReloadWarning');
    });
    return this.queue;
  }

  private async keepPolling(): Promise<void> {
    this.isPolling = true;
    while (this.members.size > 0) {
      await sleep(POLL_INTERVAL, undefined, { ref: false });
      await this.enqueue(() => this.poll());
    }
    this.isPolling = false;
  }

  private async poll(): Promise<void> {
    this.polls++;
    await Promise.all(this.activeMembers().map((member) => this.detectChange(member)));
    const due = this.dueMembers();
    if (due.length === 0) return;
    const files = snapshotOf(due);
    // A write may have begun since the poll. The next poll will see it.
    const isSettled = (member: Member): boolean =>
      readStampSync(member.paths) === (this.changes.get(member) ?? member).stamp;
    if (due.every(isSettled)) await this.reloadInSlices(due, files, false);
  }

  private async detectChange(member: Member): Promise<void> {
    const stamp = await readStamp(member.paths);
    const change = this.changes.get(member);
    if (stamp !== (change ?? member).stamp)
      this.changes.set(member, { stamp, firstPoll: change?.firstPoll ?? this.polls, lastPoll: this.polls });
  }

  /** The members to reload in this poll: those whose changes have settled, and those that are due for a retry. */
  private dueMembers(): Member[] {
    const { polls, changes } = this;
    const holdsOthersBack = ({ firstPoll, lastPoll }: Change): boolean =>
      polls - lastPoll < QUIET_POLLS && lastPoll - firstPoll < MAX_HOLD_POLLS;
    if ([...changes.values()].some(holdsOthersBack)) return [];
    const members = this.activeMembers();
    const changed = members.filter(
      (member) => polls - (changes.get(member)?.lastPoll ?? polls) >= MIN_UNCHANGED_POLLS,
    );
    if (changed.length === 0 && polls % RETRY_POLLS !== 0) return [];
    return [...changed, ...members.filter((member) => member.needsRetry && !changes.has(member))];
  }

  private async reloadInSlices(members: Member[], files: FileSnapshot, isRequested: boolean): Promise<void> {
    const { generation } = this;
    // If `reloadNow` runs in the meantime, it reads the files again and applies these changes itself.
    const isOutdated = (): boolean => this.generation !== generation;
    const updates = await runInSlices(
      prepareAll(members, files, () => isRequested),
      isOutdated,
    );
    if (!updates || isOutdated()) return;
    for (const member of members) if (member.signal?.aborted) updates.delete(member);
    this.apply(updates);
  }

  private apply(updates: ReadonlyMap<Member, Update>): void {
    this.generation++;
    for (const [member, update] of updates) {
      this.changes.delete(member);
      update.commit();
    }
    for (const update of updates.values()) update.announce();
  }
}
