import { messageOf, outOfMemory, requireArgument, TabConvError } from "./errors.js";

/** A URL, a Blob or bytes. In Node a string may also be a path. */
export type Source = string | URL | Blob | ArrayBuffer | ArrayBufferView;

export interface Progress {
  /** Bytes so far. */
  loaded: number;
  /** Undefined until the end if the server does not say, or compresses the file. */
  total: number | undefined;
}

export interface DownloadOptions {
  /** Called as the file arrives. The last call has `loaded` equal to `total`. */
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

export async function bytesOf(source: Source, options: DownloadOptions = {}): Promise<Uint8Array> {
  const bytes = await read(source, options);
  options.signal?.throwIfAborted();
  options.onProgress?.({ loaded: bytes.length, total: bytes.length });
  return bytes;
}

async function read(source: Source, options: DownloadOptions): Promise<Uint8Array> {
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  if (source instanceof ArrayBuffer) return new Uint8Array(source);
  const isBlob = source instanceof Blob;
  requireArgument(isBlob || source instanceof URL || typeof source === "string", "Pass a URL, a Blob or bytes.");
  try {
    if (isBlob) return new Uint8Array(await source.arrayBuffer());
    // Unlike an import, this is nothing that a bundler would try to resolve.
    const files = globalThis.process?.getBuiltinModule?.("node:fs/promises");
    if (!files || /^(https?|blob|data):/i.test(String(source))) return await download(source, options);
    return await files.readFile(/^file:/i.test(String(source)) ? new URL(source) : source);
  } catch (cause) {
    options.signal?.throwIfAborted();
    if (cause instanceof RangeError) throw outOfMemory(cause);
    const name = isBlob ? "the file" : String(source);
    throw new TabConvError("unreadable", `Cannot read ${name} (${messageOf(cause)}). Check where it is.`, { cause });
  }
}

async function download(url: string | URL, { onProgress, signal }: DownloadOptions): Promise<Uint8Array> {
  const { ok, status, headers, body } = await fetch(url, { signal });
  if (!ok) throw new Error(`the server answered ${status}`);
  const total = headers.has("Content-Encoding") ? 0 : Number(headers.get("Content-Length"));
  let loaded = 0;
  const counter = new TransformStream<Uint8Array, Uint8Array>({
    transform(piece, stream) {
      loaded += piece.length;
      onProgress?.({ loaded, total: loaded <= total ? total : undefined }); // another origin may hide its encoding
      stream.enqueue(piece);
    },
  });
  return new Uint8Array(await new Response(body?.pipeThrough(counter)).arrayBuffer());
}
