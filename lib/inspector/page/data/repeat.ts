/** Calls `step` repeatedly, `pause` ms apart, for as long as it resolves to true. Returns a function that stops it. */
export function repeat(step: (signal: AbortSignal) => Promise<boolean>, pause: number): () => void {
  const stop = new AbortController();
  const run = async (): Promise<void> => {
    while (!stop.signal.aborted && (await step(stop.signal)))
      await new Promise((resolve) => setTimeout(resolve, pause));
  };
  void run();
  return (): void => {
    stop.abort();
  };
}
