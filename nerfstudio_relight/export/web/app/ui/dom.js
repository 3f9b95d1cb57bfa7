/** Finds and makes the page's elements. */

import { PageError } from "../errors.js";

/**
 * The element of index.html with this id.
 * @template {Element} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 * @returns {Kind}
 */
export function element(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`The page has no ${kind.name} called ${id}.`);
  return found;
}

/**
 * A new button. Its label is text, whatever it holds.
 * @param {string} label
 * @param {() => void} onClick
 */
export function button(label, onClick) {
  const made = Object.assign(document.createElement("button"), { type: "button", textContent: label });
  made.addEventListener("click", onClick);
  return made;
}

/**
 * Calls back with a slider's value whenever the visitor moves it.
 * @param {string} id
 * @param {(value: number) => void} onInput
 */
export function slider(id, onInput) {
  const input = element(id, HTMLInputElement);
  input.addEventListener("input", () => onInput(input.valueAsNumber));
  return input;
}

/**
 * Calls back with a checkbox's state whenever the visitor changes it.
 * @param {string} id
 * @param {(isOn: boolean) => void} onChange
 */
export function toggle(id, onChange) {
  const input = element(id, HTMLInputElement);
  input.addEventListener("change", () => onChange(input.checked));
  return input;
}

/** @type {(id: string, onClick: () => void) => void} */
export function onClick(id, onClick) {
  element(id, HTMLButtonElement).addEventListener("click", onClick);
}

/**
 * Saves a URL's content as a file.
 * @param {string} name
 * @param {string} url
 */
export function download(name, url) {
  Object.assign(document.createElement("a"), { download: name, href: url }).click();
}

/**
 * Puts a plain message in the place of the picture.
 * @param {unknown} error
 */
export function showFailure(error) {
  console.error(error);
  const unexpected = `This page could not be opened. It may be damaged or incomplete, so get it again. (${error})`;
  element("message", HTMLElement).textContent = error instanceof PageError ? error.message : unexpected;
  document.body.dataset.state = "failed";
}
