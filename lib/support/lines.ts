import type { Steps } from './steps.js';

interface Block {
  readonly text: string;
  readonly firstLine: number;
  /** Where each line ends in `text`. */
  readonly ends: Uint32Array;
}

function lineOf({ text, ends }: Block, index: number): string {
  return text.slice((ends[index - 1] ?? -1) + 1, ends[index]);
}

/**
 * The lines of a text, numbered from 1. It keeps no object for each line, so a large file takes little more memory
 * than its size, and adds almost nothing to the garbage collector's work.
 */
export class Lines {
  count = 0;
  private readonly blocks: Block[] = [];

  get text(): string {
    return this.blocks.map(({ text }) => text).join('');
  }

  /** Adds whole lines. Only the last line of the entire text may lack its `\n`. */
  append(text: string): void {
    const ends: number[] = [];
    for (let at = text.indexOf('\n'); at !== -1; at = text.indexOf('\n', at + 1)) ends.push(at);
    if (!text.endsWith('\n')) ends.push(text.length);
    this.blocks.push({ text, firstLine: this.count + 1, ends: Uint32Array.from(ends) });
    this.count += ends.length;
  }

  /** Returns '' for a line that does not exist. */
  at(number: number): string {
    const block =
      number > this.count ? undefined : this.blocks.findLast(({ firstLine }) => firstLine <= number);
    return block ? lineOf(block, number - block.firstLine) : '';
  }

  *forEach(visit: (line: string, number: number) => void): Steps<void> {
    for (const block of this.blocks) {
      for (let index = 0; index < block.ends.length; index++)
        visit(lineOf(block, index), block.firstLine + index);
      yield;
    }
  }
}
