// Each diagram's controls. The drawing grows inside its sheet, which scrolls.
const REACH_PX = 14; // how near the pointer must come to a line
const FOUND_ZOOM = 8;

// The branch nearest to a point of the drawing, going by the ends of its path, and how far away it is.
function branchFinder(svg) {
  const segments = [...svg.querySelectorAll(".branch")].flatMap((branch) => {
    const route = branch.querySelector("path").getAttribute("d");
    const numbers = route.match(/-?\d+/g).map(Number);
    const [x0, y0] = numbers;
    if (!route.includes("V")) return [[branch, x0, y0, ...numbers.slice(-2)]];
    const [y1, x1] = numbers.slice(2);
    return [[branch, x0, y0, x0, y1], [branch, x0, y1, x1, y1]];
  });
  return ({ x, y }) => {
    let nearest = [null, Infinity];
    for (const [branch, x0, y0, x1, y1] of segments) {
      const [dx, dy] = [x1 - x0, y1 - y0];
      const along = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
      const distance = Math.hypot(x - x0 - along * dx, y - y0 - along * dy);
      if (distance <= nearest[1]) nearest = [branch, distance];
    }
    return nearest;
  };
}

// Thousands of thin lines are hard to hit, so the pointer reads, and clicks, the nearest.
function readNearest(sheet, svg) {
  const find = branchFinder(svg);
  const readout = Object.assign(document.createElement("div"), { className: "readout screen" });
  const pointer = document.createElementNS(svg.namespaceURI, "path");
  pointer.classList.add("pointer");
  svg.append(pointer);
  sheet.after(readout);

  const point = (event) => {
    const toScreen = svg.getScreenCTM();
    const [nearest, distance] = find(new DOMPoint(event.clientX, event.clientY).matrixTransform(toScreen.inverse()));
    const branch = event.type !== "pointerleave" && distance * toScreen.a < REACH_PX ? nearest : null;
    const frame = sheet.parentNode.getBoundingClientRect();
    pointer.setAttribute("d", branch?.querySelector("path").getAttribute("d") ?? "");
    readout.textContent = branch?.querySelector("title").textContent ?? "";
    readout.style.left = `${Math.max(0, Math.min(event.clientX - frame.x + 12, frame.width - 360))}px`;
    readout.style.top = `${event.clientY - frame.y + 18}px`;
    return branch;
  };

  let dragged = 0;
  sheet.addEventListener("pointerdown", () => (dragged = 0));
  sheet.addEventListener("pointerleave", point);
  svg.addEventListener("pointermove", (event) => {
    if (event.buttons !== 1 || event.pointerType !== "mouse") return point(event);
    dragged += Math.hypot(event.movementX, event.movementY);
    sheet.scrollBy(-event.movementX, -event.movementY);
  });
  svg.addEventListener("click", (event) => dragged < 5 && point(event)?.dispatchEvent(new Event("click")));
}

for (const sheet of document.querySelectorAll(".sheet")) {
  const svg = sheet.querySelector("svg");
  const figure = sheet.parentNode;
  const controls = Object.assign(document.createElement("div"), { className: "zoom screen" });
  let level = 1;

  const middle = () => {
    const { x, y } = sheet.getBoundingClientRect();
    return new DOMPoint(x + sheet.clientWidth / 2, y + sheet.clientHeight / 2);
  };
  // Zoom, and bring a `place` of the drawing to a point `on` the screen. By default, what is there stays there.
  const zoom = (factor, on = middle(), place = on.matrixTransform(svg.getScreenCTM().inverse())) => {
    const overflows = sheet.scrollWidth > sheet.clientWidth;
    level = Math.min(Math.max(level * factor, overflows ? 1 / 2 : Math.min(level, 1)), 64);
    svg.style.setProperty("--zoom", level);
    const now = place.matrixTransform(svg.getScreenCTM());
    sheet.scrollBy(now.x - on.x, now.y - on.y);
  };

  for (const [textContent, ariaLabel, factor] of [["−", "Zoom out", 1 / 2], ["+", "Zoom in", 2]]) {
    const button = Object.assign(document.createElement("button"), { textContent, ariaLabel });
    button.addEventListener("click", () => zoom(factor));
    controls.append(button);
  }
  sheet.before(controls);

  // A touchpad sends many small turns, which are drawn once a frame.
  let turned = 0;
  sheet.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    if (!turned) {
      requestAnimationFrame(() => {
        zoom(2 ** Math.min(Math.max(-turned / 100, -1), 1), new DOMPoint(event.clientX, event.clientY));
        turned = 0;
      });
    }
    turned += event.deltaY;
  }, { passive: false });

  figure.querySelector("[name=colour]")?.addEventListener("change", (event) => (figure.dataset.colour = event.target.value));
  if (svg.matches(".crowded")) readNearest(sheet, svg);

  figure.querySelector("[name=bus]")?.addEventListener("change", ({ target }) => {
    const places = JSON.parse(figure.querySelector("script").textContent);
    const name = target.value.trim();
    const found = places.find(([bus]) => bus === name) ?? places.find(([bus]) => bus.toLowerCase() === name.toLowerCase());
    target.setCustomValidity(found || !name ? "" : "There is no such bus.");
    if (!found) return target.reportValidity();
    zoom(Math.max(FOUND_ZOOM / level, 1), middle(), new DOMPoint(found[1], found[2]));
    svg.querySelector(".pointer").setAttribute("d", `M${found[1]} ${found[2]}h0`);
  });
}
