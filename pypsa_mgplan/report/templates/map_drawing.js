// Draws the view. A canvas, unlike SVG, stays quick with a hundred thousand buildings; symbols keep their size.
const [INK, QUIET, ALONE, PAPER] = ["#1c2530", "#5a6572", "#d11a22", "#fdfdfb"];
const canvas = document.querySelector(".map canvas");
const pen = canvas.getContext("2d");
const view = { x: 0, y: 0, scale: 1, width: 1, height: 1 }; // its centre, pixels per metre, and size in pixels
const shown = new Set(); // the layers that are large enough to see
let pins = []; // the symbols that stand beside their place: { name, run, box }
let taken = []; // boxes that a label must keep clear of

const pixelX = (x) => view.width / 2 + (x - view.x) * view.scale;
const pixelY = (y) => view.height / 2 - (y - view.y) * view.scale;
const toPixels = ([x, y]) => [pixelX(x), pixelY(y)];
const toMetres = ([x, y]) => [view.x + (x - view.width / 2) / view.scale, view.y - (y - view.height / 2) / view.scale];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const colourOf = (layer, run) => colours.get(layer.get("microgrid", run)) ?? QUIET;

function roundBelow(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [5, 2, 1].find((factor) => factor * decade <= value * 1.000001);
}

function paint(fill, stroke, width = 1) {
  if (fill) Object.assign(pen, { fillStyle: fill }).fill();
  if (stroke) Object.assign(pen, { strokeStyle: stroke, lineWidth: width }).stroke();
}

function trace({ xy, starts }, runs) {
  pen.beginPath();
  for (const run of runs) {
    pen.moveTo(pixelX(xy[starts[run]]), pixelY(xy[starts[run] + 1]));
    for (let k = starts[run] + 2; k < starts[run + 1]; k += 2) pen.lineTo(pixelX(xy[k]), pixelY(xy[k + 1]));
  }
}

function polygon([x, y], corners, size = 1) {
  pen.beginPath();
  for (const [dx, dy] of [...corners, corners[0]]) pen.lineTo(x + dx * size, y + dy * size);
}

function circle([x, y], radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

// Many short paths paint much faster than one long one.
function inBatches(layer, runs, draw) {
  for (let first = 0, last; first < runs.length; first = last) {
    last = Math.min(first + 100, runs.length);
    while (last < runs.length && layer.row(runs[last]) === layer.row(runs[last - 1])) last++;
    trace(layer, runs.slice(first, last));
    draw();
  }
}

function write(text, [x, y], { colour = INK, size = 11, bold = false, align = "center", angle = 0, halo = true } = {}) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(angle);
  Object.assign(pen, { font: font(size, bold), textAlign: align, textBaseline: "middle", fillStyle: colour, strokeStyle: "#fffd", lineWidth: 3 });
  if (halo) pen.strokeText(text, 0, 0);
  pen.fillText(text, 0, 0);
  pen.restore();
}

const font = (size, bold) => `${bold ? 700 : 400} ${size}px system-ui, sans-serif`;

// Writes at the first of the places where the text is in view and covers no other label.
function label(text, places, style = {}) {
  const { size = 11, bold, angle = 0 } = style;
  text = text.length > 40 ? `${text.slice(0, 39)}…` : text;
  pen.font = font(size, bold);
  const [long, tall] = [pen.measureText(text).width / 2 + 1, size / 2 + 1];
  const [cos, sin] = [Math.abs(Math.cos(angle)), Math.abs(Math.sin(angle))];
  const [dx, dy] = [long * cos + tall * sin, long * sin + tall * cos];
  for (const [x, y] of places(dx, dy)) {
    const box = [x - dx, y - dy, x + dx, y + dy];
    if (box[0] < 0 || box[1] < 0 || box[2] > view.width || box[3] > view.height) continue;
    if (taken.some((other) => box[0] < other[2] && box[2] > other[0] && box[1] < other[3] && box[3] > other[1])) continue;
    taken.push(box);
    return write(text, [x, y], style);
  }
}

