// The two pictures, drawn by plotly.js. No text of a user's reaches it, since it would read tags in that.

const config = (...buttons) => ({ responsive: true, displaylogo: false, modeBarButtons: [["toImage", ...buttons]] });
const COLOURS = "Viridis";
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1c1c1c" };
const STRIDE = 3;  // pixels to a vertex of the section in space
const NEARBY = [0, 1, -1, 2, -2].flatMap((up, _, steps) => steps.map(right => [up, right])).sort((a, b) => Math.hypot(...a) - Math.hypot(...b));
const FIELD_OF_VIEW = Math.PI / 4;  // plotly's, from the bottom of a scene to its top
const THIN = 12;  // a flat section that is so many times longer than it is wide is stretched
const XYZ = ["x", "y", "z"];

const byAxis = entry => Object.fromEntries(XYZ.map((name, axis) => [name, entry(axis)]));
const axisTitle = (node, axis, stretch = 1) => ({ text: `${XYZ[axis]} (${node.unit})${stretch > 1 ? `, stretched ×${stretch}` : ""}` });

function hasWebGL() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

// The lines of a section on some layer, as plotly takes them: coordinates, with a gap after each pair.
function strokes(section, chosen, place) {
  const lines = section.lines.filter(line => chosen(line.triangle.layer));
  return axis => lines.flatMap(line => [...line.ends.map(end => place(end)[axis]), null]);
}

// A picture that reports the place on the section under the pointer, or nothing while it is being dragged or zoomed.
class Panel {
  constructor(element, point) {
    this.element = element;
    element.addEventListener("pointermove", event => point(event, this.section && !event.buttons && this.placeUnder(event)));
    element.addEventListener("pointerleave", () => point());
    element.addEventListener("wheel", () => point(), { passive: true, capture: true });
  }
}

// The section seen from the front, with its outlines and the colour bar. It needs no WebGL.
class FlatPanel extends Panel {
  async draw(section, pixels, ticks, label, shown) {
    const { node, us: x, vs: y } = section;
    const tissue = { type: "heatmap", x, y, showscale: false, colorscale: [[0, "#ccc"], [1, "#ccc"]] };
    if (node !== this.section?.node || section.normal !== this.section.normal) {  // plotly would keep the old ranges
      Plotly.purge(this.element);
      this.section = null;
    }
    if (section !== this.section) this.tissue = section.regions.map(row => Array.from(row, r => r === OUTSIDE ? NaN : 0));
    const colorbar = { ...ticks, title: { text: label, side: "right" }, thickness: 16, len: 0.9 };
    const field = { type: "heatmap", x, y, z: pixels, zmin: 0, zmax: 1, colorbar, colorscale: COLOURS };
    const outlines = [true, false].flatMap(halo => node.layers.map(({ colour, width }, number) => {
      const along = strokes(section, other => other === number && shown[number], end => end);
      const line = halo ? { color: "white", width: width + 2 } : { color: colour, width };  // to stand out from any shade
      return { type: "scatter", mode: "lines", x: along(0), y: along(1), line, showlegend: false };
    }));
    const sides = section.across.map(axis => node.high[axis] - node.low[axis]), longest = Math.max(...sides);
    const stretch = sides.map(side => longest > THIN * side ? Math.round(longest / side / 4) : 1);
    const [xaxis, yaxis] = section.across.map((axis, d) => ({
      title: axisTitle(node, axis, stretch[d]),
      range: [node.low[axis] - 0.02 * longest / stretch[d], node.high[axis] + 0.02 * longest / stretch[d]],
      constrain: "domain", showgrid: false, zeroline: false, ticks: "outside", exponentformat: "none",
    }));
    const layout = {
      xaxis, yaxis: { ...yaxis, scaleanchor: "x", scaleratio: stretch[1] / stretch[0] }, font: FONT, margin: { l: 80, r: 105, t: 30, b: 50 },
      hovermode: false, uirevision: true,  // a zoom stays
    };
    await Plotly.react(this.element, [{ ...tissue, z: this.tissue }, field, ...outlines], layout, config("zoom2d", "pan2d", "resetScale2d"));
    this.section = section;
  }

  placeUnder({ clientX, clientY }) {
    const box = this.element.querySelector(".nsewdrag").getBoundingClientRect(), { xaxis, yaxis } = this.element.layout;
    const parts = [(clientX - box.left) / box.width, (box.bottom - clientY) / box.height];
    if (parts.some(part => part < 0 || part > 1)) return null;
    return [xaxis, yaxis].map(({ range: [low, high] }, d) => low + parts[d] * (high - low));
  }
}

