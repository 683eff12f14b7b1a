/** The mask has a fixed length, so that it does not reveal the length of the secret. */
export const MASK = '********';

/** The ways in which a base64url-encoded JSON object can begin. */
const HEADER_START = /ey[JA]|ew[o0k]/;
/** The shortest header, `{"alg":"none"}`, has 19 characters. */
const TOKEN = /^[\w-]{19,}\.[\w-]*\./;

/** Masks each JWT in the text. Some devices send their token as the user name, or as part of it. */
export function maskTokens<Text extends string | undefined>(text: Text): Text | string {
  if (text === undefined || !HEADER_START.test(text)) return text;
  // Matching one word at a time keeps the cost linear in the length of the text, which a device controls.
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
