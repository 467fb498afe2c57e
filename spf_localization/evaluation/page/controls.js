// Which scan is open, and the ways to choose another.

// Browsers refuse a page that rewrites its address several times a second.
const ADDRESS_MS = 350;
const SCANS_PER_SECOND = [10, 100, 1000].filter((rate) => rate === 10 || 2 * rate < SCANS);

const map = new MapPanel(byId("map"));
const charts = new ChartsPanel(byId("charts"));
const slider = byId("slider");
let openRow = 0;
let rate = SCANS_PER_SECOND[0];
let playing = null;
let addressTimer = null;
let pointer = null;

function draw() {
  const [snapshot, band] = [snapshotOf(openRow), byId("cut").checked ? storeyAt(openRow) : null];
  writeScan(openRow, snapshot);
  byId("band").textContent = band ? `: ${band.map((z) => fixed(z, 1)).join(" to ")} m` : "";
  byId("key-elsewhere").hidden = !band;
  byId("whole-run").hidden = charts.span === charts.duration;
  writeCoordinates();
  map.draw(openRow, snapshot, band);
  drawCloseup(openRow, snapshot, band);
  charts.draw(openRow);
}

function writeCoordinates() {
  const hint = "Scroll to zoom, drag to move";
  byId("coordinates").textContent = pointer ? map.coordinatesAt(...pointer) : hint;
}

const address = () => `#scan=${openRow + 1}`;

/** Makes the address name the open scan: at once, or as soon as the browser allows. */
function writeAddress() {
  if (addressTimer || location.hash === address()) return;
  history.replaceState(null, "", address());
  addressTimer = setTimeout(() => ((addressTimer = null), writeAddress()), ADDRESS_MS);
}

function open(row) {
  slider.value = 1 + (openRow = clamp(row, 0, SCANS - 1));
  map.reveal(openRow);
  charts.reveal(openRow);
  draw();
}

/** Opens a scan that the reader chose. */
function seek(row) {
  play(false);
  open(row);
  writeAddress();
}

/** As `seek`, and the browser's Back button undoes it. */
function jump(row) {
  if (row !== openRow) {
    history.replaceState(null, "", address());
    history.pushState(null, "", `#scan=${row + 1}`);
  }
  seek(row);
}

/** The row that an address names: the first if it has no fragment, the open one if it has another. */
function rowNamed(url) {
  const { hash } = new URL(url);
  return Number(/scan=(\d+)/.exec(hash)?.[1] ?? (hash ? openRow + 1 : 1)) - 1;
}

function play(on) {
  clearInterval(playing);
  if (on && openRow === SCANS - 1) open(0);
  let due = openRow;
  const advance = () => {
    due = Math.min(due + rate / 10, SCANS - 1);
    // Staying with the scans that have points, where those are dense, spares the eye a flicker.
    const kept = nearestKept(due);
    open(Math.max(Math.abs(kept - due) <= Math.max(2, rate / 20) ? kept : due, openRow));
    writeAddress();
    if (openRow === SCANS - 1) play(false);
  };
  playing = on ? setInterval(advance, 100) : null;
  byId("play").textContent = on ? "Pause" : "Play";
}

function connectTime() {
  slider.max = SCANS;
  slider.oninput = () => seek(slider.value - 1);
  window.onhashchange = (event) => seek(rowNamed(event.newURL));
  document.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    // With these, the arrows are the browser's Back and Forward.
    if (!step || event.altKey || event.metaKey || event.ctrlKey) return;
    event.preventDefault();
    seek(openRow + step * (event.shiftKey ? 10 : 1));
  };
  byId("play").onclick = () => play(!playing);
  byId("rate").hidden = SCANS_PER_SECOND.length === 1;
  byId("rate").onclick = () => {
    rate = SCANS_PER_SECOND[SCANS_PER_SECOND.indexOf(rate) + 1] ?? SCANS_PER_SECOND[0];
    byId("rate").textContent = `${rate} scans/s`;
  };
  byId("nearest").onclick = () => jump(nearestKept(openRow));
  for (const button of document.querySelectorAll("[data-row]")) {
    button.onclick = () => jump(Number(button.dataset.row));
  }
}

/** Zooms a panel about the pointer when the wheel turns. */
function connectWheel(canvas, zoom) {
  canvas.onwheel = (event) => {
    if (!event.deltaY) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
    draw();
  };
}

function connectMap() {
  const { canvas } = map;
  let refit = () => map.fit(false);
  const fitWith = (wholeMap) => () => {
    (refit = () => map.fit(wholeMap))();
    draw();
  };
  byId("fit-path").onclick = fitWith(false);
  byId("fit-map").onclick = fitWith(true);
  byId("cut").checked = run.cut.on;
  byId("cut").onchange = draw;
  // A view that the reader has set survives a change of the window.
  window.onresize = () => (refit?.(), draw());
  new ResizeObserver(draw).observe(canvas);
  connectWheel(canvas, (...how) => ((refit = null), map.view.zoom(...how)));
  canvas.onpointerdown = canvas.onpointermove = (event) => {
    const last = pointer;
    pointer = [event.offsetX, event.offsetY];
    if (event.type === "pointerdown" || !event.buttons || !last) return writeCoordinates();
    refit = null;
    map.view.move(pointer[0] - last[0], pointer[1] - last[1]);
    draw();
  };
  canvas.onpointerleave = (event) => {
    // A finger leaves as it lifts, and only then can the coordinates be read.
    if (event.pointerType !== "touch") pointer = null;
    writeCoordinates();
  };
}

function connectCharts() {
  const { canvas } = charts;
  connectWheel(canvas, (factor, x) => charts.zoom(factor, x));
  byId("whole-run").onclick = () => (charts.show(0, Infinity), draw());
  canvas.onpointerdown = canvas.onpointermove = (event) => {
    const x = clamp(event.offsetX, charts.left, canvas.clientWidth - AXIS_RIGHT);
    canvas.title = charts.textAt(x, event.offsetY);
    if (event.buttons) seek(charts.rowAt(x));
  };
}

// A drag stays with the panel in which it began.
for (const { canvas } of [map, charts]) {
  canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
}
writeLegend();
connectTime();
connectMap();
connectCharts();
if (location.hash) seek(rowNamed(location.href));
else draw();
document.body.dataset.ready = "true";
