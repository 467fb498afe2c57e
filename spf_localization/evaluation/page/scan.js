// The open scan: its belief close up, its figures and its explanation.

/** The outline of the region that holds 95 % of the horizontal position. */
function ellipse(row) {
  return Array.from({ length: 49 }, (_, k) => {
    const [u, v] = [Math.cos, Math.sin].map((f) => 2.448 * f((k * Math.PI) / 24));
    return [S.x[row] + S.lxx[row] * u, S.y[row] + S.lyx[row] * u + S.lyy[row] * v];
  });
}

function drawCloseup(row, { particles }, band) {
  const g = surface(byId("closeup"));
  if (!Number.isFinite(S.x[row]) && !particles.length) {
    return label(g, "No pose", g.w / 2, g.h / 2, { align: "center" });
  }
  const [outline, ink] = [ellipse(row), conditionOf(row)];
  const box = boxOf([...particles, ...outline, positionOf(row), referenceOf(row)]);
  const near = new View(g.canvas, box, 0.02, 0.68);
  const at = near.projection();
  if (near.scale < 30) drawLayers(g, at, band);
  line(g, outline.map(at), colour(ink), 2);
  drawParticles(g, at, particles, 2);
  dot(g, at(positionOf(row)), 3.5, colour(ink));
  const key = label(g, "◯ 95 % region", 8, 12, { ink });
  if (Number.isFinite(referenceOf(row)[0])) {
    cross(g, at(referenceOf(row)), colour("reference"));
    label(g, "+ reference", key + 18, 12, { ink: "reference" });
  }
  near.drawScale(g);
}

/** Fills a table with [heading, text, class] rows. They stay text, as users name their sensors. */
function fillTable(table, rows) {
  table.replaceChildren();
  for (const [heading, text, className = ""] of rows) {
    const cell = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    Object.assign(table.insertRow(), { className }).append(cell("th", heading), cell("td", text));
  }
}

function figuresOf(row) {
  const known = (value, text) => (Number.isFinite(value) ? text(value) : "none");
  const listed = (values, digits, unit) =>
    known(values[0], () => values.map((value) => fixed(value, digits)).join(", ") + unit);
  const note = tracked[row] ? "" : " (not counted)";
  const error = (value) => `${metres(value)}, ${S.turn[row]}°${note}`;
  const best = Number.isFinite(S.probability[row]) ? `, the best ${S.probability[row]} %` : "";
  return [
    ["State", conditionText(conditionOf(row))],
    ["Stamp", `${S.stamp[row].toFixed(3)} s`],
    ["x, y, z", listed(inMapFrame(positionOf(row)), 2, "")],
    ["Roll, pitch, yaw", listed([S.roll[row], S.pitch[row], S.yaw[row]], 1, "°")],
    ...(HAS_REFERENCE ? [["Error", known(S.error[row], error)]] : []),
    ["95 % bound", known(S.bound[row], metres)],
    ["Hypotheses", S.hypotheses[row] + best],
    ["Map support", known(S.support[row], (value) => `${value} %`)],
    ["Fit, time", `${S.fit[row]} %, ${S.ms[row]} ms`],
  ];
}

function explanationOf(row) {
  const [name, reason] = [conditionOf(row), run.reasons[S.reason[row]]];
  if (name === "wrong") {
    const where = S.error[row] > S.bound[row] ? "outside" : "no more than";
    const bound = `${where} its 95 % bound of ${metres(S.bound[row])}`;
    return `Tracking, but wrong: the pose is ${metres(S.error[row])} from the reference, ${bound}.`;
  }
  return `${name[0].toUpperCase()}${name.slice(1)}${reason ? `: ${reason}` : ""}.`;
}

const nearestKept = (row) => run.kept.rows[indexOfNearest(run.kept.rows, row)];

function writeScan(row, { kept }) {
  fillTable(byId("readout"), figuresOf(row));
  const statuses = run.sensors.map((sensor) => [sensor.name, statusOf(sensor, row)]);
  fillTable(byId("sensors"), statuses.map(([name, text]) => [name, text, statusClass(text)]));
  byId("unkept").hidden = kept;
  byId("nearest").textContent = `scan ${nearestKept(row) + 1}`;
  byId("why").textContent = explanationOf(row);
  byId("why").style.borderColor = colour(conditionOf(row));
  byId("clock").textContent = `scan ${row + 1} of ${SCANS}, ${S.t[row].toFixed(1)} s`;
}
