// The front is drawn already. This moves its points to other axes, and shows their figures from the table of points.
const byId = (id) => document.getElementById(id);
const axes = JSON.parse(byId("front-axes").textContent);
const [across, up, scatter, card] = ["front-x", "front-y", "scatter", "point"].map(byId);
const dots = [...byId("dots").children];
const rows = [...byId("points").tBodies[0].rows];
const figures = [...card.querySelectorAll("dd")];
const picker = card.querySelector("select");
const chosen = rows.findIndex((row) => row.classList.contains("chosen"));
const REACH_PX = 24; // a finger is wider than a point

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function shape(tag, attributes, textContent = "") {
  return set(Object.assign(document.createElementNS(scatter.namespaceURI, tag), { textContent }), attributes);
}

const place = (row) => ({ cx: `${axes[across.value].places[row]}%`, cy: `${100 - axes[up.value].places[row]}%` });
const cell = (row, column) => rows[row].cells[column + 1].textContent;
const unused = (...used) => Object.keys(axes).find((key) => !used.includes(key));

function show(row) {
  const number = rows[row].cells[0].textContent;
  card.querySelector("h3").textContent = `Point ${number}${row === chosen ? ", this plan" : ""}`;
  card.querySelector("code").textContent = `--set pareto.point=${number}`;
  figures.forEach((figure, column) => (figure.textContent = cell(row, column)));
  set(byId("shown-ring"), { ...place(row), visibility: row === chosen ? "hidden" : "visible" });
}

function draw() {
  const third = unused(across.value, up.value);
  const [x, y, colour] = [across.value, up.value, third].map((key) => axes[key]);
  byId("ticks").replaceChildren(
    ...y.ticks.flatMap(([at, label]) => [
      shape("line", { x2: "100%", y1: `${100 - at}%`, y2: `${100 - at}%` }),
      shape("text", { class: "y", x: -6, y: `${100 - at}%`, dy: 4 }, label),
    ]),
    ...x.ticks.flatMap(([at, label]) => [
      shape("line", { y2: "100%", x1: `${at}%`, x2: `${at}%` }),
      shape("text", { x: `${at}%`, y: "100%", dy: 16 }, label),
    ]),
  );
  dots.forEach((dot, row) => set(dot, { ...place(row), fill: colour.colours[row] }));
  set(byId("chosen-ring"), place(chosen));
  byId("x-title").textContent = x.title;
  byId("y-title").textContent = y.title;
  const column = figures.findIndex((figure) => figure.dataset.key === third);
  const legend = [figures[column].previousElementSibling.textContent, cell(colour.worst, column), cell(colour.best, column)];
  byId("colours").querySelectorAll("span").forEach((span, k) => (span.textContent = legend[k]));
  show(picker.selectedIndex);
}

// The point nearest to the pointer, or else the one that is kept.
function pointedAt({ clientX, clientY }) {
  const { left, bottom, width, height } = scatter.getBoundingClientRect();
  const [xs, ys] = [axes[across.value].places, axes[up.value].places];
  const distances = xs.map((x, row) =>
    Math.hypot(left + (width * x) / 100 - clientX, bottom - (height * ys[row]) / 100 - clientY),
  );
  const least = Math.min(...distances);
  return least <= REACH_PX ? distances.indexOf(least) : picker.selectedIndex;
}

for (const [own, other] of [[across, up], [up, across]]) {
  let before = own.value;
  own.addEventListener("change", () => {
    if (other.value === own.value) other.value = before;
    draw();
  });
  // Either choice can alter the other, when the two axes swap.
  byId("front-controls").addEventListener("change", () => (before = own.value));
}
scatter.addEventListener("pointermove", (event) => show(pointedAt(event)));
scatter.addEventListener("pointerleave", () => show(picker.selectedIndex));
scatter.addEventListener("click", (event) => show((picker.selectedIndex = pointedAt(event))));
picker.addEventListener("change", () => show(picker.selectedIndex));
for (const control of byId("front").querySelectorAll("[hidden]")) control.hidden = false;