// The surfaces, with the section among them.
class SpacePanel extends Panel {
  async draw(section, pixels, shown) {
    const { node } = section, camera = node === this.section?.node ? this.camera : this.frame(node);
    this.section = section;
    const along = strokes(section, number => shown[number], end => section.inSpace(...end));
    const outline = { type: "scatter3d", mode: "lines", ...byAxis(along), line: { color: "#333", width: 2 } };
    const traces = [this.sheet(section, pixels), outline, ...this.surfaces.filter((_, number) => shown[number])];
    const axes = XYZ.map((name, axis) => [`${name}axis`, {
      title: axisTitle(node, axis), range: this.ranges[axis], showspikes: false, zeroline: false, exponentformat: "none",
      nticks: Math.round(2 + 4 * this.sides[axis]),
    }]);
    const scene = {
      ...Object.fromEntries(axes), aspectmode: "manual", aspectratio: byAxis(axis => this.sides[axis]),
      camera, hovermode: false,
    };
    const layout = { scene, font: FONT, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false };
    await Plotly.react(this.element, traces, layout, config("pan3d", "tableRotation"));
  }

  // Plotly's own, and private. Its public events lag a step behind a zoom, and miss a drag that ends outside the picture.
  get scene() { return this.element._fullLayout?.scene._scene; }
  get camera() { return this.scene?.getCamera(); }

  // Make what depends only on the node, which is its box and its surfaces. Give a camera that faces its usual section.
  frame(node) {
    const longest = Math.max(...XYZ.map((_, axis) => node.high[axis] - node.low[axis]));
    this.size = 1.04 * longest;
    this.ranges = XYZ.map((_, axis) => [node.low[axis] - 0.02 * longest, node.high[axis] + 0.02 * longest]);
    this.sides = this.ranges.map(([low, high]) => (high - low) / this.size);
    this.surfaces = node.layers.map(({ colour, opacity }, number) => {
      const corners = node.surfaces.triangles.filter(triangle => triangle.layer === number).map(each => each.corners);
      const used = [...new Set(corners.flat())], numbers = new Map(used.map((corner, place) => [corner, place]));
      const [i, j, k] = [0, 1, 2].map(corner => corners.map(three => numbers.get(three[corner])));
      const points = byAxis(axis => used.map(corner => node.surfaces.coordinates[axis][corner]));
      const lighting = { ambient: 0.6, diffuse: 0.6, specular: 0.05, fresnel: 0 };
      return { type: "mesh3d", ...points, i, j, k, color: colour, opacity, lighting, visible: used.length > 0 };
    });
    const eye = [[0.8, -0.45, 0.42], [0.45, -0.8, 0.42], [0.38, -0.65, 0.66]][node.normal];
    const distance = 0.45 + 1.05 * Math.hypot(...this.sides);
    return { eye: byAxis(axis => distance * eye[axis]), center: { x: 0, y: 0, z: -0.1 }, up: { x: 0, y: 0, z: 1 } };
  }

  // The section as a mesh, with a vertex at every few pixels. One that is just off the tissue moves onto its edge.
  sheet(section, pixels) {
    const points = [], intensity = [], triangles = [];
    const few = list => [...list.keys()].filter(i => i % STRIDE === 0 || i === list.length - 1);
    const numbers = few(section.vs).map(row => few(section.us).map(column => {
      const step = NEARBY.find(([up, right]) => !Number.isNaN(pixels[row + up]?.[column + right] ?? NaN));
      if (!step) return null;
      intensity.push(pixels[row + step[0]][column + step[1]]);
      return points.push(section.inSpace(section.us[column + step[1]], section.vs[row + step[0]])) - 1;
    }));
    numbers.slice(1).forEach((row, j) => row.slice(1).forEach((corner, i) => {
      const around = [numbers[j][i], numbers[j][i + 1], corner, row[i]].filter(number => number !== null);
      for (let last = 2; last < around.length; last++) triangles.push([around[0], around[last - 1], around[last]]);
    }));
    const [i, j, k] = [0, 1, 2].map(corner => triangles.map(three => three[corner]));
    return {
      type: "mesh3d", ...byAxis(axis => points.map(point => point[axis])), i, j, k, intensity, cmin: 0, cmax: 1,
      colorscale: COLOURS, showscale: false, lighting: { ambient: 1, diffuse: 0, specular: 0, fresnel: 0 }, visible: triangles.length > 0,
    };
  }

  // Where the ray through the pointer meets the section's plane. Plotly's own pointer would stop at the wall.
  placeUnder(event) {
    const { camera, scene } = this;
    if (!camera) return null;
    const eye = XYZ.map(axis => camera.eye[axis]), turn = scene.camera.matrix;
    const [right, above, behind] = [0, 1, 2].map(row => [0, 4, 8].map(column => turn[row + column]));
    const box = this.element.getBoundingClientRect(), slope = 2 * Math.tan(FIELD_OF_VIEW / 2) / box.height;
    const aside = slope * (event.clientX - box.left - box.width / 2), high = slope * (box.top + box.height / 2 - event.clientY);
    const ray = behind.map((part, axis) => aside * right[axis] + high * above[axis] - part);
    const start = this.ranges.map(([low, top], axis) => (low + top) / 2 + this.size * eye[axis]);
    const { normal, offset, across } = this.section, distance = (offset - start[normal]) / ray[normal];
    return distance > 0 && Number.isFinite(distance) ? across.map(axis => start[axis] + distance * ray[axis]) : null;
  }
}
