/** Of a fixed length, so that it does not tell the secret's. */
export const MASK = '********';

/** How the base64url of a JSON object begins. */
const HEADER_START = /ey[JA]|ew[o0k]/;
/** The shortest header, `{"alg":"none"}`, has 19 characters. */
const TOKEN = /^[\w-]{19,}\.[\w-]*\./;

/** The text with each JWT in it masked. Some devices send theirs as the user name, or as a part of it. */
export function maskTokens<Text extends string | undefined>(text: Text): Text | string {
  if (text === undefined || !HEADER_START.test(text)) return text;
  // Word by word, so that the time is linear in a device's text.
  return text.replace(/[\w.-]+/g, (word) => {
    for (let at = 0, part; at < word.length; at += part.length + 1) {
      const dot = word.indexOf('.', at);
      part = word.slice(at, dot === -1 ? undefined : dot);
      const start = part.search(HEADER_START);
      if (start !== -1 && TOKEN.test(word.slice(at + start))) return word.slice(0, at + start) + MASK;
    }
    return word;
  });
}
