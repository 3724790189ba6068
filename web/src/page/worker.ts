// The network runs here, so that the page stays responsive.
import { messageOf } from "../errors.js";
import { Session } from "../session.js";
import { isRefusal, requirePictures, waysToFeed } from "./inputs.js";
import type { Loaded, Reply, Request, Result } from "./messages.js";
import { imageOf, shown } from "./outputs.js";

let session: Session | undefined;
let isFirstRun = true;
let queue = Promise.resolve();

const reply = (message: Reply) => postMessage(message);

onmessage = ({ data }: MessageEvent<Request>) => {
  queue = queue
    .then(async () => reply({ answer: await ("network" in data ? load(data.network) : run(data.picture)) }))
    .catch((error) => reply({ problem: messageOf(error) }));
};

/** If it fails, the last network stays. */
async function load(source: string | Blob): Promise<Loaded> {
  let bytes = 0;
  const next = await Session.load(source, {
    onProgress(progress) {
      bytes = progress.loaded;
      reply({ progress });
    },
  });
  try {
    requirePictures(next);
  } catch (error) {
    next.dispose();
    throw error;
  }
  session?.dispose();
  [session, isFirstRun] = [next, true];
  return { backend: next.backend, threads: next.threads, bytes };
}

async function run(source: Blob | ImageBitmap): Promise<Result> {
  if (!session) throw new Error("Open a .tabconv file first.");
  const picture = await createImageBitmap(source, { colorSpaceConversion: "none" }).catch(() => {
    throw new Error("This browser cannot read it as a picture. Try a JPEG or a PNG.");
  });
  try {
    return await resultFor(session, picture);
  } finally {
    picture.close();
    if ("close" in source) source.close();
  }
}

async function resultFor(session: Session, picture: ImageBitmap): Promise<Result> {
  let refusal: unknown;
  for await (const { pixels, input, notes } of waysToFeed(session, picture))
    try {
      const start = performance.now();
      const outputs = session.runAll([input]);
      const milliseconds = performance.now() - start;
      const [, height, width, colours] = pixels.shape;
      const first = shown(outputs[0], session.classes);
      if (outputs.length > 1) notes.push(`This is the first of ${outputs.length} outputs.`);
      if (isFirstRun) notes.push("The first picture takes longer than later ones.");
      isFirstRun = false;
      const seen = imageOf(height, width, (pixel, colour) => pixels.data[pixel * colours + (colour % colours)]);
      return { ...first, input: seen, milliseconds, notes: [...notes, ...first.notes] };
    } catch (error) {
      if (!isRefusal(error)) throw error;
      refusal = error;
    }
  throw refusal;
}
