/** A fault whose message is meant for the visitor, or for the caller of `window.relight.render`. */
export class PageError extends Error {
  /** @override */
  name = "PageError";
}
