/** Lets scripts use the helpers that are made for tests: what is given to `after` runs when `work` ends. */
export async function withScope(work) {
  const cleanUps = [];
  try {
    return await work({ after: (cleanUp) => cleanUps.push(cleanUp) });
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
}