const square = ([x, y], reach) => [x - reach, y - reach, x + reach, y + reach];
const aslant = ([x, y]) => (dx, dy) => [[1, 1], [1, -1], [-1, 1], [-1, -1]].map(([right, down]) => [x + right * (dx + 4), y + down * (dy + 4.5)]);
const beside = ([left, top, right, bottom]) => (dx, dy) => {
  const [x, y] = [(left + right) / 2, (top + bottom) / 2];
  return [[right + dx + 1, y], [left - dx - 1, y], [x, top - dy - 1], [x, bottom + dy + 1]];
};

function hatching() {
  const tile = Object.assign(document.createElement("canvas"), { width: 8, height: 8 }).getContext("2d");
  tile.fillStyle = "#8b939c";
  for (let k = 0; k < 8; k++) tile.fillRect(k, 7 - k, 1, 1);
  return pen.createPattern(tile.canvas, "repeat");
}

function drawGround(seen) {
  const { excluded, microgrids, roads, buildings } = layers;
  trace(excluded, seen.excluded);
  paint(hatching(), "#8b939c");
  inBatches(roads, seen.roads, () => paint(null, "#ddd3bd", clamp(5 * view.scale, 1.2, 40)));
  for (const runs of grouped(seen.microgrids, (run) => microgrids.row(run)).values()) {
    const colour = colourOf(microgrids, runs[0]);
    trace(microgrids, runs);
    paint(colour + (view.scale > 1.5 ? "10" : "22"), `${colour}88`);
  }
  inBatches(buildings, seen.buildings, () => paint("#d5d2cc", view.scale > 0.8 && "#9b968d", 0.7));
}

function drawLines(layer, runs, weight) {
  const key = (run) => `${layer.get("pen", run)} ${layer.get("parallel", run) > 1} ${colourOf(layer, run)}`;
  for (const alike of grouped(runs, key).values()) {
    const { width, dashed } = plan.pens[layer.get("pen", alike[0])];
    const thickness = Math.max(width * weight, 0.6), doubled = layer.get("parallel", alike[0]) > 1;
    pen.lineCap = dashed || doubled ? "butt" : "round";
    pen.setLineDash(dashed ? [7, 4] : []);
    inBatches(layer, alike, () => {
      paint(null, colourOf(layer, alike[0]), thickness + 2 * weight * doubled);
      if (doubled) paint(null, "#fff", 1.2 * weight);
    });
  }
  pen.setLineDash([]);
}

function drawPoints(seen) {
  const { loads, poles, alone, sites } = layers;
  const room = (runs) => Math.sqrt((view.width * view.height) / runs.length); // pixels between them, if spread evenly
  const radius = clamp(Math.max(1.2 * view.scale, room(seen.loads) / (plan.layers.poles ? 40 : 20)), 1, 3);
  for (const run of seen.loads) {
    circle(toPixels(loads.vertex(run)), radius);
    paint(colourOf(loads, run));
  }
  for (const run of seen.poles) {
    circle(toPixels(poles.vertex(run)), clamp(2.2 * view.scale, 1.4, 3.6));
    paint("#fff", INK, clamp(view.scale, 0.7, 1.3));
  }
  for (const run of seen.sites) {
    polygon(toPixels(sites.vertex(run)), [[0, -1], [1, 0], [0, 1], [-1, 0]], clamp(room(seen.sites) / 14, 2, 6));
    paint("#fff", QUIET, 1.3);
  }
  const size = clamp(room(seen.alone) / 10, 2, 7);
  for (const run of seen.alone) {
    polygon(toPixels(alone.vertex(run)), [[0, -1], [0.9, 0.6], [-0.9, 0.6]], size);
    paint(ALONE, size > 3 && "#fff");
  }
}

