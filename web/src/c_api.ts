// tabconv.h, with JavaScript's arrays in place of addresses. native/c/api.cpp holds the compiler to these offsets.
import type { Core } from "./emscripten.js";
import { ERROR_CODES, outOfMemory, TabConvError } from "./errors.js";

export interface Tensor<Data = Float32Array> {
  data: Data;
  shape: number[];
}

export type Input = Tensor<Float32Array | Uint8Array>;

export interface Description {
  inputShapes: number[][];
  outputs: number;
  outputNames: string[];
  classes: string[];
  anySize: boolean;
  colours: number;
  height: number;
  width: number;
  threads: number;
  backend: string;
}

export const MAX_RANK = 8;
export const MOST_BYTES = 2e9;

const OPTIONS = { threads: 0, memoryLimit: 8, bytes: 24 };
const ARRAY = { type: 0, rank: 4, shape: 8, data: 72, bytes: 80 };
// Each field of tabconv_info has four bytes.
const INFO = [
  "inputs",
  "outputs",
  "outputNames",
  "classes",
  "classNames",
  "anySize",
  "colours",
  "side",
  "threads",
  "backend",
  "height",
  "width",
] as const;

export const sizeOf = (shape: readonly number[]): number => shape.reduce((a, b) => a * b, 1);

export class NativeSession {
  readonly description: Description;
  readonly #core: Core;
  readonly #handle: number;
  #borrowed: number[] = [];

  constructor(core: Core, file: Uint8Array, threads: number, memoryLimit: number) {
    this.#core = core;
    this.#handle = this.#call(() => {
      const [bytes, options, handle] = [this.#copy(file), this.#zeros(OPTIONS.bytes), this.#zeros(4)];
      this.#view.setInt32(options + OPTIONS.threads, threads, true);
      this.#view.setBigUint64(options + OPTIONS.memoryLimit, BigInt(Math.ceil(memoryLimit)), true);
      this.#check(core._tabconv_open_memory(bytes, file.length, options, handle));
      return this.#number(handle);
    });
    this.description = this.#call(() => this.#describe());
  }

  run(tensors: Input[]): Tensor[] {
    return this.#call(() => {
      const inputs = this.#zeros(ARRAY.bytes * tensors.length);
      const outputs = this.#zeros(ARRAY.bytes * this.description.outputs);
      tensors.forEach(({ data, shape }, i) => {
        const array = inputs + ARRAY.bytes * i;
        this.#view.setInt32(array + ARRAY.type, Number(data instanceof Uint8Array), true);
        this.#view.setInt32(array + ARRAY.rank, shape.length, true);
        shape.forEach((side, axis) => this.#view.setBigInt64(array + ARRAY.shape + 8 * axis, BigInt(side), true));
        this.#setData(array, this.#copy(data));
      });
      this.#check(this.#core._tabconv_output_shapes(this.#handle, inputs, outputs));
      const shapes = this.#shapes(outputs, this.description.outputs);
      const starts = shapes.map((shape) => this.#borrow(4 * sizeOf(shape)));
      starts.forEach((start, i) => this.#setData(outputs + ARRAY.bytes * i, start));
      this.#check(this.#core._tabconv_run(this.#handle, inputs, outputs));
      return shapes.map((shape, i) => ({
        data: new Float32Array(this.#buffer, starts[i], sizeOf(shape)).slice(),
        shape,
      }));
    });
  }

  scaleAndCrop({ data, shape }: Tensor<Uint8Array>): Tensor<Uint8Array> {
    return this.#call(() => {
      const { height, width, colours } = this.description;
      const [picture, fitted] = [this.#copy(data), this.#borrow(height * width * colours)];
      this.#check(
        this.#core._tabconv_scale_and_crop(this.#handle, picture, BigInt(shape[1]), BigInt(shape[2]), fitted),
      );
      const pixels = new Uint8Array(this.#buffer, fitted, height * width * colours).slice();
      return { data: pixels, shape: [1, height, width, colours] };
    });
  }

  #describe(): Description {
    const start = this.#core._tabconv_describe(this.#handle);
    const fields = INFO.map((name, i) => [name, this.#number(start + 4 * i)]);
    const info = Object.fromEntries(fields) as Record<(typeof INFO)[number], number>;
    const texts = (list: number, length: number) =>
      Array.from({ length: list ? length : 0 }, (_, i) => this.#core.UTF8ToString(this.#number(list + 4 * i)));
    const example = this.#zeros(ARRAY.bytes * info.inputs);
    this.#check(this.#core._tabconv_example(this.#handle, example));
    return {
      ...info,
      inputShapes: this.#shapes(example, info.inputs),
      outputNames: texts(info.outputNames, info.outputs),
      classes: texts(info.classNames, info.classes),
      anySize: Boolean(info.anySize),
      backend: this.#core.UTF8ToString(info.backend),
    };
  }

  #shapes(arrays: number, count: number): number[][] {
    return Array.from({ length: count }, (_, i) => {
      const array = arrays + ARRAY.bytes * i;
      return Array.from(new BigInt64Array(this.#buffer, array + ARRAY.shape, this.#number(array + ARRAY.rank)), Number);
    });
  }

  /** What the body borrows is freed after it. */
  #call<Result>(body: () => Result): Result {
    try {
      return body();
    } catch (error) {
      throw error instanceof RangeError ? outOfMemory(error) : error;
    } finally {
      for (const address of this.#borrowed.splice(0)) this.#core._free(address);
    }
  }

  #check(status: number): void {
    if (!status) return;
    const message = this.#core.UTF8ToString(this.#core._tabconv_error_message());
    throw new TabConvError(ERROR_CODES[status - 1], message.replace("memory_limit", "memoryLimit"));
  }

  #borrow(bytes: number): number {
    const address = bytes <= MOST_BYTES && this.#core._malloc(bytes || 1);
    if (!address) throw outOfMemory();
    this.#borrowed.push(address);
    return address;
  }

  #copy({ buffer, byteOffset, byteLength }: ArrayBufferView): number {
    const address = this.#borrow(byteLength);
    new Uint8Array(this.#buffer).set(new Uint8Array(buffer, byteOffset, byteLength), address);
    return address;
  }

  #zeros(bytes: number): number {
    return this.#copy(new Uint8Array(bytes));
  }

  #setData(array: number, address: number): void {
    this.#view.setUint32(array + ARRAY.data, address, true);
  }

  #number(address: number): number {
    return this.#view.getUint32(address, true);
  }

  /** Any allocation may replace it. */
  get #buffer(): ArrayBuffer {
    return this.#core.wasmMemory.buffer;
  }

  get #view(): DataView {
    return new DataView(this.#buffer);
  }
}
