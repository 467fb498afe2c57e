// The main view: the path over the map, and the open scan on top.

const TRACKED_ENDS = [["start", tracked.indexOf(1), 19], ["end", tracked.lastIndexOf(1), -19]];

/** For each row, whether a line leads to it. A jump after a recovery is no path that anything took. */
function joinedRows() {
  const steps = S.x.map((x, i) =>
    tracked[i] && tracked[i - 1] ? Math.hypot(x - S.x[i - 1], S.y[i] - S.y[i - 1]) : NaN,
  );
  const sorted = sortedSample([steps]);
  const longest = Math.max(3, 5 * (sorted[Math.floor((sorted.length - 1) * 0.9)] ?? 0));
  return Uint8Array.from(steps, (step) => step < longest);
}
const joined = joinedRows();

/**
 * The pixels of the rows that are `wanted`, as a line with a break before each that is not `linked`.
 * It leaves out what is off the canvas or already covered, so that many laps cost as much as one.
 */
function trace(g, view, xs, ys, wanted, linked) {
  const at = view.projection();
  const [CELL, columns] = [2, Math.ceil(g.w / 2)];
  const covered = new Uint8Array(columns * Math.ceil(g.h / CELL));
  const pixelOf = (row) => at([xs[row], ys[row]]);
  const points = [];
  let [drawn, lastCell] = [false, -1];
  for (let row = 0; row < SCANS; row++) {
    if (!wanted(row)) {
      [drawn, lastCell] = [false, -1];
      continue;
    }
    const [x, y] = pixelOf(row);
    const seen = x >= 0 && x < g.w && y >= 0 && y < g.h;
    const cell = seen ? Math.floor(y / CELL) * columns + Math.floor(x / CELL) : -1;
    const follows = linked(row);
    if (follows && seen && cell === lastCell) continue;
    const fresh = seen ? !covered[cell] : follows && lastCell >= 0;
    if (fresh && !(drawn && follows)) points.push([NaN, NaN], pixelOf(follows ? row - 1 : row));
    // The offset keeps a lone point from being a line of no length.
    if (fresh || (drawn && follows && seen)) points.push([x + 0.01, y]);
    if (seen) covered[cell] = 1;
    [drawn, lastCell] = [fresh, cell];
  }
  return points;
}

function drawPath(g, view, band) {
  const isLevel = (z) => !band || (band[0] - 0.5 < z && z < band[1]);
  const draw = (wanted, stroke, width) =>
    line(g, trace(g, view, S.x, S.y, wanted, (row) => joined[row]), stroke, width);
  const drawCondition = (name, width) => {
    const code = run.conditions.indexOf(name);
    draw((row) => S.condition[row] === code && isLevel(S.z[row]), colour(name), width);
  };
  g.lineCap = "round";
  if (band) draw((row) => tracked[row] && !isLevel(S.z[row]), colour("elsewhere"), 2);
  drawCondition("tracking", 4);
  drawCondition("wrong", 5);
  if (HAS_REFERENCE) {
    const wanted = (row) => Number.isFinite(S.rz[row]) && isLevel(S.rz[row]);
    const points = trace(g, view, S.rx, S.ry, wanted, (row) => wanted(row - 1));
    line(g, points, colour("ink"), 1, [3, 4]);
  }
  drawCondition("searching", 7);
  drawCondition("lost", 7);
  for (const [text, row, below] of TRACKED_ENDS) {
    if (row < 0 || !isLevel(S.z[row])) continue;
    const [x, y] = view.projection()(positionOf(row));
    label(g, text, x, y + below, { align: "center", ink: "ink" });
  }
}

function drawParticles(g, at, particles, size) {
  for (const particle of particles) {
    line(g, [at(particle), ahead(at(particle), particle[3], 4 * size)], `${colour("particle")}80`);
    dot(g, at(particle), size, colour("particle"));
  }
}

