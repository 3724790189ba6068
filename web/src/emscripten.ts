/** What each module in `modules/` is, once it has started. Numbers are addresses, or as `tabconv.h` has them. */
export interface Core {
  wasmMemory: WebAssembly.Memory;
  PThread?: { terminateAllThreads(): void };
  UTF8ToString(text: number): string;
  _malloc(bytes: number): number;
  _free(address: number): void;
  _tabconv_error_message(): number;
  _tabconv_open_memory(bytes: number, size: number, options: number, session: number): number;
  _tabconv_describe(session: number): number;
  _tabconv_example(session: number, inputs: number): number;
  _tabconv_output_shapes(session: number, inputs: number, outputs: number): number;
  _tabconv_run(session: number, inputs: number, outputs: number): number;
  _tabconv_scale_and_crop(session: number, picture: number, height: bigint, width: bigint, fitted: number): number;
}

export type StartCore = (settings: { wasmBinary: Uint8Array; workers: number }) => Promise<Core>;
