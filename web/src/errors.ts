/** In the order of `tabconv_status`, from 1. */
export const ERROR_CODES = ["bad-argument", "unreadable", "damaged", "too-new", "out-of-memory", "internal"] as const;

export type ErrorCode = (typeof ERROR_CODES)[number] | "unsupported";

/** Its message names the cause and the remedy. */
export class TabConvError extends Error {
  override readonly name = "TabConvError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function requireArgument(condition: unknown, message: string): asserts condition {
  if (!condition) throw new TabConvError("bad-argument", message);
}

export function outOfMemory(cause?: unknown): TabConvError {
  const message = "There is not enough memory. Use a smaller network or input, or dispose of other sessions.";
  return new TabConvError("out-of-memory", message, { cause });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
