/** The mouse, fingers and keys on the picture. */

/** @import { Navigation } from "./navigation.js" */

/** @type {Record<string, number[]>} How far each arrow key drags, right and down, in CSS pixels. */
export const ARROW_STEPS = { ArrowLeft: [-16, 0], ArrowRight: [16, 0], ArrowUp: [0, -16], ArrowDown: [0, 16] };

/** @type {Record<string, number>} */
const ZOOM_KEYS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const WHEEL_PIXELS_PER_DOUBLING = 400;
const PINCH_PIXELS_PER_DOUBLING = 80; // a touchpad sends a pinch as a wheel with the control key down
const PIXELS_PER_WHEEL_LINE = 32;

/**
 * One pointer drags. Two pan and zoom, as do the other mouse buttons and the wheel.
 * @param {HTMLElement} surface
 * @param {Navigation} navigation
 * @param {() => void} onMove
 */
export function listenForGestures(surface, navigation, onMove) {
  /** @type {Map<number, {x: number, y: number}>} */
  const pointers = new Map();
  /** @type {(event: MouseEvent) => {x: number, y: number}} */
  const positionOf = (event) => {
    const { left, top } = surface.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  };

  surface.addEventListener("pointerdown", (event) => {
    surface.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, positionOf(event));
  });
  surface.addEventListener("pointermove", (event) => {
    const from = pointers.get(event.pointerId);
    if (!from) return;
    const to = positionOf(event);
    const other = [...pointers.values()].find((pointer) => pointer !== from);
    pointers.set(event.pointerId, to);
    if (other) {
      const spanBefore = Math.max(Math.hypot(from.x - other.x, from.y - other.y), 1);
      const spanAfter = Math.max(Math.hypot(to.x - other.x, to.y - other.y), 1);
      navigation.pan((to.x - from.x) / 2, (to.y - from.y) / 2);
      navigation.zoom(spanAfter / spanBefore, (to.x + other.x) / 2, (to.y + other.y) / 2);
    } else if (event.buttons > 1 || event.shiftKey) navigation.pan(to.x - from.x, to.y - from.y);
    else navigation.drag(to.x - from.x, to.y - from.y);
    onMove();
  });
  surface.addEventListener("pointerup", (event) => pointers.delete(event.pointerId));
  surface.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  surface.addEventListener("contextmenu", (event) => event.preventDefault());

  /** @param {WheelEvent} event */
  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_PER_WHEEL_LINE);
    const doublings = -pixels / (event.ctrlKey ? PINCH_PIXELS_PER_DOUBLING : WHEEL_PIXELS_PER_DOUBLING);
    const { x, y } = positionOf(event);
    navigation.zoom(2 ** doublings, x, y);
    onMove();
  };
  // The wheel works over the handles and buttons that lie on the picture too.
  surface.parentElement?.addEventListener("wheel", onWheel, { passive: false });

  surface.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const step = ARROW_STEPS[event.key];
    const factor = ZOOM_KEYS[event.key];
    if (step) navigation.drag(step[0], step[1]);
    else if (factor) navigation.zoom(factor, surface.clientWidth / 2, surface.clientHeight / 2);
    else return;
    event.preventDefault();
    onMove();
  });
}