// A plant's symbols stand above its place and a transformer's below, so that neither hides the other or the lines.
function drawEquipment(seen) {
  const { sources, transformers } = layers;
  const plants = [...grouped(seen.sources, (run) => `${sources.vertex(run)}`).values()];
  const size = Math.min(Math.sqrt((view.width * view.height) / (seen.sources.length + seen.transformers.length)) / 110, 1);
  const stake = (name, run, offset, halfWidth) => {
    const [x, y] = toPixels(layers[name].vertex(run)), middle = y + offset * size;
    if (size < 0.45) {
      polygon([x, y], [[-1, -1], [1, -1], [1, 1], [-1, 1]], 2);
      paint(name === "sources" ? INK : "#fff", name === "sources" ? "#fff" : INK, 0.7);
      pins.push({ name, run, box: square([x, y], 3) });
      return null;
    }
    polygon([x, y], [[0, 0], [0, middle - y]]);
    paint(null, INK, 1.2);
    polygon([x, y], [[-3, -3], [3, -3], [3, 3], [-3, 3]], size);
    paint(INK, "#fff");
    const box = [x - halfWidth * size, middle - 11 * size, x + halfWidth * size, middle + 11 * size];
    pins.push({ name, run, box });
    taken.push(box, square([x, y], 3));
    return [x, middle];
  };
  for (const run of seen.transformers) {
    const at = stake("transformers", run, 16, 11);
    for (const fill of at ? ["#fff", null] : []) {
      for (const side of [-4, 4]) {
        circle([at[0] + side * size, at[1]], 6.5 * size);
        paint(fill, INK, 1.3);
      }
    }
  }
  for (const runs of plants) {
    const at = stake("sources", runs[0], -19, 10.5 * runs.length);
    for (const [slot, run] of at ? runs.entries() : []) {
      const { colour, symbol } = styles.get(sources.get("technology", run));
      const centre = [at[0] + 21 * size * (slot - (runs.length - 1) / 2), at[1]];
      circle(centre, 10.5 * size);
      paint(colour, "#fff");
      write(symbol, centre, { colour: "#fff", size: 10.5 * size, bold: true, halo: false });
    }
  }
}

// The colour already tells the microgrid, so "MG1 pole 7" is labelled "P7".
function shortName(layer, run) {
  const name = `${layer.get("name", run)}`, prefix = `${layer.get("microgrid", run)} `;
  return name.startsWith(prefix) ? name.slice(prefix.length).replace(/^pole /, "P") : name;
}

function drawLabels(seen) {
  const { microgrids, sources, transformers, lines, services } = layers;
  for (const runs of grouped(seen.microgrids, (run) => microgrids.row(run)).values()) {
    const [west, south, east, north] = runs.map((run) => microgrids.box(run)).sort((a, b) => b[2] - b[0] - a[2] + a[0])[0];
    const name = microgrids.get("microgrid", runs[0]);
    if (seen.microgrids.length > 60 && Math.min(east - west, north - south) * view.scale < 50) continue;
    const pin = pins.find((pin) => pin.name === "sources" && sources.get("microgrid", pin.run) === name);
    const around = beside(pin?.box ?? square(toPixels([(west + east) / 2, (south + north) / 2]), 0));
    const places = (dx, dy) => [2, 0, 1, 3].map((side) => around(dx, dy)[side]);
    label(name, places, { colour: colourOf(microgrids, runs[0]), size: view.width < 600 ? 12 : 14, bold: true });
  }
  const area = view.width * view.height;
  for (const { name, run, box } of pins.length < area / 15_000 ? pins : []) {
    const single = box[2] - box[0] < 23; // the ratings of a plant with several technologies are in its details
    if (name === "transformers") label(`${format(transformers.get("kva", run))} kVA`, beside(box));
    else label(`${shortName(sources, run)}${single ? `, ${format(sources.get("kw", run))} kW` : ""}`, beside(box));
  }
  const names = (name, style, most) => {
    if (seen[name].length > most || !layers[name].table.name) return;
    const points = seen[name].map((run) => toPixels(layers[name].vertex(run)));
    taken.push(...points.map((point) => square(point, 4)));
    seen[name].forEach((run, k) => label(shortName(layers[name], run), aslant(points[k]), { size: 10, ...style }));
  };
  const lengths = (layer, runs) => {
    for (const run of runs.length < 600 ? runs : []) {
      if (layer.length(run) * view.scale < 55) continue;
      const [[x0, y0], [x1, y1]] = [0, 1].map((end) => toPixels(layer.vertex(run, end)));
      const angle = Math.atan((y1 - y0) / (x1 - x0)), parallel = layer.get("parallel", run);
      const places = () => [9, -9].map((off) => [(x0 + x1) / 2 + off * Math.sin(angle), (y0 + y1) / 2 - off * Math.cos(angle)]);
      label(`${parallel > 1 ? `${parallel} × ` : ""}${format(layer.length(run))} m`, places, { colour: colourOf(layer, run), size: 10, angle });
    }
  };
  names("alone", { colour: ALONE }, area / 25_000);
  if (view.scale > 0.9) names("poles", {}, 400);
  if (view.scale > 1.2) lengths(lines, seen.lines);
  if (view.scale > 0.6) names("sites", { colour: QUIET }, 40);
  if (view.scale > 4) lengths(services, seen.services);
  if (view.scale > 4) names("loads", { colour: QUIET }, 300);
}

