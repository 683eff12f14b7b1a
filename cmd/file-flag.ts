/** The captures of `--file`. The shell turns `--file *.pcapng` into several arguments, so the `others` count too. */
export function capturesOf(file: string[] | undefined, others: readonly string[]): string[] | undefined {
  if (!file && others.length > 0)
    throw new Error(`unexpected argument ${others[0] ?? ''}; a capture goes after --file`);
  return file && [...file, ...others];
}
