// The arrays that packing.py made into text. The scripts of this folder are joined into one module.

const UNKNOWN = -32768;

async function inflated(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function loadLibrary(text) {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await inflated(text.slice(text.indexOf("*/") + 2)));
  document.head.append(script);
}

// One field at one time, in the order of its grid's points.
async function unpackValues(frame) {
  const bytes = new Uint8Array(await inflated(frame.codes)), values = new Float64Array(bytes.length / 2);
  for (let i = 0, slope = 0, code = 0; i < values.length; i++) {
    slope = (slope + bytes[i] + 256 * bytes[values.length + i] - 128) & 0xffff;
    code = (code + slope) << 16 >> 16;
    values[i] = code === UNKNOWN ? NaN : Math.sign(code) * frame.least * Math.exp((Math.abs(code) - 1) * frame.step);
  }
  return values;
}

// A grid gains `sample([i, j, k])`: the place of that point's value and its region, or null outside the tissue.
async function unpackGrid(grid, node) {
  const [nx, ny, nz] = grid.axes.map(axis => axis.length);
  const within = ([i, j, k]) => i >= 0 && j >= 0 && k >= 0 && i < nx && j < ny && k < nz;
  grid.spacing = grid.axes.map(axis => (axis.at(-1) - axis[0]) / (axis.length - 1));
  if (!grid.regions) {  // a radial field has a value for each squared distance
    const furthest = (node.high[0] / grid.spacing[0]) ** 2 + 1e-7;
    grid.sample = index => {
      const place = index.reduce((sum, i) => sum + (i - (nx - 1) / 2) ** 2, 0);
      return within(index) && place <= furthest ? { place, region: 0 } : null;
    };
    return;
  }
  const regions = new Uint32Array(await inflated(grid.regions));
  let count = 0;
  const places = regions.map(region => region ? count++ : 0);
  grid.sample = index => {
    const at = index[0] + nx * (index[1] + ny * index[2]);
    return within(index) && regions[at] ? { place: places[at], region: regions[at] - 1 } : null;
  };
}

// A node gains its `surfaces`: the coordinates along each axis, and the triangles.
async function unpackNode(node) {
  if (node.surfaces) return;
  const points = new Float32Array(await inflated(node.points)), rows = new Int32Array(await inflated(node.triangles));
  const along = axis => Float64Array.from({ length: points.length / 3 }, (_, i) => node.low[axis] + points[3 * i + axis]);
  const triangles = Array.from({ length: rows.length / 6 }, (_, t) => {
    const [a, b, c, inner, outer, layer] = rows.subarray(6 * t, 6 * t + 6);
    return { corners: [a, b, c], inner, outer, layer };
  });
  await Promise.all(node.grids.map(grid => unpackGrid(grid, node)));
  node.surfaces = { coordinates: [0, 1, 2].map(along), triangles };
}
