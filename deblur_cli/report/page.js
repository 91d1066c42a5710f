"use strict";
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// All the viewers of a section read the same CSS variables, which keeps them in step.
for (const section of document.querySelectorAll("section")) {
  const split = section.querySelector(".split"), zoomInput = section.querySelector(".zoom");
  let zoom = 1, x = 0, y = 0;

  const draw = () => {
    x = clamp(x, 1 - zoom, 0);
    y = clamp(y, 1 - zoom, 0);
    section.style.setProperty("--view", `translate(${100 * x}%, ${100 * y}%) scale(${zoom})`);
    section.style.setProperty("--split", `${split.value}%`);
    section.classList.toggle("zoomed", zoom > 1);
    zoomInput.value = zoom;
  };
  const zoomAbout = (wanted, across, down) => {
    const factor = clamp(wanted, 1, Number(zoomInput.max)) / zoom;
    [x, y, zoom] = [across + (x - across) * factor, down + (y - down) * factor, zoom * factor];
    draw();
  };
  split.addEventListener("input", draw);
  zoomInput.addEventListener("input", () => zoomAbout(Number(zoomInput.value), 0.5, 0.5));

  for (const viewer of section.querySelectorAll(".viewer")) {
    const input = new Image();
    input.src = section.querySelector(".input").src;
    input.alt = "input";
    viewer.querySelector(".before").append(input);
    const place = (event) => {
      const box = viewer.getBoundingClientRect();
      return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    };
    let last = null, dividing = false;
    viewer.addEventListener("pointerdown", (event) => {
      last = place(event);
      dividing = zoom === 1 || event.target.matches(".divider");
      if (event.isTrusted) viewer.setPointerCapture(event.pointerId);
    });
    viewer.addEventListener("pointermove", (event) => {
      if (!last) return;
      const now = place(event);
      if (dividing) split.value = 100 * now[0];
      else [x, y] = [x + now[0] - last[0], y + now[1] - last[1]];
      last = now;
      draw();
    });
    viewer.onpointerup = viewer.onpointercancel = () => { last = null; };
    viewer.addEventListener("dblclick", (event) => zoomAbout(zoom < 8 ? 2 * zoom : 1, ...place(event)));
    viewer.addEventListener("wheel", (event) => {
      // A plain wheel scrolls the page until the picture is zoomed; a pinch always zooms.
      if (zoom === 1 && !event.ctrlKey) return;
      event.preventDefault();
      zoomAbout(zoom * Math.exp(-event.deltaY / 300), ...place(event));
    }, { passive: false });
  }
  draw();
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    body.append(...[...body.rows].sort((first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      return sign * (a.dataset.value ? a.dataset.value - b.dataset.value : a.textContent.localeCompare(b.textContent));
    }));
  });
}
