/// <reference lib="esnext.disposable" preserve="true" />
import { type Description, type Input, MAX_RANK, MOST_BYTES, NativeSession, sizeOf, type Tensor } from "./c_api.js";
import { type Backend, chosenBackend, chosenThreads, type CoreOptions, startCore } from "./core.js";
import { bytesOf, type DownloadOptions, type Source } from "./download.js";
import type { Core } from "./emscripten.js";
import { messageOf, requireArgument, TabConvError } from "./errors.js";
import { type Picture, pixelsOf } from "./pictures.js";
import { likeliest, type Prediction } from "./predictions.js";

export type { Backend, Prediction, Tensor };

export interface LoadOptions extends CoreOptions, DownloadOptions {
  /** The bytes that the session may hold. The default is also the most: 2 GB. */
  memoryLimit?: number;
}

/** A .tabconv file, ready to run. Its calls block their thread, so a page that must stay responsive uses a worker. */
export class Session {
  readonly backend: Backend;
  readonly threads: number;
  /** The names of the classes; empty if the file has none. */
  readonly classes: readonly string[];
  /** The keys of the outputs if the network returned a dict, and otherwise empty. */
  readonly outputNames: readonly string[];
  /** For each input, the shape of one image of the example that the file was saved with, such as [1, 3, 224, 224]. */
  readonly inputShapes: readonly (readonly number[])[];
  /** Whether images may have another size. */
  readonly anySize: boolean;
  /** Whether the file says how to normalise pictures. If not, it takes only floats. */
  readonly takesPictures: boolean;

  readonly #description: Description;
  #open: { core: Core; native: NativeSession } | undefined;

  private constructor(core: Core, native: NativeSession) {
    const facts = (this.#description = native.description);
    this.#open = { core, native };
    this.backend = facts.backend as Backend;
    this.threads = facts.threads;
    this.classes = facts.classes;
    this.outputNames = facts.outputNames;
    this.inputShapes = facts.inputShapes;
    this.anySize = facts.anySize;
    this.takesPictures = facts.colours > 0;
  }

  /** The file is checked, and no code in it is run. */
  static async load(source: Source, options: LoadOptions = {}): Promise<Session> {
    const [backend, threads] = [chosenBackend(options.backend), chosenThreads(options.threads)];
    const { memoryLimit = MOST_BYTES } = options;
    requireArgument(memoryLimit > 0 && memoryLimit <= MOST_BYTES, "memoryLimit must be a number of bytes up to 2e9.");
    const starting = startCore(backend, threads, options.wasmFolder);
    try {
      const [core, file] = await Promise.all([starting, bytesOf(source, options)]);
      return new Session(core, new NativeSession(core, file, threads, memoryLimit));
    } catch (error) {
      starting.then(stop, () => {});
      throw error;
    }
  }

  /**
   * The output for one input: floats [images, channels, height, width] as the original network took them, or bytes
   * [images, height, width, colours], which are normalised as the file says. The shape is by default the example's.
   */
  run(data: Float32Array | Uint8Array, shape?: readonly number[]): Tensor {
    const { outputs, inputShapes } = this.#description;
    requireArgument(outputs === 1, `The network has ${outputs} outputs. Use runAll.`);
    const [, colours, ...size] = inputShapes[0];
    const example = data instanceof Uint8Array ? [1, ...size, colours] : inputShapes[0];
    return this.runAll([{ data, shape: (shape ?? example) as number[] }])[0];
  }

  /** The same for a network with any number of inputs and outputs. */
  runAll(inputs: Input[]): Tensor[] {
    const { length } = this.inputShapes;
    requireArgument(Array.isArray(inputs) && inputs.length === length, `Pass runAll a list of ${length} inputs.`);
    inputs.forEach(check);
    return this.#withNative((native) => native.run(inputs));
  }

  /** A picture as bytes for `run`. It is scaled and cropped as the network's were, if the file says how. */
  async prepare(picture: Picture): Promise<Tensor<Uint8Array>> {
    const { colours, height } = this.#description;
    requireArgument(colours, "The file does not say how to normalise pictures. Save it with mean and std, or use run.");
    const pixels = await pixelsOf(picture, colours);
    return height ? this.#withNative((native) => native.scaleAndCrop(pixels)) : pixels;
  }

  /** The likeliest classes of a picture, the best first. */
  async classify(picture: Picture, count = 5): Promise<Prediction[]> {
    requireArgument(Number.isInteger(count) && count > 0, "The count of classes must be a whole number above 0.");
    const [{ data, shape }] = this.runAll([await this.prepare(picture)]);
    requireArgument(
      data.length === shape[1],
      `The output [${shape.join(", ")}] is no classifier's. Use prepare and run.`,
    );
    return likeliest(data, this.classes, count);
  }

  /** Ends its threads and lets go of its memory. */
  dispose(): void {
    if (this.#open) stop(this.#open.core);
    this.#open = undefined;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  #withNative<Result>(use: (native: NativeSession) => Result): Result {
    requireArgument(this.#open, "The session has been disposed of. Load the file again.");
    try {
      return use(this.#open.native);
    } catch (cause) {
      if (!(cause instanceof WebAssembly.RuntimeError)) throw cause;
      this.dispose(); // its memory can no longer be trusted
      throw new TabConvError("internal", `The session has failed (${messageOf(cause)}). Load the file again.`, {
        cause,
      });
    }
  }
}

function stop(core: Core): void {
  core.PThread?.terminateAllThreads();
}

function check(input: Input): void {
  const { data, shape } = input ?? {};
  requireArgument(data instanceof Float32Array || data instanceof Uint8Array, "Pass a Float32Array, or a Uint8Array.");
  requireArgument(
    Array.isArray(shape) && shape.length <= MAX_RANK && shape.every((side) => Number.isSafeInteger(side) && side >= 0),
    `A shape must be a list of up to ${MAX_RANK} whole numbers, such as [1, 3, 224, 224].`,
  );
  requireArgument(
    data.length === sizeOf(shape),
    `The shape [${shape.join(", ")}] needs ${sizeOf(shape)} values, and the data has ${data.length}.`,
  );
}
