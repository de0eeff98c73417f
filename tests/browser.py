"""Pages in headless Chromium, opened from a file with no network, and what every one of them must pass."""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from playwright.sync_api import Page

    from pypsa_mgplan.report.render import Figure

DESK, PHONE = {"width": 1200, "height": 900}, {"width": 360, "height": 740}
SHEET = {"width": 688, "height": 1017}  # A4 within the report's margins

# Each drawing's size and whether it has ink, and what reaches past the right edge, once the page has settled.
_MEASURE = """async () => {
  for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
  const inked = (drawing) => {
    if (drawing.tagName === "CANVAS") {
      // Reading a canvas twice draws a warning, so each reading is of a copy.
      const { width, height } = drawing, copy = new OffscreenCanvas(width, height).getContext("2d");
      copy.drawImage(drawing, 0, 0);
      const pixels = new Uint32Array(copy.getImageData(0, 0, width, height).data.buffer);
      return pixels.some((pixel) => pixel !== pixels[0]);
    }
    return [...drawing.querySelectorAll("path, circle")].some((mark) => mark.getBoundingClientRect().width > 0);
  };
  const shown = (selector) => [...document.querySelectorAll(selector)].filter((element) => element.checkVisibility());
  const overhang = (element) => element.scrollWidth - element.clientWidth;
  return {
    drawings: shown("figure").map((figure) => {
      const drawing = figure.querySelector("[role=img]"), { width, height } = drawing.getBoundingClientRect();
      return { name: drawing.ariaLabel, width, height, inked: inked(drawing) };
    }),
    overflow: overhang(document.documentElement),
    scrolling: shown(".scrolls, .sheet").filter((box) => overhang(box) > 1).map((box) => box.closest("[id]").id),
    controls: shown("button, select").length,
  };
}"""


class Reader:
    """One tab, in which any console error, uncaught exception or request is a complaint."""

    def __init__(self, tab: "Page", folder: Path) -> None:
        self.tab = tab
        self.complaints: list[str] = []
        self._files = (folder / f"page-{number}.html" for number in count())
        self._address = ""
        tab.on("console", lambda said: self._complain(said.text, said.type in ("error", "warning")))
        tab.on("pageerror", lambda error: self._complain(str(error), True))
        tab.on("request", lambda asked: self._complain(f"request for {asked.url}", asked.url != self._address))

    def _complain(self, about: str, wrong: bool) -> None:
        if wrong:
            self.complaints.append(about)

    def open(self, page: str) -> "Page":
        path = next(self._files)
        path.write_text(page, encoding="utf-8")
        self._address = path.as_uri()
        self.tab.goto(self._address)
        return self.tab

    def text(self, selector: str) -> str:
        return " ".join(self.tab.inner_text(selector).split())

    def check_report(self, page: str) -> "Page":
        """Open a report, and see that it is whole on paper, on a phone and on a desk, where it is left."""
        tab = self.open(page)
        tab.set_viewport_size(SHEET)
        tab.emulate_media(media="print")
        on_paper = _measured(tab)
        assert not on_paper["scrolling"], "paper does not scroll, so these are cut off"
        assert not on_paper["controls"]
        assert 1 <= len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) <= 10
        tab.emulate_media(media="screen")
        for size in (PHONE, DESK):
            tab.set_viewport_size(size)
            assert len(_measured(tab)["drawings"]) == len(on_paper["drawings"]) == page.count("<figure")
        assert not self.complaints
        return tab

    def check_figures(self, figures: Mapping[str, "Figure"]) -> None:
        """Show all of a result's figures on one page, as a notebook does."""
        tab = self.open("<meta charset=utf-8>" + "".join(figure._repr_html_() for figure in figures.values()))
        for name in figures:
            element = tab.wait_for_selector(f"iframe[title={name}]")
            element.evaluate("frame => frame.scrollIntoView()")  # a frame out of sight may not be animated
            frame = element.content_frame()
            _measured(frame)
            frame.wait_for_function("() => Math.abs(innerHeight - document.documentElement.offsetHeight) <= 1")
        assert not self.complaints


def _measured(page: "Page") -> dict:
    found = page.evaluate(_MEASURE)
    assert found["overflow"] <= 0, f"the page scrolls sideways by {found['overflow']} px"
    assert found["drawings"]
    for drawing in found["drawings"]:
        assert drawing["inked"] and drawing["width"] >= 150 and drawing["height"] >= 40, drawing
    return found


@contextmanager
def reading(folder: Path) -> Iterator[Reader]:
    """Not a session's fixture, because Playwright holds the thread's event loop, which Snakemake needs."""
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if (program := next(filter(None, programs), None)) is None:
        pytest.skip("no chromium, chromium-browser or google-chrome is on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright, from the dev extra")
    # No name resolves, so that the browser's own services stay off the network too.
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with api.sync_playwright() as driver, driver.chromium.launch(executable_path=program, args=flags) as browser:
        reader = Reader(browser.new_page(offline=True, viewport=DESK), folder)
        yield reader
        assert not reader.complaints
