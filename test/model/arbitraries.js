// Short forms for the fast-check generators that worlds are made of.

import fc from 'fast-check';

export const pick = (...values) => fc.constantFrom(...values);
/** Takes pairs of a weight and an arbitrary. */
export const weighted = (...pairs) =>
  fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
export const often = (usual, ...others) => weighted([3, fc.constant(usual)], [1, pick(...others)]);
export const merged = (...parts) => fc.tuple(...parts).map((all) => Object.assign({}, ...all));
export const concatenated = (...lists) => fc.tuple(...lists).map((all) => all.flat());
export const listOf = (item, maxLength) => fc.array(item, { maxLength, size: 'max' });
