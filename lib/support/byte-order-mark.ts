// The build bundles this file, so that neither an install nor a start pays for the rest of the package.

export { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
