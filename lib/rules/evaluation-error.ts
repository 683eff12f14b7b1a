/**
 * A rule cannot be applied to a packet, for example because an expression fails or the step limit is exceeded. A retry
 * would fail in the same way, so the packet is denied.
 */
export class RuleEvaluationError extends Error {}
