// Zoom and pan by mouse, touch and keyboard; links from the tables; and the printed sheet.
const MOST_PIXELS_PER_METRE = 40;
const whole = [0, 0, ...plan.extent];
const pointers = new Map();
let frame = 0, settling = 0, dragged = 0, printing = false;
let snapshot = null; // the last drawing and its view, if it was too slow to repeat for every frame

function scaleFor([west, south, east, north]) {
  const margin = Math.min(view.width / 6, 90);
  return Math.min((view.width - margin) / Math.max(east - west, 60), (view.height - margin - 30) / Math.max(north - south, 60));
}

function redraw() {
  if (printing) return;
  const started = performance.now();
  draw();
  snapshot = null;
  if (performance.now() - started < 25) return;
  const image = Object.assign(document.createElement("canvas"), { width: canvas.width, height: canvas.height });
  image.getContext("2d").drawImage(canvas, 0, 0);
  snapshot = { image, corners: [toMetres([0, 0]), toMetres([view.width, view.height])] };
}

function moved() {
  view.x = clamp(view.x, 0, plan.extent[0]);
  view.y = clamp(view.y, 0, plan.extent[1]);
  card.hidden = true;
  canvas.classList.toggle("zoomed", view.scale > 1.01 * scaleFor(whole));
  cancelAnimationFrame(frame);
  clearTimeout(settling);
  if (!snapshot) return void (frame = requestAnimationFrame(redraw));
  const [[left, top], [right, bottom]] = snapshot.corners.map(toPixels);
  Object.assign(pen, { fillStyle: PAPER }).fillRect(0, 0, view.width, view.height);
  pen.drawImage(snapshot.image, left, top, right - left, bottom - top);
  settling = setTimeout(redraw, 150);
}

function show(box) {
  Object.assign(view, { x: (box[0] + box[2]) / 2, y: (box[1] + box[3]) / 2, scale: scaleFor(box) });
  snapshot = null;
  moved();
}

function pan(right, down) {
  view.x -= right / view.scale;
  view.y += down / view.scale;
  moved();
}

function zoom(factor, about = [view.width / 2, view.height / 2]) {
  const fixed = toMetres(about);
  view.scale = clamp(view.scale * factor, scaleFor(whole) / 2, MOST_PIXELS_PER_METRE);
  pan(about[0] - pixelX(fixed[0]), about[1] - pixelY(fixed[1]));
}

function fitCanvas() {
  if (printing || !canvas.clientWidth || (view.width === canvas.clientWidth && view.height === canvas.clientHeight)) return;
  Object.assign(view, { width: canvas.clientWidth, height: canvas.clientHeight });
  if (!canvas.classList.contains("zoomed")) show(whole);
  cancelAnimationFrame(frame);
  redraw();
}

const place = (event) => [event.offsetX, event.offsetY];
const listen = (type, handle) => canvas.addEventListener(type, handle, { passive: false });

listen("pointerdown", (event) => {
  if (event.button) return;
  canvas.setPointerCapture(event.pointerId);
  if (!pointers.size) dragged = 0;
  pointers.set(event.pointerId, place(event));
});
listen("pointermove", (event) => {
  const from = pointers.get(event.pointerId), to = place(event);
  if (!from) return showDetails(to, 7);
  pointers.set(event.pointerId, to);
  dragged += Math.hypot(to[0] - from[0], to[1] - from[1]);
  const other = [...pointers.values()].find((point) => point !== to);
  if (!other) return pan(to[0] - from[0], to[1] - from[1]);
  const spread = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
  zoom(spread(to) / spread(from), other);
});
for (const type of ["pointerup", "pointercancel"]) listen(type, (event) => pointers.delete(event.pointerId));
listen("pointerleave", (event) => (card.hidden ||= event.pointerType === "mouse"));
listen("click", (event) => dragged < 8 && showDetails(place(event), event.pointerType === "touch" ? 14 : 7));
listen("dblclick", (event) => zoom(2, place(event)));
listen("wheel", (event) => {
  // Until the reader chooses the map, the wheel scrolls the page past it.
  if (document.activeElement !== canvas && !event.ctrlKey) return;
  event.preventDefault();
  zoom(2 ** clamp(-event.deltaY / (event.deltaMode ? 8 : 200), -1, 1), place(event));
});
listen("keydown", (event) => {
  const step = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[event.key];
  const factor = { "+": 2, "=": 2, "-": 1 / 2 }[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey || !(step || factor)) return;
  event.preventDefault();
  if (step) pan(...step);
  else zoom(factor);
});
document.getElementById("zoom-in").addEventListener("click", () => zoom(2));
document.getElementById("zoom-out").addEventListener("click", () => zoom(1 / 2));
document.getElementById("zoom-all").addEventListener("click", () => show(whole));

document.addEventListener("click", (event) => {
  const { microgrid, at } = event.target.closest("a")?.dataset ?? {};
  if (at) show(square(at.split(" ").map((value, axis) => value - plan.origin[axis]), 100));
  if (microgrid === undefined) return;
  const areas = layers.microgrids;
  const boxes = areas.within(whole).filter((run) => areas.get("microgrid", run) === microgrid).map((run) => areas.box(run));
  if (boxes.length) show([Math.min, Math.min, Math.max, Math.max].map((outermost, side) => outermost(...boxes.map((box) => box[side]))));
});

// A sheet has its own shape, and needs more pixels than a screen.
addEventListener("beforeprint", () => {
  const screen = { ...view };
  printing = true;
  Object.assign(view, { width: 860, height: 860 });
  const sameGround = screen.scale * Math.min(view.width / screen.width, view.height / screen.height);
  view.scale = canvas.classList.contains("zoomed") ? sameGround : scaleFor(whole);
  draw(3);
  Object.assign(view, screen);
});
addEventListener("afterprint", () => {
  printing = false;
  redraw();
});

fitCanvas();
new ResizeObserver(fitCanvas).observe(canvas);
