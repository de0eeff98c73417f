// Says what is under the pointer.
const card = document.getElementById("map-details");
const unit = (name, digits) => (value) => `${format(value, digits)} ${name}`;
const FACTS = {
  microgrid: ["Microgrid", String],
  reason: ["Reason", String],
  technology: ["Technology", String],
  connections: ["Connections", format],
  kw: ["Load", unit("kW", 2)],
  kva: ["Rating", unit("kVA")],
  load_kw: ["Load", unit("kW")],
  peak_kw: ["Peak", unit("kW")],
  source: ["Source", String],
  feeder_m: ["Feeder length", unit("m")],
  line_m: ["Line", unit("m")],
  drop_percent: ["Voltage drop", unit("%", 2)],
  loading: ["Loading", (share) => unit("%", 0)(100 * share)],
  cost_per_connection: ["Per connection", unit("a year")],
  cost_per_kwh: ["Per kWh", (cost) => cost.toFixed(3)],
};
const KINDS = {
  sources: "Source",
  transformers: "Transformer",
  alone: "Stand-alone load",
  sites: "Unused site",
  poles: "Pole",
  loads: "Load",
  lines: "Line",
  services: "Line",
  microgrids: "Service area",
  excluded: "Excluded area",
};

function featureAt([x, y], reach) {
  const pin = pins.findLast(({ box }) => x >= box[0] && x <= box[2] && y >= box[1] && y <= box[3]);
  if (pin) return pin;
  const point = toMetres([x, y]), metres = reach / view.scale;
  for (const names of [["sources", "transformers", "alone", "sites", "poles", "loads"], ["lines", "services"]]) {
    let nearest = null, least = metres;
    for (const name of names.filter((name) => shown.has(name))) {
      for (const run of layers[name].within(square(point, metres))) {
        const distance = layers[name].distance(run, point);
        if (distance < least) [nearest, least] = [{ name, run }, distance];
      }
    }
    if (nearest) return nearest;
  }
  return ["excluded", "microgrids"].map((name) => ({ name, run: layers[name].around(point) })).find(({ run }) => run !== undefined);
}

function factsOf(name, run) {
  const layer = layers[name];
  const facts = Object.entries(FACTS)
    .filter(([key]) => layer.get(key, run) !== null && !(name === "sources" && ["technology", "kw"].includes(key)))
    .map(([key, [title, text]]) => [title, text(layer.get(key, run))]);
  if (KINDS[name] === "Line") {
    const { role, cable } = plan.pens[layer.get("pen", run)], parallel = layer.get("parallel", run);
    return [...facts, ["Role", role], ["Cable", parallel > 1 ? `${parallel} × ${cable}` : cable], ["Length", unit("m")(layer.length(run))]];
  }
  if (name === "microgrids" || name === "excluded") return facts;
  const here = layer.within(square(layer.vertex(run), 0));
  for (const other of name === "sources" ? here : []) {
    const [kw, kwh, core] = ["kw", "kwh", "core"].map((key) => layer.get(key, other));
    facts.push([layer.get("technology", other), `${format(kw)} kW${kwh ? `, ${format(kwh)} kWh` : ""}${core ? ", core" : ""}`]);
  }
  if (name !== "sources" && here.length > 1) facts.push(["At this point", `${format(here.length - 1)} more`]);
  return [...facts, ...layer.vertex(run).map((value, axis) => [axis ? "Northing" : "Easting", (value + plan.origin[axis]).toFixed(1)])];
}

function showDetails([x, y], reach) {
  const feature = featureAt([x, y], reach);
  card.hidden = !feature;
  if (!feature) return;
  const { name, run } = feature;
  const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  const list = element("dl", "");
  for (const [title, text] of factsOf(name, run)) list.append(element("dt", title), element("dd", text));
  card.replaceChildren(element("b", `${KINDS[name]} ${layers[name].get("name", run) ?? ""}`), list);
  card.style.left = `${clamp(x + 14, 0, view.width - card.offsetWidth)}px`;
  card.style.top = `${y + 14 + card.offsetHeight < view.height ? y + 14 : Math.max(y - 14 - card.offsetHeight, 0)}px`;
}
