// The part of the oracle that says what claims mean: which roles they give, and how they fill placeholders. Like the
// rest of the oracle, it uses none of the proxy's code.

const PLACEHOLDER = /%[uc]|\$\{claims\.[^}]+\}/g;
const MAX_CLAIM_LENGTH = 256;
const MAX_LISTED_FILTERS = 2000;
/** Only the last items of a generated list can occur in a topic. The rest are counted, but filling them in is slow. */
const ITEMS_THAT_MATTER = 4;
/** Stands for a value that makes its whole level match anything. */
const ANY = '<any>';

const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

/** Every claim as `[path, value]`, those within objects too. */
function flattened(claims) {
  return Object.entries(claims).flatMap(([key, value]) => [
    [key, value],
    ...(isObject(value) ? flattened(value).map(([path, inner]) => [`${key}.${path}`, inner]) : []),
  ]);
}

/** The items of a claim, whatever their types. There are none if it is missing. */
export function itemsAt(claims, path) {
  const claim = new Map(flattened(claims)).get(path) ?? [];
  if (path === 'scope' && typeof claim === 'string') return claim.split(' ');
  return Array.isArray(claim) ? claim : [claim];
}

/** Undefined unless the item is a string or a safe integer. */
const textOf = (item) => (typeof item === 'string' || Number.isSafeInteger(item) ? String(item) : undefined);

export function rolesIn(claims, paths) {
  return paths.flatMap((path) => itemsAt(claims, path).map(textOf)).filter(Boolean);
}

function isSafe(text, startsTopic) {
  if (text === undefined || text.length > MAX_CLAIM_LENGTH) return false;
  return /^[^/+#\p{Cc}]+$/u.test(text) && !(startsTopic && text.startsWith('$'));
}

/** Each placeholder of the template, with all its values and the safe ones. No template repeats a placeholder. */
function placeholdersOf(template, { id, user, claims }) {
  return [...template.matchAll(PLACEHOLDER)].map(({ 0: written, index }) => {
    const name = { '%u': user, '%c': id }[written];
    const isClaim = name === undefined;
    const all = isClaim ? itemsAt(claims, written.slice('${claims.'.length, -1)).map(textOf) : [name];
    return { written, isClaim, all, safe: all.filter((text) => isSafe(text, index === 0)) };
  });
}

/** Undefined unless each placeholder has exactly one value, and that value is safe. */
export function filledPrefix(template, identity) {
  const placeholders = placeholdersOf(template, identity);
  if (placeholders.some(({ all, safe }) => all.length !== 1 || safe.length !== 1)) return undefined;
  return placeholders.reduce((text, { written, safe }) => text.replace(written, () => safe[0]), template);
}

function deniedValues({ isClaim, all, safe }) {
  const literal = all.filter((text) => text && !/[+#]/.test(text));
  const isInDoubt = all.length === 0 || safe.length < all.length;
  return isClaim && isInDoubt ? [...literal, ANY] : literal;
}

/** Fills the placeholders in one client's ACL lines. `groups` are lists of lines, in the order in which they decide. */
export function filledLines(groups, identity) {
  let room = MAX_LISTED_FILTERS;
  const fill = ({ access, filter }) => {
    const placeholders = placeholdersOf(filter, identity);
    let lists = placeholders.map((one) => (access === 'deny' ? deniedValues(one) : one.safe));
    const count = lists.reduce((product, { length }) => product * length, 1);
    if (count > Math.max(room, 1)) {
      if (access !== 'deny') return [];
      lists = lists.map((values) => (values.length > 1 ? [ANY] : values));
    } else if (count > 1) {
      room -= count;
    }
    let filters = [filter];
    for (const [index, { written }] of placeholders.entries()) {
      const values = lists[index].slice(-ITEMS_THAT_MATTER);
      filters = filters.flatMap((one) => values.map((value) => one.replace(written, () => value)));
    }
    const widened = (level) => (level.includes(ANY) ? '+' : level);
    return filters.map((one) => ({ access, filter: one.split('/').map(widened).join('/') }));
  };
  return groups.flat().flatMap(fill);
}
