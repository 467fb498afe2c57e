// The run's plots. Samples are scans on the time axis; frames are the samples with particles.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);

function unpack(text, columns = 1) {
  const values = new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  if (columns === 1) return Array.from(values);
  const row = (_, i) => Array.from(values.subarray(i * columns, (i + 1) * columns));
  return Array.from({ length: values.length / columns }, row);
}

const S = Object.fromEntries(Object.entries(run.samples).map(([k, v]) => [k, unpack(v)]));
const condition = S.condition.map((code) => run.conditions[code]);
const tracked = condition.map((name) => name === "tracking" || name === "wrong");
const path = S.x.map((x, i) => [x, S.y[i]]);
const truth = S.rx ? S.rx.map((x, i) => [x, S.ry[i]]) : [];
const duration = Math.max(S.t.at(-1), 0.1);
const slider = byId("slider");
const AXIS_LEFT = 50;
const AXIS_RIGHT = 16;
let view;
let playing = null;

function currentFrame() {
  const frame = run.frames[slider.value];
  return {
    i: frame.sample,
    particles: unpack(frame.particles, 3),
    points: unpack(frame.points, 2),
    hypotheses: unpack(frame.hypotheses, 3),
  };
}

function drawLayers(g, at) {
  for (const { image, box, cell_m } of run.layers) {
    const [[left, top], [right, bottom]] = [at([box[0], box[3]]), at([box[2], box[1]])];
    g.imageSmoothingEnabled = (cell_m * (right - left)) / (box[2] - box[0]) < 4;
    g.imageSmoothingQuality = "high";
    g.drawImage(image, left, top, right - left, bottom - top);
  }
}

function drawParticles(g, at, particles, size) {
  for (const particle of particles) {
    const [x, y] = at(particle);
    const tip = [x + 4 * size * Math.cos(particle[2]), y - 4 * size * Math.sin(particle[2])];
    line(g, [[x, y], tip], `${colour("ink")}80`);
    dot(g, [x, y], size, colour("ink"));
  }
}

/** A jump after a recovery is not a path that anything took. */
function pathSteps() {
  const steps = path.slice(1).map(([x, y], i) => Math.hypot(x - path[i][0], y - path[i][1]));
  const typical = steps.filter((_, i) => tracked[i] && tracked[i + 1]).sort((a, b) => a - b);
  const longest = Math.max(3, 5 * (typical[Math.floor(typical.length * 0.9)] ?? 0));
  return steps.flatMap((step, i) => (tracked[i] && tracked[i + 1] && step < longest ? [i] : []));
}
const steps = pathSteps();

/** Hypotheses whose labels would overlap share one, until the reader zooms in. */
function drawProbabilities(g, at, hypotheses) {
  const places = [];
  for (const hypothesis of hypotheses) {
    const [x, y] = at(hypothesis);
    let place = places.find((p) => Math.abs(p.x - x) < 110 && Math.abs(p.y - y) < 16);
    if (!place) places.push((place = { x, y, share: 0, count: 0 }));
    place.share += hypothesis[2];
    place.count++;
  }
  for (const { x, y, share, count } of places.filter((place) => place.share >= 0.01)) {
    const text = `${Math.round(100 * share)} %${count > 1 ? ` (${count} poses)` : ""}`;
    label(g, text, x + 14, y, { ink: "ink", weight: 600 });
  }
}

function drawMap(frame) {
  const [g, at] = [surface(byId("map")), view.projection()];
  drawLayers(g, at);
  for (const point of frame.points) dot(g, at(point), 1.5, colour("scan"));
  g.lineCap = "round";
  for (const i of steps) line(g, [at(path[i]), at(path[i + 1])], colour(condition[i + 1]), 4);
  g.lineCap = "butt";
  path.forEach((p, i) => tracked[i] && dot(g, at(p), 2, colour(condition[i])));
  line(g, truth.map(at), colour("ink"), 1, [4, 3]);
  path.forEach((p, i) => tracked[i] || dot(g, at(p), 3.5, colour(condition[i])));
  for (const [text, i] of [["start", tracked.indexOf(true)], ["end", tracked.lastIndexOf(true)]]) {
    if (i < 0) continue;
    const [x, y] = at(path[i]);
    label(g, text, x, y + (text === "end" ? -19 : 19), { align: "center", ink: "ink" });
  }
  const [x, y] = at(path[frame.i]);
  dot(g, [x, y], 10, colour(condition[frame.i]));
  dot(g, [x, y], 7.5, "#fff");
  drawParticles(g, at, frame.particles, 2.5);
  if (frame.hypotheses.length > 1) drawProbabilities(g, at, frame.hypotheses);
  view.drawScale(g);
}

