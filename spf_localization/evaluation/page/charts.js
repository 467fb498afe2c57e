// The state, the sensors and the figures over time.

const AXIS_RIGHT = 14;
const LANE = 13;

function chartList() {
  const [bound, height] = [S.bound, S.z].map((values) => ({ values, ink: "tracking" }));
  const position = { title: "Position uncertainty, m", series: [bound] };
  // A lost pose can fall for kilometres, and must not set the axis once it has left the map.
  const [low, high] = heightsOf(run.layers[0]);
  const heights = [S.z.map((z, row) => (tracked[row] || (low - 3 < z && z < high + 3) ? z : NaN))];
  const level = { title: `Height (${UP_NAME}), m`, series: [height], axis: spanAxis, over: heights };
  if (HAS_REFERENCE) {
    // The scans that the tiles count.
    position.title = "Error while tracking, m";
    position.series = [
      { values: whileTracking(S.bound), ink: "tracking", name: "95 % bound" },
      { values: whileTracking(S.error), ink: "ink", name: "error" },
    ];
    level.series.unshift({ values: S.rz, ink: "reference", name: "reference" });
    height.name = "estimate";
    heights.push(S.rz);
  }
  const percent = [new Float64Array(SCANS).fill(100)];
  const agreement = [
    { values: S.support, ink: "scan", name: "map support" },
    { values: S.fit, ink: "faint", name: "fit" },
  ];
  return [
    { ...position, share: 0.32 },
    { ...level, share: 0.24 },
    { title: "Agreement, %", share: 0.22, series: agreement, over: percent },
    { title: "Time per scan, ms", share: 0.22, series: [{ values: S.ms, ink: "faint" }] },
  ];
}

/** Strips of colour: each has a name, and the first row and the text of each of its stretches. */
function laneList() {
  const rows = [...S.condition.keys()].filter((row) => S.condition[row] !== S.condition[row - 1]);
  const state = { name: "State", rows, statuses: rows.map((row) => conditionText(conditionOf(row))) };
  return [
    { ...state, inks: rows.map(conditionOf) },
    ...run.sensors.map((sensor) => ({ ...sensor, inks: sensor.statuses.map(statusClass) })),
  ];
}

class ChartsPanel {
  constructor(canvas) {
    this.canvas = canvas;
    this.charts = chartList();
    this.lanes = laneList();
    this.backdrop = new Backdrop(canvas, (g) => this.paint(g));
    this.left = 98;
    // The last scan needs some width too.
    this.duration = Math.max((S.t.at(-1) * SCANS) / Math.max(SCANS - 1, 1), 0.1);
    this.show(0, this.duration);
    canvas.style.minHeight = `${LANE * this.lanes.length + 270}px`;
  }

  /** Show `span` seconds from `start`, as far as the run allows. */
  show(start, span) {
    this.span = Math.min(span, this.duration);
    this.start = clamp(start, 0, this.duration - this.span);
  }

  get pixelsPerSecond() {
    return (this.canvas.clientWidth - this.left - AXIS_RIGHT) / this.span;
  }

  timeAt(x) {
    return this.start + (x - this.left) / this.pixelsPerSecond;
  }

  rowAt(x) {
    return indexOfNearest(S.t, this.timeAt(x));
  }

  zoom(factor, x) {
    const [t, span] = [this.timeAt(x), Math.max(this.span / factor, (10 * this.duration) / SCANS)];
    this.show(t - ((t - this.start) * span) / this.span, span);
  }

  reveal(row) {
    const t = S.t[row];
    if (t < this.start || t > this.start + this.span) this.show(t - this.span / 2, this.span);
  }

  /** What the lane under a pixel says there. */
  textAt(x, y) {
    const lane = this.lanes[Math.floor((y - 8) / LANE)];
    return lane ? `${lane.name}: ${statusOf(lane, this.rowAt(x))}` : "";
  }

  draw(row) {
    const g = this.backdrop.surface([this.start, this.span]);
    const x = this.x(S.t[row]);
    if (x < this.left || x > g.w - AXIS_RIGHT) return;
    line(g, [[x, 5], [x, g.h - 24]], colour("faint"));
    for (const { series, y } of this.charts) {
      for (const { values, ink } of series) dot(g, [x, y(values[row])], 3.5, colour(ink));
    }
  }

