import type { Result, Row } from "./messages.js";

export function element<Type extends Element>(selector: string, within: ParentNode = document): Type {
  const found = within.querySelector<Type>(selector);
  if (!found) throw new Error(`The page has no ${selector}.`);
  return found;
}

export function newCard(title: string): HTMLElement {
  const card = element<HTMLElement>(
    "article",
    document.importNode(element<HTMLTemplateElement>("#card").content, true),
  );
  element("h2", card).textContent = title;
  return card;
}

export function fill(card: HTMLElement, { input, output, rows, notes, milliseconds }: Result): void {
  draw(element(".input", card), input);
  draw(element(".output", card), output);
  element("ol", card).replaceChildren(...rows.map(itemOf));
  element(".notes", card).textContent = [`The network took ${milliseconds.toFixed(1)} ms.`, ...notes].join(" ");
}

function draw(canvas: HTMLCanvasElement, image: ImageData | undefined): void {
  canvas.hidden = !image;
  if (!image) return;
  [canvas.width, canvas.height] = [image.width, image.height];
  canvas.getContext("2d")?.putImageData(image, 0, 0);
}

function itemOf({ name, share, colour }: Row): HTMLElement {
  const [item, percent] = [document.createElement("li"), `${(100 * share).toFixed(1)}%`];
  for (const textContent of [name, percent])
    item.append(Object.assign(document.createElement("span"), { textContent }));
  item.style.setProperty("--share", percent);
  if (colour) item.style.setProperty("--colour", colour);
  return item;
}
