// A plane of a grid as pixels. Their regions come from the surfaces, so that edges are sharper than the grid is fine.

const PIXELS = 300, OUTSIDE = -1;
const REACH = 2;  // steps of the grid, within which a pixel looks for a point

class Section {
  constructor(node, grid, normal, plane) {
    Object.assign(this, { node, grid, normal, plane, offset: grid.axes[normal][plane] });
    this.across = [0, 1, 2].filter(axis => axis !== normal);
    const sides = this.across.map(axis => node.high[axis] - node.low[axis]);
    [this.us, this.vs] = this.across.map((axis, d) => {
      const count = Math.max(Math.round(PIXELS * sides[d] / Math.max(...sides)), 24);
      return Array.from({ length: count }, (_, i) => node.low[axis] + sides[d] * (i + 0.5) / count);
    });
    this.lines = this.cut();
    this.regions = this.filled();
    const [columns, rows] = this.across.map(axis => grid.axes[axis]);
    this.samples = rows.map((_, j) => columns.map((_, i) => grid.sample(this.inSpace(i, j, plane))));
  }

  // Three numbers in the order x, y, z, from two across the plane and one along its normal.
  inSpace(u, v, w = this.offset) {
    const all = [u, v];
    all.splice(this.normal, 0, w);
    return all;
  }

  // Where the surfaces cross it. A plane that lies in a flat wall is cut just inside.
  cut() {
    const { coordinates, triangles } = this.node.surfaces, heights = coordinates[this.normal], lines = [];
    const low = this.node.low[this.normal], high = this.node.high[this.normal], inset = 1e-5 * (high - low);
    const level = Math.min(Math.max(this.offset + inset / 7, low + inset), high - inset);
    for (const triangle of triangles) {
      const below = triangle.corners.filter(corner => heights[corner] <= level);
      if (below.length % 3 === 0) continue;
      const ends = below.flatMap(a => triangle.corners.filter(b => heights[b] > level).map(b => {
        const part = (level - heights[a]) / (heights[b] - heights[a]);
        return this.across.map(axis => coordinates[axis][a] + part * (coordinates[axis][b] - coordinates[axis][a]));
      }));
      lines.push({ ends, triangle });
    }
    return lines;
  }

  // The region of each pixel, by the even–odd rule along each row.
  filled() {
    return this.vs.map(v => {
      const crossings = [], within = new Set();
      for (const { ends: [a, b], triangle } of this.lines) {
        if (a[1] > v !== b[1] > v) crossings.push({ u: a[0] + (b[0] - a[0]) * (v - a[1]) / (b[1] - a[1]), triangle });
      }
      crossings.sort((a, b) => b.u - a.u);
      return Int32Array.from(this.us, u => {
        while (crossings.length && crossings.at(-1).u < u) {
          const { inner, outer } = crossings.pop().triangle;
          for (const region of [inner, outer]) if (region !== OUTSIDE && !within.delete(region)) within.add(region);
        }
        return within.values().next().value ?? OUTSIDE;
      });
    });
  }

  // A place in the plane, in steps of the grid.
  steps(u, v) {
    return [u, v].map((at, d) => (at - this.grid.axes[this.across[d]][0]) / this.grid.spacing[this.across[d]]);
  }

  // The grid's nearest point that is within reach and that `suits`, or null.
  nearest(s, t, suits) {
    let best = null, least = Infinity;
    for (let j = Math.ceil(t - REACH); j <= t + REACH; j++) {
      for (let i = Math.ceil(s - REACH); i <= s + REACH; i++) {
        const sample = this.samples[j]?.[i], distance = (i - s) ** 2 + (j - t) ** 2;
        if (sample && distance < least && suits(sample)) [best, least] = [{ ...sample, i, j }, distance];
      }
    }
    return best;
  }

  // The point whose value the pointer shows, or null if the pointer is off the tissue.
  pointAt(u, v, continuous) {
    const pixel = (centres, at) => Math.round((at - centres[0]) / (centres[1] - centres[0]));
    const region = this.regions[pixel(this.vs, v)]?.[pixel(this.us, u)] ?? OUTSIDE;
    const found = region !== OUTSIDE && this.nearest(...this.steps(u, v), sample => continuous || sample.region === region);
    if (!found) return null;
    return { ...found, position: this.inSpace(found.i, found.j, this.plane).map((i, axis) => this.grid.axes[axis][i]) };
  }

  // Rows of pixels, bilinear in the `shade` of each point. A field that may jump is not blended across an interface.
  painted(shade, continuous) {
    const shades = this.samples.map(row => row.map(sample => sample && shade(sample.place)));
    const columns = this.us.map(u => this.steps(u, 0)[0]);
    return this.vs.map((v, row) => {
      const t = this.steps(0, v)[1], j0 = Math.floor(t);
      return columns.map((s, column) => {
        const region = this.regions[row][column], i0 = Math.floor(s);
        if (region === OUTSIDE) return NaN;
        let sum = 0, weights = 0;
        for (let corner = 0; corner < 4; corner++) {
          const i = i0 + (corner & 1), j = j0 + (corner >> 1), sample = this.samples[j]?.[i];
          if (!sample || !(continuous || sample.region === region) || Number.isNaN(shades[j][i])) continue;
          const weight = (1 - Math.abs(s - i)) * (1 - Math.abs(t - j)) + 1e-9;
          sum += weight * shades[j][i];
          weights += weight;
        }
        if (weights) return sum / weights;
        const near = this.nearest(s, t, sample => continuous || sample.region === region);
        return near ? shades[near.j][near.i] : NaN;
      });
    });
  }
}
