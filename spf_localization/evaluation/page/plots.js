// Drawing on canvases, with no knowledge of the run.

const colours = {};
const colour = (name) =>
  (colours[name] ??= getComputedStyle(document.body).getPropertyValue(`--${name}`).trim());

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A cleared context in CSS pixels, as large as the element `like`: `w` by `h`. */
function surface(canvas, like = canvas) {
  const ratio = window.devicePixelRatio || 1;
  const g = canvas.getContext("2d");
  [g.w, g.h] = [Math.max(like.clientWidth, 1), Math.max(like.clientHeight, 1)];
  [canvas.width, canvas.height] = [g.w * ratio, g.h * ratio];
  g.scale(ratio, ratio);
  g.lineJoin = "round";
  return g;
}

/** What takes long to draw on a canvas, kept until its size or the `key` changes. */
class Backdrop {
  constructor(canvas, paint) {
    Object.assign(this, { canvas, paint, copy: document.createElement("canvas") });
  }

  /** The canvas's context, with only the backdrop on it. */
  surface(key) {
    const g = surface(this.canvas);
    const state = [g.w, g.h, window.devicePixelRatio, key].join();
    if (state !== this.state) this.paint(surface(this.copy, this.canvas));
    this.state = state;
    g.drawImage(this.copy, 0, 0, g.w, g.h);
    return g;
  }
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

function cross(g, [x, y], stroke) {
  line(g, [[x - 8, y], [x + 8, y], [NaN, NaN], [x, y - 8], [x, y + 8]], stroke, 2.5);
}

/** The pixel `length` away from another, at an angle that turns from right to up. */
function ahead([x, y], degrees, length) {
  const angle = (degrees * Math.PI) / 180;
  return [x + length * Math.cos(angle), y - length * Math.sin(angle)];
}

/** Text with a white halo, cut in the middle if it is wider than `room`. Returns its width. */
function label(g, text, x, y, { align = "left", ink = "faint", weight = 400, room = 1e4 } = {}) {
  g.font = `${weight} 12px system-ui, sans-serif`;
  const letters = [...text];
  for (let n = 24; n > 0 && g.measureText(text).width > room; n--) {
    if (2 * n < letters.length) text = [...letters.slice(0, n), "…", ...letters.slice(-n)].join("");
  }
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
/** As toFixed, but never "-0.0". */
const fixed = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits);
/** A multiple of `step`, with the decimals that tell it from the next. */
const tickText = (value, step) => fixed(value, Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)));

/** The finite values in order: an even sample of them if they are many, and the extremes. */
function sortedSample(columns) {
  const sample = [];
  let [low, high] = [Infinity, -Infinity];
  for (const values of columns) {
    const stride = Math.ceil(values.length / 2000);
    for (let i = 0; i < values.length; i++) {
      if (values[i] < low) low = values[i];
      if (values[i] > high) high = values[i];
      if (i % stride === 0 && Number.isFinite(values[i])) sample.push(values[i]);
    }
  }
  return low > high ? [] : [low, ...sample.sort((a, b) => a - b), high];
}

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

  /** The metres at a pixel. */
  pointAt(x, y) {
    const [dx, dy] = [x - this.canvas.clientWidth / 2, y - this.canvas.clientHeight / 2];
    return [this.centre[0] + dx / this.scale, this.centre[1] - dy / this.scale];
  }

  /** Centre on a point, unless it is in view and clear of the edges. */
  reveal([x, y]) {
    const dx = (Math.abs(x - this.centre[0]) * this.scale) / this.canvas.clientWidth;
    const dy = (Math.abs(y - this.centre[1]) * this.scale) / this.canvas.clientHeight;
    if (Math.max(dx, dy) > 0.42) this.centre = [x, y];
  }

  move(dx, dy) {
    this.centre = [this.centre[0] - dx / this.scale, this.centre[1] + dy / this.scale];
  }

  zoom(factor, x, y) {
    const [dx, dy] = [x - this.canvas.clientWidth / 2, y - this.canvas.clientHeight / 2];
    this.move(-dx, -dy);
    this.scale = clamp(this.scale * factor, 1e-3, 2000);
    this.move(dx, dy);
  }

  drawScale(g) {
    const length = roundStep(45 / this.scale);
    const [right, left, y] = [g.w - 12, g.w - 12 - length * this.scale, g.h - 10];
    line(g, [[left, y - 4], [left, y], [right, y], [right, y - 4]], colour("ink"), 1.5);
    label(g, metres(length), (left + right) / 2, y - 10, { align: "center", ink: "ink" });
  }
}

/** An axis from pixel `bottom` to `top`: from zero, or logarithmic if a few values dwarf the rest. */
function sizeAxis(columns, bottom, top) {
  const sorted = sortedSample(columns).filter((value) => value > 0);
  const quantile = (share) => sorted[Math.floor(share * (sorted.length - 1))] ?? 1;
  const most = Math.max(2, Math.floor((bottom - top) / 22));
  const pixel = (share) => bottom + (top - bottom) * Math.max(share, 0);
  const ticks = [];
  if (quantile(1) > Math.min(15 * quantile(0.4), 200 * quantile(0.02))) {
    const low = Math.floor(Math.log10(quantile(0.02)));
    const high = Math.ceil(Math.log10(quantile(1)));
    const step = Math.ceil((high - low) / (most + 1));
    for (let power = low; power <= high; power += step) ticks.push(10 ** power);
    const y = (value) => pixel((Math.log10(value) - low) / (high - low));
    return { ticks, text: short, log: true, y };
  }
  const step = roundStep(quantile(1) / most);
  const count = Math.ceil(quantile(1) / step - 1e-6);
  for (let i = 0; i <= count; i++) ticks.push(i * step);
  return { ticks, text: short, y: (value) => pixel(value / (count * step)) };
}

/** An axis that spans the values, and one unit at least. What lies beyond it has no pixel. */
function spanAxis(columns, bottom, top) {
  const sorted = sortedSample(columns);
  const [least, most] = [sorted[0] ?? 0, sorted.at(-1) ?? 0];
  const span = Math.max(1.1 * (most - least), 1);
  const low = (least + most - span) / 2;
  const step = roundStep(span / Math.max(3, Math.floor((bottom - top) / 16)));
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= low + span; i++) ticks.push(i * step);
  const y = (value) =>
    value < low || value > low + span ? NaN : bottom + ((top - bottom) * (value - low)) / span;
  return { ticks, text: (value) => tickText(value, step), y };
}
