import type { Tensor } from "./c_api.js";
import { messageOf, requireArgument, TabConvError } from "./errors.js";

/** Four bytes for each pixel, red first, as in an `ImageData`. */
export interface Rgba {
  data: Uint8ClampedArray | Uint8Array;
  width: number;
  height: number;
}

/** An image, a canvas, a video's present frame, a picture's file, or pixels. Node takes only the last. */
export type Picture = ImageBitmapSource | Rgba;

const MAX_PIXELS = 100_000_000;

/** Upright and on white, as the command line reads it: [1, height, width, colours]. */
export async function pixelsOf(picture: Picture, colours: number): Promise<Tensor<Uint8Array>> {
  const isPixels = typeof picture === "object" && picture && "data" in picture;
  const { data: rgba, width, height } = isPixels ? picture : await decoded(picture);
  requireArgument(
    rgba?.BYTES_PER_ELEMENT === 1 && [width, height].every(Number.isInteger) && rgba.length === 4 * width * height,
    "A picture's data must have four bytes for each of its width × height pixels: red, green, blue and alpha.",
  );
  const data = new Uint8Array(width * height * colours);
  const onWhite = (value: number, alpha: number) =>
    alpha === 255 ? value : Math.round(255 - ((255 - value) * alpha) / 255);
  for (let from = 0, to = 0; from < rgba.length; from += 4, to += colours) {
    const alpha = colours === 4 ? 255 : rgba[from + 3];
    if (colours === 1) {
      const grey = 19595 * rgba[from] + 38470 * rgba[from + 1] + 7471 * rgba[from + 2]; // ITU-R 601, in 16 bits
      data[to] = onWhite((grey + 0x8000) >> 16, alpha);
    } else for (let colour = 0; colour < colours; colour++) data[to + colour] = onWhite(rgba[from + colour], alpha);
  }
  return { data, shape: [1, height, width, colours] };
}

async function decoded(source: ImageBitmapSource): Promise<ImageData> {
  if (!("createImageBitmap" in globalThis))
    throw new TabConvError("unsupported", "Node cannot decode pictures. Pass { data, width, height } with RGBA bytes.");
  let bitmap: ImageBitmap;
  try {
    if ("decode" in source) await source.decode(); // an image that is still loading
    bitmap = await createImageBitmap(source, { colorSpaceConversion: "none" });
  } catch (cause) {
    throw new TabConvError("unreadable", `This cannot be read as a picture (${messageOf(cause)}).`, { cause });
  }
  try {
    const { width, height } = bitmap;
    requireArgument(width * height <= MAX_PIXELS, "The picture has more than 100 million pixels. Scale it down.");
    const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
    if (!context) throw new TabConvError("out-of-memory", "The picture is too large for this browser. Scale it down.");
    context.drawImage(bitmap, 0, 0);
    return context.getImageData(0, 0, width, height);
  } finally {
    bitmap.close();
  }
}
