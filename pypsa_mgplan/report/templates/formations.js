// The formation explorer: which islands a set of open lines leaves, and what each has to spare.
const data = JSON.parse(document.getElementById("formations").textContent);
const COLOURS = ["#1f6fb5", "#d9730d", "#1d8a5b", "#a8439b", "#0f93a8", "#8a6d1f"];
const DEAD = "#b9c0c8";
const TOLERANCE_KW = 0.002;
const TOLERANCE_PU = 1e-6;

const explorer = document.getElementById("explorer");
const picker = explorer.querySelector("select");
const sheet = document.querySelector("#feeder .sheet").cloneNode(true);
// A crowded diagram draws only some of its buses.
const busShapes = new Map([...sheet.querySelectorAll(".bus")].map((shape) => [Number(shape.dataset.bus), shape]));
const branchShapes = sheet.querySelectorAll(".branch");

const branches = data.branches.map(([name, from, to, closed], id) => ({ id, name, from, to, closed: !!closed }));
// A tie belongs to the guarantee only if one of its formations closes it.
const switches = new Set([...data.switches, ...data.islands.flatMap((island) => island.changed)]);
const key = (island) => `${island.critical}/${island.changed}`;
const studied = new Map(data.islands.map((island) => [key(island), island]));

let changed = new Set(); // the branches that are not in their normal state
const isClosed = (branch) => branch.closed !== changed.has(branch.id);
const normal = partOfEachBus();
const feederPart = normal[data.islands[0].critical[0]];

const number = (value, digits = Math.abs(value) < 100 ? 1 : 0) =>
  (Number(value.toFixed(digits)) + 0).toLocaleString("en", { maximumFractionDigits: digits }).replace("-", "−");
const listing = (names, most = 8) =>
  names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
const busNames = (buses, most) => listing(buses.map((bus) => data.buses[bus]), most);
const lineNames = (lines) => listing(lines.map((line) => line.name));

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function partOfEachBus() {
  const parent = data.buses.map((_, bus) => bus);
  const root = (bus) => {
    while (parent[bus] !== bus) bus = parent[bus] = parent[parent[bus]];
    return bus;
  };
  for (const branch of branches.filter(isClosed)) parent[root(branch.from)] = root(branch.to);
  return parent.map((_, bus) => root(bus));
}

// The parts of the feeder as it is now switched, islands first and the weakest of them first.
function currentParts(partOf) {
  const members = new Map();
  partOf.forEach((part, bus) => {
    if (normal[bus] !== feederPart) return;
    if (!members.has(part)) members.set(part, []);
    members.get(part).push(bus);
  });
  const parts = [...members].map(([id, buses]) => {
    const total = (name) => buses.reduce((sum, bus) => sum + (data.parts[bus]?.[name] ?? 0), 0);
    const touches = ({ from, to }) => partOf[from] === id || partOf[to] === id;
    const critical = buses.filter((bus) => data.parts[bus]?.critical);
    const own = [...changed].filter((branch) => touches(branches[branch])).sort((a, b) => a - b);
    const row = studied.get(key({ critical, changed: own }));
    const units = new Map();
    for (const [bus, technology, kw] of data.units) {
      if (partOf[bus] === id) units.set(technology, (units.get(technology) ?? 0) + kw);
    }
    return {
      id, buses, critical, units, row,
      kw: total("load_kw"),
      kvar: total("load_kvar"),
      // One phase may be short although the sum is not.
      spareKw: row?.margin_kw ?? total("supply_kw") - total("load_kw"),
      spareKvar: row?.margin_kvar ?? total("supply_kvar") - total("load_kvar"),
      forming: row?.grid_forming ?? total("grid_forming") > 0,
    };
  });
  return parts.sort((a, b) => !a.critical.length - !b.critical.length || a.spareKw - b.spareKw);
}

// Why the guarantee does not cover the current formation, if it does not.
function beyondGuarantee(parts) {
  const fixed = [...changed].filter((id) => !switches.has(id)).map((id) => branches[id]);
  if (fixed.length) return `it does not switch ${lineNames(fixed)}`;
  if (data.formation === "given") {
    return data.switches.every((id) => changed.has(id)) ? null : "it is for all the given switches open";
  }
  if (parts.length > data.max_islands) return `there are ${parts.length} parts, and it allows ${data.max_islands}`;
  if (data.formation === "critical" && parts.some((part) => !part.critical.length)) {
    return "it takes every part to hold a critical bus";
  }
  return null;
}

function describe(ids) {
  const lines = [...ids].map((id) => branches[id]);
  const [opened, closed] = [true, false].map((state) => lines.filter((line) => line.closed === state));
  const words = [opened.length && `${lineNames(opened)} open`, closed.length && `${lineNames(closed)} closed`];
  return words.filter(Boolean).join(", ") || "no line open";
}

function shortcoming({ spareKw, spareKvar, forming, row }) {
  if (spareKw < -TOLERANCE_KW) return "Short of kW";
  if (spareKvar < -TOLERANCE_KW) return "Short of kvar";
  if (!forming) return "No grid-forming unit";
  // Where the island was replayed in the circuit itself, that has the last word.
  if (row?.opendss_faults) return Object.keys(row.opendss_faults).length ? "Fails in OpenDSS" : null;
  if (row?.v_min_pu === undefined) return null;
  if (row.v_min_pu === null) return "No AC solution";
  const [low, high] = data.voltage_limits;
  if (Math.min(row.slack_margin_kw, row.slack_margin_kvar) < -TOLERANCE_KW) return "Cannot carry its losses";
  if (row.v_min_pu < low - TOLERANCE_PU || row.v_max_pu > high + TOLERANCE_PU) return "Voltage out of limits";
  return row.loading > 1 + TOLERANCE_PU ? "Line overloaded" : null;
}

