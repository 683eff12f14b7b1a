/** Lets scripts use the test helpers. `work` gets a stand-in for `t`, whose `after` callbacks run when `work` ends. */
export async function withScope(work) {
  const cleanUps = [];
  try {
    return await work({ after: (cleanUp) => cleanUps.push(cleanUp) });
  } finally {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  }
}