  paint(g) {
    const { left, start, pixelsPerSecond } = this;
    this.x = (t) => left + (t - start) * pixelsPerSecond;
    this.rows = [countBelow(S.t, start), countBelow(S.t, start + this.span + 1e-6)];
    const keys = run.sensors.length ? ["in use", "absent", "set aside"] : [];
    const [first, last] = [8 + LANE * this.lanes.length + (keys.length && 15), g.h - 24];
    this.lanes.forEach((lane, i) => this.paintLane(g, lane, 8 + i * LANE, i ? null : [first, last]));
    let [x, top] = [left, first];
    for (const status of keys) {
      g.fillStyle = colour(statusClass(status));
      g.fillRect(x, first - 11, 12, 9);
      x += 26 + label(g, status, x + 16, first - 6);
    }
    for (const chart of this.charts) {
      const bottom = top + chart.share * (last - first);
      this.paintChart(g, chart, top, bottom);
      top = bottom;
    }
    if (this.span === this.duration && SCANS > g.w) label(g, "Scroll: zoom", 6, last + 13);
    const step = roundStep(60 / pixelsPerSecond);
    for (let i = Math.ceil(start / step); this.x(i * step) < g.w - 20; i++) {
      label(g, `${tickText(i * step, step)} s`, this.x(i * step), last + 13, { align: "center" });
    }
  }

  /** `tint` is the top and bottom of the area in which troubles are shaded too. */
  paintLane(g, { name, rows, inks }, top, tint) {
    const style = tint ? { ink: "ink", weight: 600 } : {};
    label(g, name, this.left - 6, top + 6, { align: "right", room: this.left - 8, ...style });
    const right = g.w - AXIS_RIGHT;
    // Troubles go on top and are never too thin to see.
    for (const ink of ["absent", "in-use", "set-aside", ...run.conditions]) {
      const isTrouble = !["absent", "in-use", "tracking"].includes(ink);
      const spans = [];
      rows.forEach((row, i) => {
        if (inks[i] !== ink) return;
        const [from, to] = [this.x(S.t[row]), this.x(S.t[rows[i + 1]] ?? this.duration)];
        if (to <= this.left || from > right) return;
        const x = Math.max(from, this.left);
        const end = Math.max(Math.min(to, right), x + (isTrouble ? 3 : 0));
        if (x <= spans.at(-1)?.[1]) spans.at(-1)[1] = end;
        else spans.push([x, end]);
      });
      for (const [x, end] of spans) {
        g.fillStyle = colour(ink);
        g.fillRect(x, top, end - x, LANE - 2);
        g.fillStyle = `${colour(ink)}22`;
        if (tint && isTrouble) g.fillRect(x, tint[0], end - x, tint[1] - tint[0]);
      }
    }
  }

  paintChart(g, chart, top, bottom) {
    const { title, series, axis = sizeAxis, over = series.map(({ values }) => values) } = chart;
    const { ticks, text, log, y } = axis(over.map((v) => v.subarray(...this.rows)), bottom, top + 26);
    chart.y = y;
    let right = g.w - AXIS_RIGHT;
    for (const { ink, name } of series.filter(({ name }) => name)) {
      right -= 8 + label(g, `— ${name}`, right, top + 13, { align: "right", ink });
    }
    const style = { ink: "ink", weight: 600, room: right - 8 };
    label(g, log ? `${title} (log)` : title, 8, top + 13, style);
    for (const tick of ticks) {
      line(g, [[this.left, y(tick)], [g.w - AXIS_RIGHT, y(tick)]], colour("rule"));
      label(g, text(tick), this.left - 6, y(tick), { align: "right" });
    }
    g.lineCap = "round";
    const scans = this.rows[1] - this.rows[0];
    for (const { values, ink } of series) {
      const points = this.envelope(values).map(([x, value]) => [x, y(value)]);
      // Dense lines become bands, and one must show through the other.
      line(g, points, colour(ink) + (scans > 2 * g.w ? "a0" : ""), 1.3);
      if (scans < 60) points.forEach((p) => dot(g, p, 2, colour(ink)));
    }
  }

  /** [x, value] of the least and the greatest value in each column of pixels, so no peak is lost. */
  envelope(values) {
    const points = [];
    for (let [row, end] = this.rows; row < end; ) {
      const x = this.x(S.t[row]);
      let [low, high] = [Infinity, -Infinity];
      for (; row < end && this.x(S.t[row]) < x + 1; row++) {
        if (values[row] < low) low = values[row];
        if (values[row] > high) high = values[row];
      }
      points.push(...(low > high ? [[x, NaN]] : [[x, low], [x + 0.01, high]]));
    }
    return points;
  }
}
