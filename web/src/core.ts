// Choose one of the four WebAssembly modules, and start it.
import { bytesOf } from "./download.js";
import type { Core, StartCore } from "./emscripten.js";
import { outOfMemory, requireArgument, TabConvError } from "./errors.js";

/** Plain SIMD, or relaxed SIMD, which has products of bytes and is quicker. */
export type Backend = "wasm" | "wasm_relaxed";

export interface CoreOptions {
  /** By default the quickest that this browser has. */
  backend?: Backend;
  /** By default up to 4 where the page is cross-origin isolated. Elsewhere, and in Node, there is one. */
  threads?: number;
  /** Where you serve the package's `dist/modules`, if your bundler does not copy those files by itself. */
  wasmFolder?: string | URL;
}

const USUAL_THREADS = 4;
const MOST_THREADS = 64;

// Bundlers find the files only by such literal paths.
const MODULES = {
  wasm: () => [import("./modules/wasm.js"), new URL("./modules/wasm.wasm", import.meta.url)] as const,
  wasm_threads: () =>
    [import("./modules/wasm_threads.js"), new URL("./modules/wasm_threads.wasm", import.meta.url)] as const,
  wasm_relaxed: () =>
    [import("./modules/wasm_relaxed.js"), new URL("./modules/wasm_relaxed.wasm", import.meta.url)] as const,
  wasm_relaxed_threads: () =>
    [
      import("./modules/wasm_relaxed_threads.js"),
      new URL("./modules/wasm_relaxed_threads.wasm", import.meta.url),
    ] as const,
};

const OPCODES: Record<Backend, number[]> = {
  wasm_relaxed: [0xfd, 0x92, 0x02], // i16x8.relaxed_dot_i8x16_i7x16_s
  wasm: [0xfd, 0xba, 0x01], // i32x4.dot_i16x8_s
};

/** Whether a module is valid whose only function applies the instruction to its argument, twice over. */
function isSupported(backend: Backend): boolean {
  const header = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
  const signature = [1, 6, 1, 0x60, 1, 0x7b, 1, 0x7b, 3, 2, 1, 0];
  const code = [10, 11, 1, 9, 0, 0x20, 0, 0x20, 0, ...OPCODES[backend], 0x0b];
  return globalThis.WebAssembly?.validate(new Uint8Array([...header, ...signature, ...code])) ?? false;
}

export function chosenBackend(wanted: Backend | undefined): Backend {
  const all = Object.keys(OPCODES) as Backend[];
  requireArgument(!wanted || all.includes(wanted), `There is no back end '${wanted}'. Use ${all.join(" or ")}.`);
  const backend = (wanted ? [wanted] : all).find(isSupported);
  if (backend) return backend;
  const remedy = wanted === "wasm_relaxed" ? "relaxed SIMD. Leave out `backend`" : "SIMD. Use a newer one";
  throw new TabConvError("unsupported", `This browser or runtime lacks WebAssembly's ${remedy}.`);
}

export function chosenThreads(wanted: number | undefined): number {
  const canShare = globalThis.crossOriginIsolated && "Worker" in globalThis;
  const threads = wanted ?? (canShare ? Math.min(navigator.hardwareConcurrency, USUAL_THREADS) : 1);
  const isPossible = Number.isInteger(threads) && threads >= 1 && threads <= MOST_THREADS;
  requireArgument(isPossible, `threads: ${threads} is impossible. Give a whole number from 1 to ${MOST_THREADS}.`);
  if (threads === 1 || canShare) return threads;
  throw new TabConvError(
    "unsupported",
    "Threads need a page that is cross-origin isolated. Leave out `threads`, or serve the page with " +
      "Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp.",
  );
}

/** A module's script starts its workers by its own address, so it must come from the folder too. */
function moduleIn(folder: string | URL, name: string) {
  const base = globalThis.location?.href ?? `file://${process.cwd()}/`;
  const place = (suffix: string) => new URL(`${String(folder).replace(/\/$/, "")}/${name}${suffix}`, base);
  const script = import(/* webpackIgnore: true */ /* @vite-ignore */ place(".js").href);
  return [script as Promise<{ default: StartCore }>, place(".wasm")] as const;
}

/** Each session has its own, since WebAssembly's memory never shrinks. */
export async function startCore(backend: Backend, threads: number, wasmFolder?: string | URL): Promise<Core> {
  const name = threads > 1 ? (`${backend}_threads` as const) : backend;
  const [script, url] = wasmFolder ? moduleIn(wasmFolder, name) : MODULES[name]();
  try {
    const [{ default: start }, wasmBinary] = await Promise.all([script, bytesOf(url)]);
    return await start({ wasmBinary, workers: threads - 1 });
  } catch (cause) {
    if (/RangeError|memory/i.test(String(cause))) throw outOfMemory(cause);
    const message = `${url.href} does not start (${String(cause)}). Check that it is served, or give wasmFolder.`;
    throw new TabConvError("unreadable", message, { cause });
  }
}
