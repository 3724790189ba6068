// How an output is shown. The file does not say what it means, so a note says how its shape was read.
import type { Tensor } from "../c_api.js";
import { areProbabilities, likeliest } from "../predictions.js";
import type { Shown } from "./messages.js";

const ROWS = 5;

export function shown({ data, shape }: Tensor, classes: readonly string[]): Shown {
  const [, channels, height, width] = shape;
  if (data.length === channels && channels > 1) return asClasses(data, classes);
  if (shape.length === 4 && height * width > 1) {
    const isPicture = channels === 1 || (channels === 3 && classes.length !== 3);
    return isPicture ? asPicture(data, channels, height, width) : asClassMap(data, classes, height, width);
  }
  const values = Array.from(data.subarray(0, 8), (x) => x.toPrecision(4)).join(", ");
  return { rows: [], notes: [`The output has the shape [${shape.join(", ")}], and begins with ${values}.`] };
}

export function imageOf(height: number, width: number, valueAt: (pixel: number, colour: number) => number): ImageData {
  const image = new ImageData(width, height);
  for (let i = 0; i < image.data.length; i++) image.data[i] = i % 4 === 3 ? 255 : valueAt(i >> 2, i % 4);
  return image;
}

function asClasses(scores: Float32Array, classes: readonly string[]): Shown {
  return {
    rows: likeliest(scores, classes, ROWS).map(({ name, probability }) => ({ name, share: probability })),
    notes: [areProbabilities(scores) ? "The shares are the outputs." : "The shares are the softmax of the outputs."],
  };
}

function asPicture(values: Float32Array, colours: number, height: number, width: number): Shown {
  const range = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const [black, white] = range[0] > -0.25 && range[1] < 1.25 ? [0, 1] : range; // restored pictures overshoot a little
  const brightness = (x: number) => (255 * (x - black)) / (white - black);
  return {
    rows: [],
    output: imageOf(height, width, (pixel, colour) => brightness(values[(colour % colours) * height * width + pixel])),
    notes: [
      `The output is shown as a picture, with ${+black.toPrecision(3)} as black and ${+white.toPrecision(3)} as white.`,
    ],
  };
}

function asClassMap(scores: Float32Array, classes: readonly string[], height: number, width: number): Shown {
  const pixels = height * width;
  const winners = new Uint32Array(pixels);
  const shares = new Float32Array(scores.length / pixels);
  for (let channel = 1; channel < shares.length; channel++)
    for (let p = 0; p < pixels; p++)
      if (scores[channel * pixels + p] > scores[winners[p] * pixels + p]) winners[p] = channel;
  for (const winner of winners) shares[winner] += 1;
  // Hues a golden angle apart stay distinct for any number of classes.
  const colours = Array.from(shares, (_, i) =>
    [0, 1, 2].map((c) => Math.round(140 + 105 * Math.cos(2.4 * i + 2.094 * c))),
  );
  const largest = likeliest(shares, classes, 2 * ROWS).filter(({ score }) => score > 0);
  return {
    rows: largest.map(({ index, name, score }) => ({
      name,
      share: score / pixels,
      colour: `rgb(${colours[index].join()})`,
    })),
    output: imageOf(height, width, (pixel, colour) => colours[winners[pixel]][colour]),
    notes: [`Each pixel has the colour of the highest of its ${shares.length} outputs.`],
  };
}