/** The outline of the region that holds 95 % of the horizontal position. */
function ellipse(i) {
  const a = Math.sqrt(S.xx[i]);
  const b = S.xy[i] / a;
  const c = Math.sqrt(Math.max(S.yy[i] - b * b, 0));
  return Array.from({ length: 49 }, (_, k) => {
    const [u, v] = [Math.cos, Math.sin].map((f) => 2.448 * f((k * Math.PI) / 24));
    return [S.x[i] + a * u, S.y[i] + b * u + c * v];
  });
}

function drawCloseup({ i, particles }) {
  const g = surface(byId("closeup"));
  const outline = ellipse(i);
  const box = boxOf([...particles, ...outline, ...truth.slice(i, i + 1)]);
  if (!box) return label(g, "No particles", g.w / 2, g.h / 2, { align: "center" });
  const near = new View(g.canvas, box, 0.02, 0.75);
  const at = near.projection();
  if (near.scale < 30) drawLayers(g, at);
  line(g, outline.map(at), colour(condition[i]), 2);
  drawParticles(g, at, particles, 2);
  const key = label(g, "◯ 95 % region", 8, 12, { ink: condition[i] });
  if (Number.isFinite(S.rx?.[i])) {
    const [x, y] = at(truth[i]);
    line(g, [[x - 8, y], [x + 8, y], [NaN, NaN], [x, y - 8], [x, y + 8]], colour("lost"), 2.5);
    label(g, "+ reference", key + 18, 12, { ink: "lost" });
  }
  near.drawScale(g);
}

function chartList() {
  const bound = { values: S.bound, ink: "tracking", name: "reported 95 % bound" };
  const error = S.error ? [{ values: S.error, ink: "ink", name: "error" }] : [];
  const title = S.error ? "Position error, m" : "Position uncertainty, m";
  const percent = (shares) => shares.map((share) => 100 * share);
  const fit = { values: percent(S.fit), ink: "faint", name: "points that fit" };
  const support = { values: percent(S.support), ink: "scan", name: "map support" };
  return [
    { title, share: 0.42, series: [bound, ...error] },
    { title: "Agreement with the map, %", share: 0.3, series: [support, fit], most: 100 },
    { title: "Time per scan, ms", share: 0.28, series: [{ values: S.ms }] },
  ];
}

function drawChart(g, x, { title, series, most }, top, bottom, current) {
  const axis = valueAxis(most ? [most] : series.flatMap(({ values }) => values), bottom, top + 24);
  const heading = axis.log ? `${title} (log)` : title;
  label(g, heading, AXIS_LEFT, top + 13, { ink: "ink", weight: 600 });
  for (const tick of axis.ticks) {
    line(g, [[x(0), axis.y(tick)], [x(duration), axis.y(tick)]], colour("rule"));
    label(g, short(tick), AXIS_LEFT - 6, axis.y(tick), { align: "right" });
  }
  let right = g.w - AXIS_RIGHT;
  for (const { values, ink = "faint", name } of series) {
    const points = values.map((value, i) => [x(S.t[i]), axis.y(value)]);
    line(g, points, colour(ink), 1.3);
    if (points.length < 60) points.forEach((point) => dot(g, point, 2, colour(ink)));
    dot(g, points[current], 3.5, colour(ink));
    if (name) right -= 12 + label(g, `— ${name}`, right, top + 13, { align: "right", ink });
  }
}

function drawCharts(frame) {
  const g = surface(byId("charts"));
  const x = (t) => AXIS_LEFT + (t / duration) * (g.w - AXIS_LEFT - AXIS_RIGHT);
  const [first, last] = [24, g.h - 24];
  label(g, "State", AXIS_LEFT - 6, 16, { align: "right", ink: "ink", weight: 600 });
  // Troubles go on top and are never too thin to see.
  for (const name of run.conditions) {
    for (let i = condition.indexOf(name), end; i >= 0; i = condition.indexOf(name, end)) {
      for (end = i; condition[end] === name; ) end++;
      const width = Math.max(x(S.t[end] ?? duration) - x(S.t[i]), 3);
      g.fillStyle = colour(name);
      g.fillRect(x(S.t[i]), 9, width, 14);
      g.fillStyle = `${colour(name)}22`;
      if (name !== "tracking") g.fillRect(x(S.t[i]), first, width, last - first);
    }
  }
  line(g, [[x(S.t[frame.i]), 6], [x(S.t[frame.i]), last]], colour("ink"));
  let top = first;
  for (const chart of chartList()) {
    const bottom = top + chart.share * (last - first);
    drawChart(g, x, chart, top, bottom, frame.i);
    top = bottom;
  }
  const step = roundStep((duration * 70) / g.w);
  for (let t = 0; t <= duration * 1.0001; t += step) {
    label(g, `${short(t)} s`, Math.min(x(t), g.w - 22), last + 13, { align: "center" });
  }
}

