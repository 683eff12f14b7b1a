// The build bundles this file, so that users neither install nor load the rest of the package.

export { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
