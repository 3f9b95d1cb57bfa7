// The flat viewer's page. It keeps the place and the lamp, and asks the server for the part of the scene in view.
// Until that arrives, the last picture is moved and scaled, so panning never waits.

const MAX_ZOOM = 64; // screen pixels for each of the scene's
const SQUARE_PIXEL_ZOOM = 3; // from here on, the scene's pixels show as squares
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const WHEEL_LINE_PIXELS = 30;
const KEY_ZOOM = 1.25;
const KEY_PAN = 80; // in screen pixels
const KEY_LIGHT_STEP = 0.04; // in radii of the disc
const MAX_LIGHT_RADIUS = Math.cos(Math.PI / 180); // a degree above the surface
const REST_MS = 150; // with no change for this long, the exact picture is fetched
const MOVING_FRAME_MS = 66; // while anything moves, pictures shrink until they take about this long
const MIN_DETAIL = 0.25;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const element = (id) => document.getElementById(id);
const clamp = (value, lowest, highest) => Math.min(Math.max(value, lowest), highest);
const canvas = element("picture");
const disc = element("disc");

const scene = await (await fetch("scene")).json();
const [sceneWidth, sceneHeight] = scene.size;

// The scene's pixel at the middle of the canvas, and the screen pixels for each of the scene's.
const place = { x: 0, y: 0, zoom: 1, isFitted: true };
// The lamp's unit direction as the camera sees it: x right, y up.
const light = { x: -0.5, y: 0.5 };
let shown = null; // the last picture, with the region that it shows

// ---- Fetching pictures

let changes = 0;
let isFetching = false;
let detail = 1; // the share of the screen's resolution that is drawn while anything moves
let restTimer;

/** The part of the scene on the canvas, in whole pixels of the scene. Zoomed in, it is drawn at the scene's size. */
function visibleRegion(share) {
  const halfWidth = canvas.width / 2 / place.zoom;
  const halfHeight = canvas.height / 2 / place.zoom;
  const left = clamp(Math.floor(place.x - halfWidth), 0, sceneWidth - 1);
  const top = clamp(Math.floor(place.y - halfHeight), 0, sceneHeight - 1);
  const right = clamp(Math.ceil(place.x + halfWidth), left + 1, sceneWidth);
  const bottom = clamp(Math.ceil(place.y + halfHeight), top + 1, sceneHeight);
  const zoom = Math.min(1, place.zoom * share);
  return { left, top, zoom, width: Math.ceil((right - left) * zoom), height: Math.ceil((bottom - top) * zoom) };
}

async function fetchPicture(lossless) {
  const region = visibleRegion(lossless ? 1 : detail);
  const query = new URLSearchParams({ ...region, light_x: light.x, light_y: light.y, lossless });
  for (const input of document.querySelectorAll("input:checked, input[type=range]")) {
    query.set(input.name, input.value);
  }
  const response = await fetch(`picture?${query}`);
  if (!response.ok) throw new Error(await response.text());
  const bitmap = await createImageBitmap(await response.blob());
  shown?.bitmap.close();
  shown = { bitmap, ...region };
  drawPicture();
}

/** Keeps one request on its way, always for the latest state. */
async function refresh(lossless) {
  if (isFetching) return;
  isFetching = true;
  const changesAtStart = changes;
  const start = performance.now();
  try {
    await fetchPicture(lossless);
    element("fault").hidden = true;
  } catch (error) {
    element("fault").textContent = `No picture (${error.message}). Is ns-relight view still running?`;
    element("fault").hidden = false;
    return;
  } finally {
    isFetching = false;
    element("waiting").hidden = true;
  }
  if (!lossless) {
    // The time goes with the area. The fourth root corrects half of that, which does not oscillate.
    detail = clamp(detail * (MOVING_FRAME_MS / (performance.now() - start)) ** 0.25, MIN_DETAIL, 1);
  }
  if (changes !== changesAtStart) refresh(false);
  else if (lossless) canvas.ariaBusy = "false";
  else restTimer = setTimeout(() => refresh(true), REST_MS);
}

function changed() {
  changes += 1;
  canvas.ariaBusy = "true";
  clearTimeout(restTimer);
  refresh(false);
}

// ---- Drawing

function drawPicture() {
  const context = canvas.getContext("2d", { alpha: false });
  context.fillRect(0, 0, canvas.width, canvas.height);
  if (!shown) return;
  const scale = place.zoom / shown.zoom;
  const left = Math.round(canvas.width / 2 + (shown.left - place.x) * place.zoom);
  const top = Math.round(canvas.height / 2 + (shown.top - place.y) * place.zoom);
  context.imageSmoothingEnabled = shown.zoom < 1 || place.zoom < SQUARE_PIXEL_ZOOM;
  context.drawImage(shown.bitmap, left, top, shown.width * scale, shown.height * scale);
}

function drawDisc() {
  const context = disc.getContext("2d");
  const radius = disc.width / 2;
  const dot = (x, y, size, colour) => {
    context.beginPath();
    context.arc(radius * (1 + x), radius * (1 - y), size, 0, 2 * Math.PI);
    context.fillStyle = colour;
    context.fill();
  };
  const [x, y] = [radius * (1 + light.x), radius * (1 - light.y)];
  const glow = context.createRadialGradient(x, y, 0, x, y, 1.6 * radius);
  glow.addColorStop(0, "#8a8f99");
  glow.addColorStop(1, "#2a2d33");
  context.fillStyle = glow;
  context.fillRect(0, 0, disc.width, disc.height);
  for (const [lampX, lampY, lampZ] of scene.lights) {
    if (lampZ > -0.1) dot(lampX, lampY, 3, "#fff6");
  }
  dot(light.x, light.y, 13, "#ffd369");

  const degrees = (radians) => Math.round((radians * 180) / Math.PI);
  const azimuth = (degrees(Math.atan2(light.y, light.x)) + 360) % 360;
  element("angles").textContent = `Azimuth ${azimuth}°, elevation ${degrees(Math.acos(Math.hypot(light.x, light.y)))}°`;
}

