export { type ErrorCode, TabConvError } from "./errors.js";
export type { Progress, Source } from "./download.js";
export type { Picture } from "./pictures.js";
export { type Backend, type LoadOptions, type Prediction, Session, type Tensor } from "./session.js";
