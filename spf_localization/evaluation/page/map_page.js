// Zooming, coordinates under the pointer and the legend's switches. The pictures need none of it.

const MAX_ZOOM = 400;
// From here the finer tiles are shown.
const FINE_ZOOM = 1.9;
// The most room between ticks, across and upwards, in a view's units.
const TICK_GAPS = [250, 110];

function roundBelow(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([5, 2].find((m) => m * decade <= value) ?? 1);
}

const tidy = (value) => Number(value.toPrecision(12));

function drawTicks(element, low, high, count) {
  const step = roundBelow((high - low) / Math.max(count, 2));
  element.replaceChildren();
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    const tick = element.appendChild(document.createElement("span"));
    tick.textContent = tidy(k * step);
    tick.style.setProperty("--at", `${(100 * (k * step - low)) / (high - low)}%`);
  }
}

function enliven(view) {
  const find = (selector) => view.querySelector(selector);
  const [picture, svg, bar, readout] = [".picture", "svg", ".bar", "output"].map(find);
  const names = [".across", ".upward"].map((axis) => find(`.name${axis} span`).textContent);
  const [left, right, bottom, top] = view.dataset.edges.split(" ").map(Number);
  const { width, height } = svg.viewBox.baseVal;
  // What is shown: its upper left corner, as shares of the whole view.
  let [corner, zoom] = [[0, 0], 1];

  /** The coordinates at shares of the picture's width and height. */
  const coordinates = ([u, v]) => [
    left + (corner[0] + u / zoom) * (right - left),
    top - (corner[1] + v / zoom) * (top - bottom),
  ];

  function sharesAt({ clientX, clientY }) {
    const box = svg.getBoundingClientRect();
    return [(clientX - box.x) / box.width, (clientY - box.y) / box.height];
  }

  /** Zooms by a factor, and brings what was at one place of the picture to another. */
  function move(factor, from, to = from) {
    const held = corner.map((share, i) => share + from[i] / zoom);
    zoom = Math.min(Math.max(zoom * factor, 1), MAX_ZOOM);
    corner = held.map((share, i) => Math.min(Math.max(share - to[i] / zoom, 0), 1 - 1 / zoom));
    const box = [corner[0] * width, corner[1] * height, width / zoom, height / zoom];
    svg.setAttribute("viewBox", box.join(" "));
    svg.classList.toggle("zoomed", zoom > FINE_ZOOM);
    const [[x0, y0], [x1, y1]] = [coordinates([0, 1]), coordinates([1, 0])];
    drawTicks(find(".ticks.across"), x0, x1, width / TICK_GAPS[0]);
    drawTicks(find(".ticks.upward"), y0, y1, height / TICK_GAPS[1]);
    const length = roundBelow((x1 - x0) / 5);
    bar.textContent = `${tidy(length).toLocaleString("en", { maximumFractionDigits: 9 })} m`;
    bar.style.width = `${(100 * length) / (x1 - x0)}%`;
  }

  let last = null;
  picture.onpointerdown = (event) => {
    picture.setPointerCapture(event.pointerId);
    last = sharesAt(event);
  };
  picture.onpointerup = picture.onpointercancel = () => (last = null);
  picture.onpointermove = (event) => {
    const at = sharesAt(event);
    if (last) move(1, last, (last = at));
    const values = coordinates(at).map((value, i) => `${names[i].split(/,| \d/)[0]} ${value.toFixed(2)}`);
    readout.textContent = values.join(", ");
  };
  picture.onpointerleave = () => (readout.textContent = "");
  picture.onwheel = (event) => {
    // Until a picture is clicked, the wheel scrolls the page.
    if (document.activeElement !== picture && !event.ctrlKey) return;
    event.preventDefault();
    move(2 ** (-event.deltaY / (event.deltaMode ? 6 : 200)), sharesAt(event));
  };
  view.querySelectorAll(".zoom button").forEach((button, i) => {
    button.onclick = () => move([2, 0.5, 0][i], [0.5, 0.5]);
  });
  find(".zoom").hidden = false;
}

document.querySelectorAll(".view").forEach(enliven);
for (const box of document.querySelectorAll("#legend input")) {
  box.onchange = () => {
    for (const layer of document.querySelectorAll(`[data-layer="${box.value}"]`)) {
      layer.style.display = box.checked ? "" : "none";
    }
  };
}
document.getElementById("help").hidden = false;
document.body.dataset.ready = "true";
