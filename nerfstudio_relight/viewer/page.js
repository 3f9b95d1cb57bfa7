// Runs in viser's page, and adds what viser 0.2.7 lacks: the canvas's size in pixels, drags on the picture, a receipt
// for each frame, and a canvas that keeps the screen's resolution. pages.py is the other end.
(() => {
  if (window.relightViewer) {
    window.relightViewer.reconnected();
    return;
  }

  const CLICK_PIXELS = 4; // a pointer that has moved no further has clicked
  const DRAWS_AFTER_A_CHANGE = 2; // viser applies some messages one draw after it has read them
  const LAST_DRAW_MILLISECONDS = 250; // by when React has mounted whatever a message added

  const canvas = document.querySelector("canvas[data-engine]");
  const viewer = findViewerContext();
  const store = viewer.sceneRef.current.__r3f.root; // react-three-fiber's state
  const send = (message) => viewer.sendMessageRef.current(message);

  /** viser's state, which it provides to the React components above the canvas. */
  function findViewerContext() {
    let fiber = canvas[Object.keys(canvas).find((key) => key.startsWith("__reactFiber$"))];
    while (!fiber.memoizedProps?.value?.sendMessageRef) fiber = fiber.return;
    return fiber.memoizedProps.value;
  }

  // Drawing. viser draws all the time, and on a slow computer shrinks its canvas to keep that up, which blurs our
  // picture. Here the canvas keeps its size, and is drawn only when something has changed.

  const setPixelRatio = store.getState().setDpr;
  store.setState({ setDpr: () => {} });

  // Otherwise the canvas reaches its width beside the panel in many small steps, and each would be a new picture.
  viewer.canvas2dRef.current.parentElement.style.flexBasis = "0";

  let drawsLeft = 0;
  let lastDraw = null;
  let shownPicture = null;
  let shownDepth = null;
  let reportedSize = null;

  function wake() {
    drawsLeft = DRAWS_AFTER_A_CHANGE;
    clearTimeout(lastDraw);
    lastDraw = setTimeout(() => store.getState().invalidate(), LAST_DRAW_MILLISECONDS);
  }

  function drawIfChanged() {
    const state = store.getState();
    if (state.frameloop !== "demand") state.setFrameloop("demand");
    if (state.viewport.dpr !== window.devicePixelRatio) setPixelRatio(window.devicePixelRatio);
    if (viewer.messageQueueRef.current.length > 0) wake();

    const { colorMap, depthMap } = viewer.backgroundMaterialRef.current.uniforms;
    const hasNewImage = colorMap.value !== shownPicture || depthMap.value !== shownDepth;
    shownPicture = colorMap.value;
    shownDepth = depthMap.value;
    if (hasNewImage || drawsLeft > 0) state.invalidate();
    drawsLeft -= 1;
  }

  /** Under nerfstudio's title bar the canvas's box ends partway through a pixel, which would stretch the picture. */
  function fitBoxToPixels() {
    const width = canvas.width / window.devicePixelRatio;
    const height = canvas.height / window.devicePixelRatio;
    const excess = Math.hypot(parseFloat(canvas.style.width) - width, parseFloat(canvas.style.height) - height);
    if (excess < 0.01) return;
    canvas.style.width = `${width}px`;
    canvas.style.height = `${height}px`;
    store.getState().gl.setViewport(0, 0, width, height);
    wake();
  }

  function reportSize() {
    const size = `${canvas.width} ${canvas.height}`;
    if (size !== reportedSize) send({ type: "CanvasSizeMessage", width: canvas.width, height: canvas.height });
    reportedSize = size;
  }

  function onEachRefresh() {
    requestAnimationFrame(onEachRefresh);
    drawIfChanged();
    fitBoxToPixels();
    reportSize();
  }

  // Drags and clicks with the left button, which the camera's controls then never see.

  let dragCapture = "never";
  let stroke = null;
  let sequence = 0;

  function sendPointer(event, isClick) {
    const box = canvas.getBoundingClientRect();
    const fractions = ({ clientX, clientY }) => [(clientX - box.left) / box.width, (clientY - box.top) / box.height];
    sequence += 1;
    send({
      type: "PointerMessage",
      sequence,
      stroke: stroke.number,
      start: fractions(stroke.start),
      end: fractions(event),
      is_click: isClick,
    });
  }

  function onPointerDown(event) {
    const isOurs = dragCapture === "always" || (dragCapture === "shift" && event.shiftKey);
    if (event.target !== canvas || event.button !== 0 || !isOurs) return;
    event.stopPropagation();
    event.preventDefault(); // with Shift, it would select the panel's text
    stroke = { number: sequence, start: event, pointerId: event.pointerId, hasMoved: false };
  }

  function onPointerMove(event) {
    if (stroke?.pointerId !== event.pointerId) {
      if (event.target === canvas) wake(); // a gizmo lights up under the pointer
      return;
    }
    event.stopPropagation();
    const distance = Math.hypot(event.clientX - stroke.start.clientX, event.clientY - stroke.start.clientY);
    stroke.hasMoved ||= distance > CLICK_PIXELS;
    if (stroke.hasMoved) sendPointer(event, false);
  }

  function onPointerEnd(event) {
    wake(); // viser's own controls may have changed its scene
    if (stroke?.pointerId !== event.pointerId) return;
    if (event.type === "pointerup" && !stroke.hasMoved) sendPointer(event, true);
    stroke = null;
  }

  window.addEventListener("pointerdown", onPointerDown, true);
  window.addEventListener("pointermove", onPointerMove, true);
  window.addEventListener("pointerup", onPointerEnd, true);
  window.addEventListener("pointercancel", onPointerEnd, true);
  for (const type of ["control", "transitionstart", "update"]) {
    viewer.cameraControlRef.current.addEventListener(type, wake);
  }

  window.relightViewer = {
    /** Which drags come to us: "never", "shift" or "always". */
    captureDrags(when) {
      dragCapture = when;
      canvas.style.cursor = when === "always" ? "crosshair" : "";
    },
    /** Answers a frame. Assistive software and tests can tell from `aria-busy` that a sharper one will follow. */
    receive(frame, isDraft) {
      canvas.setAttribute("aria-busy", isDraft);
      send({ type: "FrameReceiptMessage", frame });
    },
    reconnected() {
      reportedSize = null;
    },
  };
  onEachRefresh();
})();
