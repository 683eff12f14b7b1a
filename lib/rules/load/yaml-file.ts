// Parses a YAML file, for rules or for a schema, and collects its errors and warnings. Each error says how to fix it.

import { type Document, type ErrorCode, isNode, LineCounter, type Node, parseDocument, visit } from 'yaml';

export const QUOTE = 'put it in quotes';

const IF_A_VALUE = `if this is a value, ${QUOTE}`;
const FIXES: Partial<Record<ErrorCode, string>> = {
  BAD_DQ_ESCAPE: 'double the backslash, or use single quotes',
  BAD_DIRECTIVE: 'remove the line',
  DUPLICATE_KEY: 'give the key once, with a list if it has several values, or start a new rule with -',
  MULTIPLE_DOCS: 'remove the ---, and keep everything in one document',
};
export const NO_COMMENTS = 'JSON has no comments, and those of YAML start with #';
/**
 * Common causes of a parse error, for which the parser's own message is misleading. If a file that does not parse
 * contains one of them, only that is reported.
 */
const COMMON_MISTAKES = [
  [/^ *\t|\u00A0/m, 'the line has a tab or a no-break space; use plain spaces'],
  [/^\/[/*]/m, NO_COMMENTS],
  [/^```/m, 'remove the ``` lines, which are Markdown'],
] as const;
/** The standard tags, such as `!!str`, which do not hide any of a value's text. */
const HARMLESS_TAG = /^tag:yaml\.org,2002:(?:str|int|float|bool|null|map|seq)$/;

/** Returns an error if YAML has silently taken part of a value as a tag, an anchor or a comment. */
function lostTextError(node: Node, source: string, isBareTag: boolean): string | undefined {
  if (isBareTag || (node.tag !== undefined && !HARMLESS_TAG.test(node.tag)))
    return `YAML takes a leading ! as a tag; ${QUOTE}`;
  if (node.anchor !== undefined && !/^[\p{L}\p{N}_.]/u.test(node.anchor))
    return `YAML takes a leading & as an anchor; ${QUOTE}`;
  if (
    'flow' in node &&
    node.flow &&
    /(?:^\s*|[,[] +)#,/m.test(source.replace(/"(?:[^"\\]|\\.)*"|'[^']*'/g, '""'))
  )
    return `YAML takes a # in this list as a comment; ${QUOTE}`;
  return undefined;
}

/** A parsed YAML file and the problems found in it. */
export class YamlFile {
  readonly document: Document;
  /** Things that are legal but almost certainly mistakes. */
  readonly warnings = new Set<string>();
  private readonly lines = new LineCounter();
  private readonly problems: [line: number, message: string][] = [];

  constructor(
    readonly path: string,
    private readonly content: string,
  ) {
    this.document = parseDocument(content, { lineCounter: this.lines, prettyErrors: false });
    for (const { pos, code, message } of [...this.document.errors, ...this.document.warnings]) {
      const cause = code === 'MULTIPLE_DOCS' ? 'a second YAML document starts here' : message;
      this.problems.push([this.lines.linePos(pos[0]).line, `${cause}; ${FIXES[code] ?? IF_A_VALUE}`]);
    }
    if (this.problems.length === 0) {
      visit(this.document, {
        Value: (_key, node): void => {
          // The parser reports the bare ! of a list as !!seq.
          const isBareTag =
            node.tag !== undefined && content.slice(0, node.range?.[0]).trimEnd().endsWith('!');
          const problem = lostTextError(node, this.written(node), isBareTag);
          if (problem !== undefined) this.refuse(node, problem);
        },
      });
      return;
    }
    for (const [pattern, message] of COMMON_MISTAKES) {
      const offset = content.search(pattern);
      if (offset !== -1) this.problems.splice(0, Infinity, [this.lines.linePos(offset).line, message]);
    }
  }

  /** The node's source text. */
  written({ range }: Node): string {
    return this.content.slice(range?.[0], range?.[1]);
  }

  /** The text before the node on its first line, and the text after it on its last line. */
  around({ range }: Node): [before: string, after: string] {
    const [start = 0, end = 0] = range ?? [];
    const lineEnd = this.content.indexOf('\n', end);
    return [
      this.content.slice(start - this.lines.linePos(start).col + 1, start),
      this.content.slice(end, lineEnd === -1 ? undefined : lineEnd),
    ];
  }

  lineOf(node: unknown): number {
    return Math.max(this.lines.linePos(isNode(node) ? (node.range?.[0] ?? 0) : 0).line, 1);
  }

  /** Records an error, which `throwIfAny` reports. */
  refuse(node: unknown, message: string): void {
    this.problems.push([this.lineOf(node), message]);
  }

  warn(node: unknown, message: string): void {
    this.warnings.add(`${this.path}:${this.lineOf(node)}: ${message}`);
  }

  throwIfAny(): void {
    const lines = this.problems
      .sort(([firstLine], [secondLine]) => firstLine - secondLine)
      .map(([line, message]) => `${this.path}:${line}: ${message}`);
    if (lines.length > 0) throw new Error([...new Set(lines)].join('\n'));
  }
}