function describePlace(point = place) {
  const percent = Math.round(100 * place.zoom);
  const pixel = `${Math.floor(point.x)}, ${Math.floor(point.y)}`;
  element("place").textContent = `${percent}% · ${pixel} of ${sceneWidth} × ${sceneHeight}`;
}

// ---- Changing the place and the lamp

const fittingZoom = () => Math.min(canvas.width / sceneWidth, canvas.height / sceneHeight, MAX_ZOOM);

function moveTo(x, y, zoom, isFitted = false) {
  Object.assign(place, { x: clamp(x, 0, sceneWidth), y: clamp(y, 0, sceneHeight), zoom, isFitted });
  describePlace();
  drawPicture();
  changed();
}

const fit = () => moveTo(sceneWidth / 2, sceneHeight / 2, fittingZoom(), true);
const panBy = (dx, dy) => moveTo(place.x + dx / place.zoom, place.y + dy / place.zoom, place.zoom);

/** Zooms about a point of the scene, which stays where it is on the screen. */
function zoomTo(wanted, pivot = place) {
  const zoom = clamp(wanted, Math.min(1, fittingZoom() / 2), MAX_ZOOM);
  const kept = place.zoom / zoom;
  moveTo(pivot.x + (place.x - pivot.x) * kept, pivot.y + (place.y - pivot.y) * kept, zoom);
}

function setLight(x, y) {
  const shrink = Math.min(1, MAX_LIGHT_RADIUS / Math.hypot(x, y));
  Object.assign(light, { x: x * shrink, y: y * shrink });
  drawDisc();
  changed();
}

/** Puts the lamp under the pointer, taking the largest circle in `target` for the disc. */
function lightAt(event, target) {
  const box = target.getBoundingClientRect();
  const radius = Math.min(box.width, box.height) / 2;
  setLight((event.clientX - box.x - box.width / 2) / radius, (box.y + box.height / 2 - event.clientY) / radius);
}

/** An event's position in screen pixels from the middle of the canvas. */
function onCanvas(event) {
  const box = canvas.getBoundingClientRect();
  const density = canvas.width / box.width;
  return {
    x: (event.clientX - box.x) * density - canvas.width / 2,
    y: (event.clientY - box.y) * density - canvas.height / 2,
  };
}

const inScene = (point) => ({ x: place.x + point.x / place.zoom, y: place.y + point.y / place.zoom });

// ---- Input

const pressed = new Map(); // each pointer that is down on the canvas, and where it last was

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  pressed.set(event.pointerId, onCanvas(event));
};
canvas.onlostpointercapture = (event) => pressed.delete(event.pointerId);
canvas.onpointermove = (event) => {
  const now = onCanvas(event);
  const before = pressed.get(event.pointerId);
  if (!before) return describePlace(inScene(now));
  pressed.set(event.pointerId, now);
  const other = [...pressed.values()].find((point) => point !== now);
  if (other) {
    const gap = (point) => Math.max(1, Math.hypot(point.x - other.x, point.y - other.y));
    zoomTo((place.zoom * gap(now)) / gap(before), inScene(other));
  } else if (event.shiftKey) {
    lightAt(event, canvas);
  } else {
    panBy(before.x - now.x, before.y - now.y);
  }
};
canvas.onwheel = (event) => {
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode ? WHEEL_LINE_PIXELS : 1);
  zoomTo(place.zoom * Math.exp(-ZOOM_PER_WHEEL_PIXEL * pixels), inScene(onCanvas(event)));
};
canvas.ondblclick = (event) => zoomTo(2 * place.zoom, inScene(onCanvas(event)));
canvas.onkeydown = (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in ARROWS) panBy(...ARROWS[event.key].map((sign) => sign * KEY_PAN));
  else if (event.key === "+" || event.key === "=") zoomTo(place.zoom * KEY_ZOOM);
  else if (event.key === "-") zoomTo(place.zoom / KEY_ZOOM);
};

disc.onpointerdown = (event) => {
  disc.setPointerCapture(event.pointerId);
  lightAt(event, disc);
};
disc.onpointermove = (event) => {
  if (disc.hasPointerCapture(event.pointerId)) lightAt(event, disc);
};
disc.onkeydown = (event) => {
  if (!(event.key in ARROWS)) return;
  event.preventDefault();
  const [right, down] = ARROWS[event.key];
  setLight(light.x + right * KEY_LIGHT_STEP, light.y - down * KEY_LIGHT_STEP);
};

function showControlsOfMode() {
  const mode = document.querySelector("input[name=mode]:checked").value;
  const sliders = [...document.querySelectorAll("[data-modes]")];
  for (const slider of sliders) slider.hidden = !slider.dataset.modes.split(" ").includes(mode);
  const isMap = sliders.every((slider) => slider.hidden);
  element("lighting").classList.toggle("unused", isMap);
}

document.oninput = () => {
  showControlsOfMode();
  changed();
};
element("fit").onclick = fit;
element("actual").onclick = () => zoomTo(1);
element("save").onclick = () => {
  const link = document.createElement("a");
  link.href = canvas.toDataURL("image/png");
  link.download = "picture.png";
  link.click();
};

element("title").textContent = scene.title;
document.title = scene.title;
showControlsOfMode();
drawDisc();
new ResizeObserver(() => {
  canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
  if (place.isFitted) fit();
  else panBy(0, 0);
}).observe(canvas);
