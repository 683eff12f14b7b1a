// This is a separate file so that the payload decoders are loaded only when they are needed.

import type { Settings } from '../config/settings.js';
import { createDecoder } from '../handlers/payload-decoder.js';
import type { PayloadDecoder } from '../payload/decoder.js';

export function decoderFor({ PROTO_FILES: protoFiles, DECODE: formats }: Settings): PayloadDecoder {
  return createDecoder({ protoFiles, formats });
}