// The lines of the coordinate grid in view: their eastings and northings, with where they fall.
function gridLines([west, south, east, north]) {
  const step = roundBelow(220 / view.scale);
  return [[west, east, pixelX], [south, north, pixelY]].map(([low, high, toPixel], axis) => {
    const origin = plan.origin[axis], found = [];
    for (let k = Math.ceil((low + origin) / step); k * step < high + origin; k++) found.push([k * step, toPixel(k * step - origin)]);
    return found;
  });
}

function drawMargins([eastings, northings]) {
  const { width, height } = view, style = { colour: QUIET, size: 10 };
  for (const [value, x] of eastings) if (x > 45 && x < width - 30) write(`${format(value)} E`, [x, 9], style);
  for (const [value, y] of northings) if (y > 50 && y < height - 75) write(`${format(value)} N`, [9, y], { ...style, angle: -Math.PI / 2 });

  const metres = roundBelow(Math.min(width / 3, 200) / view.scale), length = metres * view.scale;
  polygon([0, height], [[0, 0], [0, -36], [length + 46, -36], [length + 46, 0]]);
  paint("#fffd");
  for (let part = 0; part < 4; part++) {
    pen.beginPath();
    pen.rect(18 + (part * length) / 4, height - 15, length / 4, 5);
    paint(part % 2 ? "#fff" : INK, INK);
  }
  write("0", [18, height - 24]);
  write(metres < 1000 ? `${format(metres)} m` : `${format(metres / 1000)} km`, [18 + length, height - 24]);

  for (const side of [-1, 1]) {
    polygon([width - 24, height - 14], [[0, -28], [8 * side, 0], [0, -6]]);
    paint(side < 0 ? INK : "#fff", INK);
  }
  write("N", [width - 24, height - 52], { size: 13, bold: true });
}

function draw(density = devicePixelRatio) {
  const { width, height, scale } = view;
  [canvas.width, canvas.height] = [Math.round(width * density), Math.round(height * density)];
  pen.scale(density, density);
  Object.assign(pen, { lineJoin: "round", lineCap: "round", fillStyle: PAPER }).fillRect(0, 0, width, height);

  const box = [...toMetres([-20, height + 20]), ...toMetres([width + 20, -20])], seen = {};
  // From afar, fine detail would only be a blot: each layer has a scale below which it is drawn only if sparse.
  const finest = { buildings: 0.15, services: 0.25, loads: 0.15, poles: 0.6 };
  shown.clear();
  for (const [name, layer] of Object.entries(layers)) {
    seen[name] = layer.within(box);
    if (scale < finest[name] && seen[name].length > (name === "poles" ? 100 : 5_000)) seen[name] = [];
    else shown.add(name);
  }
  pins = [];
  taken = [[0, 0, width, 16], [0, 0, 16, height], [0, height - 36, 220, height], [width - 40, height - 60, width, height]];

  const grid = gridLines(box);
  pen.beginPath();
  for (const [, x] of grid[0]) pen.rect(x, -1, 0, height + 2);
  for (const [, y] of grid[1]) pen.rect(-1, y, width + 2, 0);
  paint(null, "#e4e8ec");
  drawGround(seen);
  const weight = clamp(1.2 * Math.sqrt(scale), 0.3, 1);
  drawLines(layers.services, seen.services, Math.max(weight, Math.min(scale / 2, 1.6)));
  drawLines(layers.lines, seen.lines, weight);
  drawPoints(seen);
  drawEquipment(seen);
  drawLabels(seen);
  drawMargins(grid);
}
