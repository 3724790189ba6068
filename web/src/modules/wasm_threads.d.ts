import type { StartCore } from "../emscripten.js";

declare const start: StartCore;
export default start;
