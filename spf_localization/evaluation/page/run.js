// The run's data, as page_data.py wrote it. A row is a scan's number less one.

const byId = (id) => document.getElementById(id);

/** The numbers that packing.py packed. */
async function unpack({ count, decimals, deflated }) {
  const text = atob(deflated);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const [values, scale] = [new Float64Array(count), 10 ** decimals];
  for (let i = 0, sum = 0; i < count; i++) {
    let code = 0;
    for (let at = bytes.length - count + i; at >= 0; at -= count) code = 256 * code + bytes[at];
    const size = Math.floor(code / 2);
    sum += code > 2 * size ? size : -size;
    values[i] = code ? sum / scale : NaN;
  }
  return values;
}

const unpacking = [];
const run = JSON.parse(byId("data").textContent, function (key, value) {
  if (value?.deflated) unpacking.push(unpack(value).then((values) => (this[key] = values)));
  return value;
});
await Promise.all(unpacking);

const S = run.scans;
const SCANS = S.t.length;
const HAS_REFERENCE = "error" in S;
const conditionOf = (row) => run.conditions[S.condition[row]];
const conditionText = (name) => (name === "wrong" ? "tracking, but wrong" : name);
const tracked = Uint8Array.from(S.condition, (code) => /tracking|wrong/.test(run.conditions[code]));
const whileTracking = (values) => values.map((value, row) => (tracked[row] ? value : NaN));
const positionOf = (row) => [S.x[row], S.y[row], S.z[row]];
const referenceOf = (row) => (HAS_REFERENCE ? [S.rx[row], S.ry[row], S.rz[row]] : [NaN, NaN, NaN]);

/** A point of the page's frame in the map frame. */
const inMapFrame = (point) =>
  [0, 1, 2].map((axis) => point.reduce((sum, v, i) => sum + v * run.R_page_map[i][axis], 0));
const UP_AXIS = run.R_page_map[2].findIndex((value) => value);
const UP_NAME = (run.R_page_map[2][UP_AXIS] < 0 ? "-" : "") + "xyz"[UP_AXIS];

/** How many of the sorted values are less than `value`. */
function countBelow(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function indexOfNearest(sorted, value) {
  const after = Math.min(countBelow(sorted, value), sorted.length - 1);
  return after && value - sorted[after - 1] <= sorted[after] - value ? after - 1 : after;
}

const statusOf = (sensor, row) => sensor.statuses[countBelow(sensor.rows, row + 1) - 1];
/** A status's name in the style sheet: in-use, absent or set-aside. */
const statusClass = (status) => status.split(":")[0].replace(" ", "-");

/** A scan's particles, points and hypotheses as [x, y, z, value]; none unless they were `kept`. */
function snapshotOf(row) {
  const index = run.kept.rows.indexOf(row);
  const part = ({ starts, x, y, z, value }) => {
    const items = [];
    for (let i = starts[index]; i < starts[index + 1]; i++) items.push([x[i], y[i], z[i], value?.[i]]);
    return items;
  };
  const { particles, points, hypotheses } = run.kept;
  return {
    kept: index >= 0,
    particles: part(particles),
    points: part(points),
    hypotheses: part(hypotheses),
  };
}
