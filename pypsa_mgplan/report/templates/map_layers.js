// Unpacks the layers. Coordinates are metres east and north of `plan.origin`.
const plan = JSON.parse(document.getElementById("map-data").textContent);
const colours = new Map(plan.colours);
const styles = new Map(plan.styles);

const expand = (packed) => packed.flatMap((entry) => (Array.isArray(entry) ? Array(entry[1]).fill(entry[0]) : entry));

function unpackColumn({ values, digits, codes, labels }) {
  if (codes) return expand(codes).map((code) => labels[code] ?? null);
  return digits ? values.map((value) => (value === null ? null : value / 10 ** digits)) : values;
}

// A layer is a list of runs of vertices (points, lines or rings), each of which belongs to a row of its table.
class Layer {
  constructor({ steps = [], sizes = [], owners, columns, details } = {}) {
    const counts = expand(sizes);
    this.owners = owners;
    this.table = Object.fromEntries(Object.entries({ ...columns, ...details }).map(([key, packed]) => [key, unpackColumn(packed)]));
    this.xy = new Float64Array(steps.length);
    const at = [0, 0];
    steps.forEach((step, k) => (this.xy[k] = (at[k % 2] += step) / plan.stepsPerMetre));
    this.starts = new Uint32Array(counts.length + 1);
    this.boxes = new Float64Array(4 * counts.length);
    counts.forEach((count, run) => {
      this.starts[run + 1] = this.starts[run] + 2 * count;
      const box = [Infinity, Infinity, -Infinity, -Infinity];
      for (let k = this.starts[run]; k < this.starts[run + 1]; k++) {
        box[k % 2] = Math.min(box[k % 2], this.xy[k]);
        box[2 + (k % 2)] = Math.max(box[2 + (k % 2)], this.xy[k]);
      }
      this.boxes.set(box, 4 * run);
    });
  }

  row(run) {
    return this.owners ? this.owners[run] : run;
  }

  get(key, run) {
    return this.table[key]?.[this.row(run)] ?? null;
  }

  vertex(run, number = 0) {
    const k = this.starts[run] + 2 * number;
    return [this.xy[k], this.xy[k + 1]];
  }

  box(run) {
    return this.boxes.subarray(4 * run, 4 * run + 4);
  }

  within([west, south, east, north]) {
    const { boxes } = this, runs = [];
    for (let k = 0; k < boxes.length; k += 4) {
      if (boxes[k] <= east && boxes[k + 2] >= west && boxes[k + 1] <= north && boxes[k + 3] >= south) runs.push(k / 4);
    }
    return runs;
  }

  // From a point to a run of one or two vertices.
  distance(run, [x, y]) {
    const [x0, y0] = this.vertex(run), end = this.starts[run + 1];
    const dx = this.xy[end - 2] - x0, dy = this.xy[end - 1] - y0;
    const share = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
    return Math.hypot(x - x0 - share * dx, y - y0 - share * dy);
  }

  length(run) {
    const [[x0, y0], [x1, y1]] = [this.vertex(run), this.vertex(run, 1)];
    return Math.hypot(x1 - x0, y1 - y0);
  }

  // A ring of the polygon that holds the point, if any does.
  around([x, y]) {
    const inside = new Map(), { xy } = this;
    for (const run of this.within([x, y, x, y])) {
      for (let k = this.starts[run]; k < this.starts[run + 1] - 2; k += 2) {
        const crosses = xy[k + 1] > y !== xy[k + 3] > y && x < xy[k] + ((xy[k + 2] - xy[k]) * (y - xy[k + 1])) / (xy[k + 3] - xy[k + 1]);
        if (crosses && !inside.delete(this.row(run))) inside.set(this.row(run), run);
      }
    }
    return inside.values().next().value;
  }
}

const layers = Object.fromEntries(
  ["excluded", "microgrids", "roads", "buildings", "services", "lines", "loads", "poles", "alone", "sites", "transformers", "sources"]
    .map((name) => [name, new Layer(plan.layers[name])]),
);

function grouped(runs, keyOf) {
  const groups = new Map();
  for (const run of runs) {
    const key = keyOf(run);
    if (groups.has(key)) groups.get(key).push(run);
    else groups.set(key, [run]);
  }
  return groups;
}

const format = (value, digits = 1) => value.toLocaleString("en", { maximumFractionDigits: digits });