/** Hypotheses whose labels would overlap share one, unless they are on different storeys. */
function drawProbabilities(g, at, hypotheses) {
  const places = [];
  for (const hypothesis of hypotheses) {
    const [[x, y], z] = [at(hypothesis), hypothesis[2]];
    const near = places.filter((p) => Math.abs(p.x - x) < 110 && Math.abs(p.y - y) < 16);
    let place = near.find((p) => Math.abs(p.z - z) < 2);
    if (!place) places.push((place = { x, y, z, below: near.length, share: 0, count: 0 }));
    place.share += hypothesis[3];
    place.count++;
  }
  for (const { x, y, z, below, share, count } of places.filter((place) => place.share >= 0.01)) {
    const poses = count > 1 ? ` (${count} poses)` : "";
    const height = Math.abs(z - places[0].z) < 2 ? "" : ` at height ${fixed(z, 1)} m`;
    const text = `${Math.round(100 * share)} %${poses}${height}`;
    const [align, side] = x + 8 * text.length < g.w ? ["left", 16] : ["right", -16];
    label(g, text, x + side, y + 14 * below, { align, ink: "ink", weight: 600 });
  }
}

class MapPanel {
  constructor(canvas) {
    this.canvas = canvas;
    this.backdrop = new Backdrop(canvas, (g) => {
      drawLayers(g, this.view.projection(), this.band);
      drawPath(g, this.view, this.band);
    });
    this.fit(false);
  }

  /** Show the whole map, or the path. */
  fit(wholeMap) {
    this.view = new View(this.canvas, run.layers[0].box, 5, 0.84);
    if (wholeMap || !tracked.includes(1)) return;
    // A lost pose can drift for kilometres, and must not shrink the map.
    const [x0, y0, x1, y1] = run.layers[0].box;
    const shown = [];
    for (let row = 0; row < SCANS; row += Math.ceil(SCANS / 5000)) {
      for (const [x, y] of [positionOf(row), referenceOf(row)]) {
        if (tracked[row] || (x0 < x && x < x1 && y0 < y && y < y1)) shown.push([x, y]);
      }
    }
    const near = new View(this.canvas, boxOf([...shown, positionOf(tracked.indexOf(1))]), 25, 0.7);
    // Cropping a small site would gain little.
    const [a, b, c, d] = boxOf(shown) ?? run.layers[0].box;
    const onMap = x0 < a && y0 < b && c < x1 && d < y1;
    if (!onMap || near.scale > 1.5 * this.view.scale) this.view = near;
  }

  reveal(row) {
    this.view.reveal(Number.isFinite(S.x[row]) ? positionOf(row) : referenceOf(row));
  }

  draw(row, { particles, points, hypotheses }, band) {
    this.band = band;
    const g = this.backdrop.surface([this.view.centre, this.view.scale, band]);
    const at = this.view.projection();
    for (const point of points) dot(g, at(point), 1.5, colour("scan"));
    const [pose, truth] = [at(positionOf(row)), at(referenceOf(row))];
    if (!(Math.hypot(pose[0] - truth[0], pose[1] - truth[1]) < 10)) {
      line(g, [pose, truth], colour("reference"));
      cross(g, truth, colour("reference"));
    }
    const ink = colour(conditionOf(row));
    line(g, [pose, ahead(pose, S.heading[row], 20)], ink, 4);
    dot(g, pose, 10, ink);
    dot(g, pose, 7.5, "#fff");
    drawParticles(g, at, particles, 2.5);
    if (hypotheses.length > 1) drawProbabilities(g, at, hypotheses);
    this.view.drawScale(g);
  }

  /** The map frame's coordinates at a pixel, in words. */
  coordinatesAt(x, y) {
    const point = inMapFrame([...this.view.pointAt(x, y), 0]);
    const parts = point.map((value, axis) => `${"xyz"[axis]} ${fixed(value, 2)}`);
    return `${parts.filter((_, axis) => axis !== UP_AXIS).join(", ")} m`;
  }
}

function writeLegend() {
  const names = run.conditions.filter((_, code) => S.condition.includes(code));
  const keys = names.map((name) => [conditionText(name), name, "solid"]);
  if (HAS_REFERENCE) keys.push(["reference", "ink", "dashed;border-width:1px"]);
  keys.push(["this scan", "scan", "dotted"], ["particles", "particle", "dotted"]);
  keys.push(["on other levels", "elsewhere", "solid"]);
  const key = ([text, ink, style]) =>
    `<span id="key-${ink}"><i style="color:var(--${ink});border-top-style:${style}"></i>${text}</span>`;
  byId("legend").innerHTML = keys.map(key).join("");
}
