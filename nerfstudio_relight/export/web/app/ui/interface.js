/** Connects the visitor's hands to the picture. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Display } from "../display.js" */
import { PageError } from "../errors.js";
import { lightingText } from "../lighting/file.js";
import { download, element, onClick, showFailure } from "./dom.js";
import { listenForGestures } from "./gestures.js";
import { LampHandles } from "./lamp_handles.js";
import { Orbit, PanAndZoom } from "./navigation.js";
import { Painter } from "./painter.js";
import { lampPanel, mapPanel, viewPanel } from "./panels.js";
import { Session } from "./session.js";

/**
 * @param {Display} display
 * @param {Contents} contents
 */
export function startInterface(display, contents) {
  const { manifest } = contents;
  const stage = element("stage", HTMLElement);
  const canvas = element("canvas", HTMLCanvasElement);
  const session = new Session(manifest);
  const navigation = manifest.isSingleView ? new PanAndZoom(manifest, stage) : new Orbit(manifest, stage);
  const painter = new Painter(display, navigation, session);
  const handles = new LampHandles(session, navigation, display.coverage, manifest);
  const refresh = () => {
    handles.update();
    painter.redraw();
  };

  lampPanel(session, navigation, manifest);
  mapPanel(session, contents);
  viewPanel(session, manifest);
  listenForGestures(canvas, navigation, refresh);
  session.watch(refresh);
  new ResizeObserver(refresh).observe(stage);
  canvas.addEventListener("webglcontextlost", () => {
    showFailure(new PageError("The browser took the graphics card away from this page. Reload it to go on."));
  });

  const hint = element("hint", HTMLElement);
  const firstStep = session.choices.lamps.length ? "Drag the lamp." : "Add a lamp.";
  hint.textContent = `${firstStep} ${manifest.isSingleView ? "Scroll or pinch to zoom." : "Drag the picture to orbit."}`;
  document.body.addEventListener("pointerup", () => hint.classList.add("read"), { once: true });

  onClick("reset", () => {
    navigation.reset();
    session.reset();
  });
  onClick("save-picture", () => {
    const png = display.toPng(painter.fullCamera(), session.look());
    png.then((url) => download(`${manifest.title}.png`, url), showFailure);
  });
  onClick("save-lighting", () => {
    download(
      "lighting.json",
      `data:application/json,${encodeURIComponent(lightingText(session.look().lights, manifest))}`,
    );
  });
  onClick("fullscreen", () =>
    document.fullscreenElement ? document.exitFullscreen() : document.body.requestFullscreen(),
  );
  element("fullscreen", HTMLButtonElement).hidden = !document.fullscreenEnabled;
}
