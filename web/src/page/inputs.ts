// A picture as the network's input. Where the file leaves something open, a note says what was done.
import { type Input, sizeOf, type Tensor } from "../c_api.js";
import { TabConvError } from "../errors.js";
import { pixelsOf } from "../pictures.js";
import type { Session } from "../session.js";

const MOST_PIXELS = 1 << 20; // for a network that takes any size; a phone's photograph would take it minutes

export interface Fed {
  pixels: Tensor<Uint8Array>;
  input: Input;
  notes: string[];
}

export function requirePictures({ inputShapes: [shape, ...others] }: Session): void {
  if (others.length || shape.length !== 4 || ![1, 3, 4].includes(shape[1]))
    throw new Error(
      `The network takes no single picture, but [${[shape, ...others].join("] and [")}]. Run it from code.`,
    );
}

/** The ways to feed it, the best first. A network that takes other sizes may still refuse this one. */
export async function* waysToFeed(session: Session, picture: ImageBitmap): AsyncGenerator<Fed> {
  const [, colours, height, width] = session.inputShapes[0];
  const read = (x: ImageBitmap) => (session.takesPictures ? session.prepare(x) : pixelsOf(x, colours));
  const own = await read(picture);
  const fits = own.shape[1] === height && own.shape[2] === width;
  if (fits || (session.anySize && sizeOf(own.shape) <= MOST_PIXELS * colours)) yield fed(session, own, []);
  const scaled = await createImageBitmap(picture, { resizeHeight: height, resizeWidth: width, resizeQuality: "high" });
  const pixels = await read(scaled).finally(() => scaled.close());
  yield fed(session, pixels, [`The picture was scaled to the file's example, ${width}×${height}.`]);
}

export const isRefusal = (error: unknown): boolean =>
  error instanceof TabConvError && ["bad-argument", "out-of-memory"].includes(error.code);

function fed(session: Session, pixels: Tensor<Uint8Array>, notes: string[]): Fed {
  if (session.takesPictures) return { pixels, input: pixels, notes };
  const [, height, width, colours] = pixels.shape;
  const data = new Float32Array(pixels.data.length);
  pixels.data.forEach((value, i) => (data[(i % colours) * height * width + Math.floor(i / colours)] = value / 255));
  const note = "The file has no mean and std, so the network got values from 0 to 1.";
  return { pixels, input: { data, shape: [1, colours, height, width] }, notes: [...notes, note] };
}
