// The timing of benchmarks/web.py, the same in Node and in a browser. Contenders take turns, on one thread.
const [TURNS, TURN_MILLISECONDS, WARMING_CALLS, TRIAL_TURNS] = [9, 300, 4, 2];

export async function timed({ Session, ort, read, ours, float32, int8, shape }) {
  const pixels = new Float32Array(new Uint8Array(await read("images.bin")).buffer);
  const size = shape.reduce((a, b) => a * b);
  const images = Array.from({ length: pixels.length / size }, (_, i) => pixels.slice(i * size, (i + 1) * size));
  ort.env.wasm.numThreads = 1;

  async function peer(file) {
    const session = await ort.InferenceSession.create(await read(file), { logSeverityLevel: 3 });
    return async (x) => Object.values(await session.run({ x: new ort.Tensor(x, shape) }))[0].data;
  }

  async function medians(contenders, turns) {
    const times = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
    // The first calls run on the engine's quick and poor compiler.
    for (const run of Object.values(contenders)) for (const x of images.slice(0, WARMING_CALLS)) await run(x);
    for (let turn = 0; turn < turns; turn++)
      for (const [name, run] of Object.entries(contenders)) {
        await run(images.at(-1));
        for (const end = performance.now() + TURN_MILLISECONDS; performance.now() < end; ) {
          const start = performance.now();
          await run(images[times[name].length % images.length]);
          times[name].push(performance.now() - start);
        }
      }
    const median = (values) => +values.sort((a, b) => a - b)[values.length >> 1].toFixed(2);
    return Object.fromEntries(Object.entries(times).map(([name, values]) => [name, median(values)]));
  }

  const [settings, contenders, outputs] = [{}, {}, {}];
  for (const [name, file] of Object.entries(int8)) settings[name] = await peer(file);
  const trial = await medians(settings, TRIAL_TURNS);
  const [[setting]] = Object.entries(trial).sort((a, b) => a[1] - b[1]);
  for (const [name, file] of Object.entries(ours))
    for (const backend of ["wasm_relaxed", "wasm"]) {
      const session = await Session.load(await read(file), { backend, threads: 1 });
      contenders[`${name}, ${backend}`] = (x) => session.run(x, shape).data;
      outputs[`${name}, ${backend}`] = images.map((x) => [...session.run(x, shape).data]);
    }
  const all = { ...contenders, "onnxruntime-web int8": settings[setting], "onnxruntime-web float32": await peer(float32) };
  return { milliseconds: await medians(all, TURNS), setting, settings: trial, outputs };
}