function writeReadout({ i }) {
  const known = (value, text) => (Number.isFinite(value) ? text(value) : "none");
  const position = [S.x[i] + run.origin[0], S.y[i] + run.origin[1], S.z[i]];
  const rows = [
    ["State", condition[i] === "wrong" ? "tracking, but wrong" : condition[i]],
    ["x, y, z", known(S.x[i], () => position.map((value) => value.toFixed(2)).join(", "))],
    ...(S.error ? [["Error", known(S.error[i], metres)]] : []),
    ["95 % bound", known(S.bound[i], metres)],
    ["Hypotheses", S.hypotheses[i]],
    ["Map support", `${Math.round(100 * S.support[i])} %`],
    ["Fit, time", `${Math.round(100 * S.fit[i])} %, ${short(S.ms[i])} ms`],
  ];
  byId("readout").innerHTML = rows.map(([k, v]) => `<tr><th>${k}</th><td>${v}</td></tr>`).join("");
  const state = tracked[i] ? "Tracking" : condition[i] === "lost" ? "Lost" : "Searching";
  byId("why").textContent = `${state}: ${run.reasons[S.reason[i]]}.`;
  byId("why").style.borderColor = colour(condition[i]);
  byId("clock").textContent = `scan ${S.row[i] + 1} of ${run.scans}, ${S.t[i].toFixed(1)} s`;
}

function draw() {
  const frame = currentFrame();
  for (const part of [drawMap, drawCloseup, drawCharts, writeReadout]) part(frame);
}

function seek(column, value) {
  const distances = run.frames.map((frame) => Math.abs(column[frame.sample] - value));
  slider.value = distances.indexOf(Math.min(...distances));
  draw();
}

function fit(wholeMap) {
  view = new View(byId("map"), run.layers[0].box, 5, 0.92);
  if (!wholeMap && tracked.includes(true)) {
    // A lost pose can drift for kilometres, and must not shrink the map.
    const [x0, y0, x1, y1] = run.layers[0].box;
    const shown = ([x, y], i) => tracked[i] || (x0 < x && x < x1 && y0 < y && y < y1);
    const box = boxOf([...path.filter(shown), ...truth.filter(shown)]);
    const near = new View(byId("map"), box, 25, 0.7);
    // Cropping a small site would gain little.
    if (Math.abs(Math.log(near.scale / view.scale)) > 0.25) view = near;
  }
  draw();
}

function play(on) {
  clearInterval(playing);
  const atEnd = () => slider.value === slider.max;
  if (on && atEnd()) slider.value = 0;
  const advance = () => (atEnd() ? play(false) : (slider.stepUp(), draw()));
  playing = on ? setInterval(advance, run.frames.length < 60 ? 250 : 80) : null;
  byId("play").textContent = on ? "Pause" : "Play";
}

function connectControls() {
  slider.max = run.frames.length - 1;
  slider.oninput = draw;
  byId("play").onclick = () => play(!playing);
  byId("fit-path").onclick = window.onresize = () => fit(false);
  byId("fit-map").onclick = () => fit(true);
  for (const button of document.querySelectorAll("[data-row]")) {
    button.onclick = () => seek(S.row, Number(button.dataset.row));
  }
  const [map, charts] = [byId("map"), byId("charts")];
  map.onwheel = (event) => {
    event.preventDefault();
    view.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, event.offsetX, event.offsetY);
    drawMap(currentFrame());
  };
  map.onpointermove = (event) => {
    if (!event.buttons) return;
    view.move(event.movementX, event.movementY);
    drawMap(currentFrame());
  };
  charts.onpointerdown = charts.onpointermove = (event) => {
    const share = (event.offsetX - AXIS_LEFT) / (charts.clientWidth - AXIS_LEFT - AXIS_RIGHT);
    if (event.buttons) seek(S.t, share * duration);
  };
}

function writeLegend() {
  const names = run.conditions.filter((name) => condition.includes(name));
  const keys = names.map((name) => [name === "wrong" ? "tracking, but wrong" : name, name, "solid"]);
  if (truth.length) keys.push(["reference", "ink", "dashed;border-width:1px"]);
  keys.push(["this scan", "scan", "dotted"], ["particles", "ink", "dotted"]);
  const key = ([text, ink, style]) =>
    `<span><i style="color:var(--${ink});border-top-style:${style}"></i>${text}</span>`;
  byId("legend").innerHTML = keys.map(key).join("");
}

const loaded = run.layers.map(
  (layer) => new Promise((onload) => (layer.image = Object.assign(new Image(), { onload, src: layer.png }))),
);
Promise.all(loaded).then(() => {
  writeLegend();
  connectControls();
  // report.html#scan=120 opens at that scan.
  fit(false);
  seek(S.row, Number(/scan=(\d+)/.exec(location.hash)?.[1] ?? 1) - 1);
  document.body.dataset.ready = "true";
});
