// The map from above, with vertical structure dark and ground pale.

const CUT_STEP_M = 0.25;

/** The [low, high] heights of the storey that the robot is on at a scan; null with no pose. */
function storeyAt(row) {
  const height = Number.isFinite(S.z[row]) ? S.z[row] : referenceOf(row)[2];
  // In steps about the usual height, so that the map stands still on a level floor.
  const usual = run.cut.usual_height_m;
  const level = usual + CUT_STEP_M * Math.round((height - usual) / CUT_STEP_M);
  return Number.isFinite(level) ? run.cut.band_m.map((offset) => level + offset) : null;
}

/** The heights of a layer's lowest and highest cells. */
const heightsOf = ({ cells, width, height, bottom_m, slice_m }) =>
  [cells[0], cells.at(-1)].map((cell) => bottom_m + (slice_m * cell) / (width * height));

/** For each pixel of a layer, how many of its slices between two heights are occupied. */
function slicesPerPixel({ cells, width, height, bottom_m, slice_m }, band) {
  const pixels = width * height;
  const [first, end] = (band ?? [-Infinity, Infinity]).map((z) =>
    countBelow(cells, pixels * Math.round((z - bottom_m) / slice_m)),
  );
  const counts = new Uint8ClampedArray(pixels);
  for (let i = first; i < end; i++) counts[cells[i] - pixels * Math.floor(cells[i] / pixels)]++;
  return counts;
}

/** The counts that ground and walls have in a whole map. */
function groundAndWall(counts) {
  const atMost = new Uint32Array(256);
  for (let i = 0; i < counts.length; i++) if (counts[i]) atMost[counts[i]]++;
  for (let count = 1; count < 256; count++) atMost[count] += atMost[count - 1];
  return [0.3, 0.985].map((share) => Math.max(countBelow(atMost, share * atMost[255]), 1));
}

/** A layer's picture, with its first row at the least y. The last one is kept. */
function layerImage(layer, band) {
  if (layer.band === String(band)) return layer.image;
  const counts = slicesPerPixel(layer, band);
  const mostOf = ([low, high]) => (0.8 * (high - low)) / layer.slice_m;
  const [ground, wall] = band ? [1, mostOf(band)] : groundAndWall(counts);
  const shades = new Uint8Array(4 * 256).fill(255);
  for (let count = 1; count < 256; count++) {
    const darkness = clamp(Math.log(count / ground) / Math.max(Math.log(wall / ground), 1), 0, 1);
    shades.fill(228 - 168 * darkness ** 1.5, 4 * count, 4 * count + 3);
  }
  const picture = (layer.picture ??= new ImageData(layer.width, layer.height));
  const [palette, pixels] = [shades, picture.data].map(({ buffer }) => new Uint32Array(buffer));
  for (let i = 0; i < counts.length; i++) pixels[i] = palette[counts[i]];
  const size = { width: layer.width, height: layer.height };
  layer.image ??= Object.assign(document.createElement("canvas"), size);
  layer.image.getContext("2d").putImageData(picture, 0, 0);
  layer.band = String(band);
  return layer.image;
}

/** Draws the map between the heights of `band`, or all of it for null. */
function drawLayers(g, at, band) {
  const placed = run.layers.map((layer) => [layer, ...at(layer.box), ...at(layer.box.slice(2))]);
  // What a finer layer hides need not be cut.
  const fills = ([, left, bottom, right, top]) => left < 0 && top < 0 && right > g.w && bottom > g.h;
  const visible = placed.slice(Math.max(placed.findLastIndex(fills), 0));
  for (const [layer, left, bottom, right, top] of visible) {
    g.save();
    g.imageSmoothingEnabled = (right - left) / layer.width < 4;
    g.imageSmoothingQuality = "high";
    g.scale(1, -1);
    g.drawImage(layerImage(layer, band), left, -bottom, right - left, bottom - top);
    g.restore();
  }
}
