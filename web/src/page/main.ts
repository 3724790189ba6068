import { messageOf } from "../errors.js";
import { element, fill, newCard } from "./card.js";
import type { Loaded, Reply, Request, Result } from "./messages.js";

const SERVED_NETWORK = "model.tabconv";
const MOST_CARDS = 48;

const [status, problem, results] = ["#status", "#problem", "#results"].map((id) => element<HTMLElement>(id));
const [choose, camera, open] = ["#choose", "#camera", "#open"].map((id) => element<HTMLButtonElement>(id));
const [pictures, network] = ["#pictures", "#network"].map((id) => element<HTMLInputElement>(id));
const progress = element<HTMLProgressElement>("#progress");

const worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
const waiting: { resolve(answer: Loaded | Result): void; reject(error: Error): void }[] = [];
let stream: MediaStream | undefined;
let description = "No network is open yet.";

worker.onmessage = ({ data }: MessageEvent<Reply>) => {
  if ("progress" in data) progress.value = data.progress.loaded / (data.progress.total ?? Infinity) || 0;
  else if ("answer" in data) waiting.shift()?.resolve(data.answer);
  else waiting.shift()?.reject(new Error(data.problem));
};
worker.onerror = () => report("The page's worker failed. Reload the page, or use a newer browser.");

function ask<Answer extends Loaded | Result>(request: Request): Promise<Answer> {
  worker.postMessage(request);
  return new Promise((resolve, reject) => waiting.push({ resolve: (answer) => resolve(answer as Answer), reject }));
}

function report(message: string): void {
  problem.append(`${message}\n`);
}

async function load(source: string | Blob, name: string): Promise<void> {
  [status.textContent, progress.hidden, progress.value] = [`Loading ${name}…`, false, 0];
  try {
    const { backend, threads, bytes } = await ask<Loaded>({ network: source });
    const simd = backend === "wasm" ? "plain SIMD" : "relaxed SIMD";
    const size = bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
    description = `${name} (${size}) runs in WebAssembly with ${simd}, on ${threads > 1 ? `${threads} threads` : "one thread"}.`;
    choose.disabled = camera.disabled = false;
    results.replaceChildren();
  } catch (error) {
    if (!messageOf(error).includes(`${SERVED_NETWORK} (the server answered 404)`))
      report(`${name}: ${messageOf(error)}`);
  }
  [status.textContent, progress.hidden] = [description, true];
}

async function take(files: File[]): Promise<void> {
  problem.replaceChildren();
  const isNetwork = (file: File) => /\.tabconv$/i.test(file.name);
  for (const file of files.filter(isNetwork)) await load(file, file.name);
  for (const file of files.filter((x) => !isNetwork(x)))
    try {
      const card = newCard(file.name);
      fill(card, await ask<Result>({ picture: file }));
      results.prepend(card);
      results.children[MOST_CARDS]?.remove();
      status.textContent = `${description} The result for ${file.name} is ready.`;
    } catch (error) {
      report(`${file.name}: ${messageOf(error)}`);
    }
}

async function watch(): Promise<void> {
  if (!isSecureContext) throw new Error("Browsers allow it only on localhost or over HTTPS.");
  const own = await navigator.mediaDevices.getUserMedia({ video: { facingMode: "environment" } });
  stopCamera(); // of an earlier click
  [stream, camera.textContent] = [own, "Stop the camera"];
  const video = Object.assign(document.createElement("video"), { srcObject: own, muted: true, playsInline: true });
  const card = newCard("Camera");
  await video.play();
  while (own.active) {
    fill(card, await ask<Result>({ picture: await createImageBitmap(video) }));
    if (results.firstChild !== card) results.prepend(card);
    await new Promise(requestAnimationFrame); // a hidden tab pauses here
  }
  if (stream === own) stopCamera();
}

function stopCamera(): void {
  stream?.getTracks().forEach((track) => track.stop());
  [stream, camera.textContent] = [undefined, "Use the camera"];
}

function chosen(input: HTMLInputElement): File[] {
  const files = [...(input.files ?? [])];
  input.value = ""; // so that the same file can be chosen again
  problem.replaceChildren();
  return files;
}

choose.onclick = () => pictures.click();
open.onclick = () => network.click();
pictures.onchange = () => take(chosen(pictures));
network.onchange = () => chosen(network).forEach((file) => void load(file, file.name));
camera.onclick = () => {
  problem.replaceChildren();
  if (stream) return stopCamera();
  watch().catch((error) => {
    stopCamera();
    report(`The camera cannot be used: ${messageOf(error)}`);
  });
};
document.onpaste = (event) => take([...(event.clipboardData?.files ?? [])]);
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondragover = (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
};
document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  void take([...(event.dataTransfer?.files ?? [])]);
};

void load(new URL(SERVED_NETWORK, location.href).href, SERVED_NETWORK);
