// Zoom buttons for each diagram. The drawing grows inside its sheet, which scrolls.
for (const sheet of document.querySelectorAll(".sheet")) {
  const svg = sheet.querySelector("svg");
  const controls = Object.assign(document.createElement("div"), { className: "zoom screen" });
  let level = 1;

  const zoom = (factor) => {
    const { clientWidth, clientHeight } = sheet;
    const x = (sheet.scrollLeft + clientWidth / 2) / sheet.scrollWidth;
    const y = (sheet.scrollTop + clientHeight / 2) / sheet.scrollHeight;
    const overflows = sheet.scrollWidth > clientWidth;
    level = Math.min(Math.max(level * factor, overflows ? 1 / 2 : Math.min(level, 1)), 64);
    svg.style.setProperty("--zoom", level);
    sheet.scrollTo(x * sheet.scrollWidth - sheet.clientWidth / 2, y * sheet.scrollHeight - sheet.clientHeight / 2);
  };

  for (const [textContent, ariaLabel, factor] of [["−", "Zoom out", 1 / 2], ["+", "Zoom in", 2]]) {
    const button = Object.assign(document.createElement("button"), { textContent, ariaLabel });
    button.addEventListener("click", () => zoom(factor));
    controls.append(button);
  }
  sheet.before(controls);
}