function drawSurvival(parts) {
  const weakest = document.querySelector("#survival path");
  if (!weakest) return;
  const curves = parts.filter((part) => part.row?.survival).map(({ colour, row: { survival } }) => {
    const curve = weakest.cloneNode();
    const steps = survival.map((share, hour) => `V${1000 * (1 - share)}H${(1000 * hour) / (survival.length - 1)}`);
    curve.setAttribute("d", `M0 0${steps.join("")}`);
    curve.setAttribute("stroke", colour);
    return curve;
  });
  weakest.parentNode.replaceChildren(weakest, ...curves);
}

function card(part, index) {
  const { row, critical } = part;
  const units = [...part.units].map(([technology, kw]) => element("div", "", `${technology} ${number(kw)} kW`));
  const facts = [["Buses", busNames(part.buses)], ["Units", units.length ? element("div", "", ...units) : "none"]];
  let title = "Dead section";
  let badge = "";
  if (critical.length) {
    const lack = shortcoming(part);
    title = `Island ${index + 1}`;
    const unchecked = data.all_units_count ? data.phased && "Not checked by phase" : "Only with every unit counted";
    const [tone, words] = unchecked && !row ? ["warning", unchecked] : ["good", "Enough capacity"];
    badge = element("span", `badge ${lack ? "bad" : tone}`, lack || words);
    facts[0] = ["Critical buses", busNames(critical)];
    facts.push(["Critical load", `${number(part.kw)} kW, ${number(part.kvar)} kvar`]);
    facts.push(["Margin", element("b", "", `${number(part.spareKw)} kW, ${number(part.spareKvar)} kvar`)]);
  }
  if (row?.units_out?.length) facts.push(["Taken out", listing(row.units_out)]);
  if (row?.below_min_load?.length) facts.push(["Below minimum load", listing(row.below_min_load)]);
  if (row?.v_min_pu != null) {
    facts.push(["AC voltage", `${row.v_min_pu.toFixed(4)} to ${row.v_max_pu.toFixed(4)} pu`]);
    facts.push(["AC loading", `${number(100 * row.loading)} %, losses ${number(row.losses_kw)} kW`]);
  }
  if (row?.worst_hours != null) {
    const hours = `${number(row.worst_hours)} h`;
    const always = row.worst_hours >= row.survival.length - 1;
    facts.push(["Lasts", always ? `${hours} or more` : `${hours} at worst, from ${row.worst_start}`]);
  }
  if (row?.lowest_probability != null) {
    facts.push(["With failures", `lasts ${data.duration_hours} h in ${Math.floor(1e4 * row.share_lasting) / 100} % of outages`]);
  }
  const rows = facts.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);
  const made = element("article", "", element("h4", "", title, badge), element("dl", "", ...rows));
  made.style.borderTopColor = part.colour;
  return made;
}

function show() {
  const partOf = partOfEachBus();
  const parts = currentParts(partOf);
  parts.forEach((part, index) => (part.colour = part.critical.length ? COLOURS[index % COLOURS.length] : DEAD));
  const colours = new Map(parts.map((part) => [part.id, part.colour]));
  const colourOf = (bus) => colours.get(partOf[bus]) ?? DEAD;

  busShapes.forEach((shape, bus) => shape.setAttribute("color", colourOf(bus)));
  for (const branch of branches) {
    const shape = branchShapes[branch.id];
    shape.setAttribute("color", colourOf(branch.from));
    shape.classList.toggle("open", !isClosed(branch));
    shape.classList.toggle("changed", changed.has(branch.id));
  }
  const beyond = beyondGuarantee(parts);
  const verdict = beyond ? `This is more than the guarantee covers: ${beyond}.` : "The study asks for this formation.";
  const coverage = document.getElementById("coverage");
  coverage.textContent = `Grid lost, ${describe(changed)}. ${verdict}`;
  coverage.className = beyond ? "notice warning" : "notice";
  document.getElementById("islands").replaceChildren(...parts.map(card));
  drawSurvival(parts);
}

function pick(index) {
  picker.selectedIndex = Math.min(Math.max(index, 0), data.islands.length - 1);
  changed = new Set(data.formation === "given" ? data.switches : data.islands[picker.selectedIndex].changed);
  show();
  // On a phone, or zoomed in, the island may be out of view.
  const bus = busShapes.get(data.islands[picker.selectedIndex].critical[0]).getBoundingClientRect();
  const view = sheet.getBoundingClientRect();
  sheet.scrollBy(bus.x - view.x - view.width / 2, bus.y - view.y - view.height / 2);
}

for (const island of data.islands) {
  const spare = `${number(island.margin_kw)} kW margin at bus ${busNames(island.critical, 4)}`;
  picker.add(new Option(`${describe(island.changed)}: ${spare}`));
}
picker.add(Object.assign(new Option("Your own formation"), { disabled: true }));
picker.addEventListener("change", () => pick(picker.selectedIndex));
for (const button of explorer.querySelectorAll(".picker button")) {
  button.addEventListener("click", () => pick((picker.selectedIndex + Number(button.value)) % picker.length));
}

branchShapes.forEach((shape, id) => {
  if (shape.matches(".outside, .boundary")) return;
  // A wide, unseen copy of the line is easier to hit. In a crowd, the sheet passes a click to the nearest line.
  if (!shape.closest(".crowded")) {
    const target = shape.querySelector("path").cloneNode();
    target.classList.add("target");
    shape.append(target);
  }
  shape.addEventListener("click", () => {
    if (!changed.delete(id)) changed.add(id);
    picker.selectedIndex = data.islands.length;
    show();
  });
});

explorer.querySelector("figure").append(sheet);
explorer.hidden = false;
pick(0);
