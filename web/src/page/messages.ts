// What the page and its worker say to each other. Each request has one answer, in order; progress comes between.
import type { Progress } from "../download.js";

export type Request = { network: string | Blob } | { picture: Blob | ImageBitmap };

export interface Loaded {
  backend: string;
  threads: number;
  bytes: number;
}

export interface Row {
  name: string;
  share: number;
  colour?: string;
}

export interface Shown {
  rows: Row[];
  output?: ImageData;
  notes: string[];
}

export interface Result extends Shown {
  input: ImageData;
  milliseconds: number;
}

export type Reply = { progress: Progress } | { answer: Loaded | Result } | { problem: string };
