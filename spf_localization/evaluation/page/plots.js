// Drawing on canvases, with no knowledge of the run.

const colours = {};
const colour = (name) =>
  (colours[name] ??= getComputedStyle(document.body).getPropertyValue(`--${name}`).trim());

/** A cleared context in CSS pixels, with the canvas's size as `w` and `h`. */
function surface(canvas) {
  const ratio = window.devicePixelRatio || 1;
  const g = canvas.getContext("2d");
  [g.w, g.h] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [g.w * ratio, g.h * ratio];
  g.scale(ratio, ratio);
  g.lineJoin = "round";
  return g;
}

/** A line through [x, y] points, broken wherever one is not finite. */
function line(g, points, stroke, width = 1, dash = []) {
  g.beginPath();
  let drawing = false;
  for (const [x, y] of points) {
    const finite = Number.isFinite(x + y);
    if (finite && drawing) g.lineTo(x, y);
    else if (finite) g.moveTo(x, y);
    drawing = finite;
  }
  Object.assign(g, { strokeStyle: stroke, lineWidth: width });
  g.setLineDash(dash);
  g.stroke();
  g.setLineDash([]);
}

function dot(g, [x, y], radius, fill) {
  g.beginPath();
  g.arc(x, y, radius, 0, 2 * Math.PI);
  g.fillStyle = fill;
  g.fill();
}

/** Text with a white halo. Returns its width. */
function label(g, text, x, y, { align = "left", ink = "faint", weight = 400 } = {}) {
  g.font = `${weight} 12px system-ui, sans-serif`;
  Object.assign(g, { textAlign: align, textBaseline: "middle", strokeStyle: "#fff", lineWidth: 3 });
  g.strokeText(text, x, y);
  g.fillStyle = colour(ink);
  g.fillText(text, x, y);
  return g.measureText(text).width;
}

/** The smallest of 1, 2 or 5 times a power of ten that is at least `value`. */
function roundStep(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= value * 0.999);
}

const short = (value) => String(Number(value.toPrecision(3)));
const metres = (value) => (value < 1 ? `${short(value * 100)} cm` : `${short(value)} m`);

/** [low x, low y, high x, high y] of the finite points; null if there are none. */
function boxOf(points) {
  let box = null;
  for (const [x, y] of points) {
    if (!Number.isFinite(x + y)) continue;
    const [a, b, c, d] = box ?? [x, y, x, y];
    box = [Math.min(a, x), Math.min(b, y), Math.max(c, x), Math.max(d, y)];
  }
  return box;
}

/** A view from above: x to the right, y up. */
class View {
  constructor(canvas, [x0, y0, x1, y1], leastSpan, fill) {
    this.canvas = canvas;
    this.centre = [(x0 + x1) / 2, (y0 + y1) / 2];
    const across = canvas.clientWidth / Math.max(x1 - x0, leastSpan);
    this.scale = fill * Math.min(across, canvas.clientHeight / Math.max(y1 - y0, leastSpan));
  }

  /** A function from metres to pixels. */
  projection() {
    const [w, h] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const { centre, scale } = this;
    return ([x, y]) => [w / 2 + (x - centre[0]) * scale, h / 2 - (y - centre[1]) * scale];
  }

  move(dx, dy) {
    this.centre = [this.centre[0] - dx / this.scale, this.centre[1] + dy / this.scale];
  }

  zoom(factor, x, y) {
    const [dx, dy] = [x - this.canvas.clientWidth / 2, y - this.canvas.clientHeight / 2];
    this.move(-dx, -dy);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-3), 2000);
    this.move(dx, dy);
  }

  drawScale(g) {
    const length = roundStep(45 / this.scale);
    const [right, left, y] = [g.w - 12, g.w - 12 - length * this.scale, g.h - 10];
    line(g, [[left, y - 4], [left, y], [right, y], [right, y - 4]], colour("ink"), 1.5);
    label(g, metres(length), (left + right) / 2, y - 10, { align: "center", ink: "ink" });
  }
}

/** An axis for `values` from pixel `bottom` to `top`: logarithmic if a few would flatten the rest. */
function valueAxis(values, bottom, top) {
  const sorted = values.filter((value) => value > 0 && value < Infinity).sort((a, b) => a - b);
  const quantile = (share) => sorted[Math.floor(share * (sorted.length - 1))] ?? 1;
  const most = Math.max(2, Math.floor((bottom - top) / 22));
  const pixel = (share) => bottom + (top - bottom) * Math.max(share, 0);
  const ticks = [];
  if (quantile(1) > Math.min(15 * quantile(0.4), 200 * quantile(0.02))) {
    const low = Math.floor(Math.log10(quantile(0.02)));
    const high = Math.ceil(Math.log10(quantile(1)));
    const step = Math.ceil((high - low) / (most + 1));
    for (let power = low; power <= high; power += step) ticks.push(10 ** power);
    return { ticks, log: true, y: (value) => pixel((Math.log10(value) - low) / (high - low)) };
  }
  const step = roundStep(quantile(1) / most);
  const count = Math.ceil(quantile(1) / step - 1e-6);
  for (let i = 0; i <= count; i++) ticks.push(i * step);
  return { ticks, log: false, y: (value) => pixel(value / (count * step)) };
}
