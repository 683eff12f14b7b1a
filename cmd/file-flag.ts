/**
 * The capture paths of `--file`. The shell expands `--file *.pcapng` into several arguments, so the positional
 * arguments count as captures too.
 */
export function capturePaths(
  file: string[] | undefined,
  positionals: readonly string[],
): string[] | undefined {
  if (!file && positionals.length > 0)
    throw new Error(`unexpected argument ${positionals[0] ?? ''}; a capture goes after --file`);
  return file && [...file, ...positionals];
}
