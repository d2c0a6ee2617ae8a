// The two pictures, drawn by plotly.js. No text of a user's reaches it, since it would read tags in that.

const config = (...buttons) => ({ responsive: true, displaylogo: false, modeBarButtons: [["toImage", ...buttons]] });
const SHADES = { colorscale: "Viridis", hoverinfo: "none" };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1c1c1c" };
const STRIDE = 3;  // pixels to a vertex of the section in space
const NEARBY = [0, 1, -1, 2, -2].flatMap((up, _, steps) => steps.map(right => [up, right])).sort((a, b) => Math.hypot(...a) - Math.hypot(...b));
const FIELD_OF_VIEW = Math.PI / 4;  // plotly's, from the bottom of a scene to its top
const XYZ = ["x", "y", "z"];

const byAxis = entry => Object.fromEntries(XYZ.map((name, axis) => [name, entry(axis)]));
const axisTitle = (node, axis) => ({ text: `${XYZ[axis]} (${node.unit})` });

function hasWebGL() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

// The lines of a section on some layer, as plotly takes them: coordinates, with a gap after each pair.
function strokes(section, chosen, place) {
  const lines = section.lines.filter(line => chosen(line.triangle.layer));
  return axis => lines.flatMap(line => [...line.ends.map(end => place(end)[axis]), null]);
}

// The section seen from the front, with its outlines and the colour bar. It needs no WebGL.
class FlatPanel {
  constructor(element, point) {
    Object.assign(this, { element, point });
  }

  async draw(section, pixels, ticks, label, shown) {
    const { node, us: x, vs: y } = section, first = !this.element.layout;
    const tissue = { type: "heatmap", x, y, hoverinfo: "skip", showscale: false, colorscale: [[0, "#ccc"], [1, "#ccc"]] };
    if (section !== this.section) this.tissue = section.regions.map(row => Array.from(row, r => r === OUTSIDE ? NaN : 0));
    this.section = section;
    const colorbar = { ...ticks, title: { text: label, side: "right" }, thickness: 16, len: 0.9 };
    const field = { type: "heatmap", x, y, z: pixels, zmin: 0, zmax: 1, colorbar, hoverongaps: true, ...SHADES };
    const outlines = [true, false].flatMap(halo => node.layers.map(({ colour, width }, number) => {
      const along = strokes(section, other => other === number && shown[number], end => end);
      const line = halo ? { color: "white", width: width + 2 } : { color: colour, width };  // to stand out from any shade
      return { type: "scatter", mode: "lines", x: along(0), y: along(1), line, hoverinfo: "skip", showlegend: false };
    }));
    const margin = 0.02 * Math.max(x.at(-1) - x[0], y.at(-1) - y[0]);
    const [xaxis, yaxis] = section.across.map(axis => ({
      title: axisTitle(node, axis), range: [node.low[axis] - margin, node.high[axis] + margin],
      constrain: "domain", showgrid: false, zeroline: false, ticks: "outside", exponentformat: "none",
    }));
    const layout = {
      xaxis, yaxis: { ...yaxis, scaleanchor: "x" }, font: FONT, margin: { l: 65, r: 105, t: 30, b: 50 },
      uirevision: `${node.name} ${section.normal}`,
    };
    await Plotly.react(this.element, [{ ...tissue, z: this.tissue }, field, ...outlines], layout, config("zoom2d", "pan2d", "resetScale2d"));
    if (!first) return;
    this.element.on("plotly_hover", ({ points: [{ x, y }], event }) => this.point(event, [x, y]));
    this.element.on("plotly_unhover", () => this.point());
  }
}

// The surfaces, with the section among them.
class SpacePanel {
  constructor(element, point) {
    this.element = element;
    // Plotly's own pointer would stop at the translucent wall, so the ray from the eye is followed to the section.
    element.addEventListener("pointermove", event => point(event, event.buttons ? null : this.placeUnder(event)));
    element.addEventListener("pointerleave", () => point());
    element.addEventListener("wheel", () => point(), { passive: true, capture: true });
  }

  async draw(section, pixels, shown) {
    const { node } = section, first = !this.element.layout;
    if (node !== this.section?.node) this.frame(node);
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
      camera: structuredClone(this.camera), hovermode: false,
    };
    const layout = { scene, font: FONT, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false };
    await Plotly.react(this.element, traces, layout, config("pan3d", "tableRotation"));
    if (first) this.element.on("plotly_relayout", changed => { this.camera = changed["scene.camera"] ?? this.camera; });
  }

  // What depends only on the node: its box, its surfaces, and an eye that faces its usual section.
  frame(node) {
    const longest = Math.max(...XYZ.map((_, axis) => node.high[axis] - node.low[axis]));
    this.size = 1.04 * longest;
    this.ranges = XYZ.map((_, axis) => [node.low[axis] - 0.02 * longest, node.high[axis] + 0.02 * longest]);
    this.sides = this.ranges.map(([low, high]) => (high - low) / this.size);
    const eye = [[0.8, -0.45, 0.42], [0.45, -0.8, 0.42], [0.38, -0.65, 0.66]][node.normal];
    const distance = 0.45 + 1.05 * Math.hypot(...this.sides);
    this.camera = { eye: byAxis(axis => distance * eye[axis]), center: { x: 0, y: 0, z: -0.1 }, up: { x: 0, y: 0, z: 1 } };
    this.surfaces = node.layers.map(({ colour, opacity }, number) => {
      const corners = node.surfaces.triangles.filter(triangle => triangle.layer === number).map(each => each.corners);
      const used = [...new Set(corners.flat())], numbers = new Map(used.map((corner, place) => [corner, place]));
      const [i, j, k] = [0, 1, 2].map(corner => corners.map(three => numbers.get(three[corner])));
      const points = byAxis(axis => used.map(corner => node.surfaces.coordinates[axis][corner]));
      const lighting = { ambient: 0.6, diffuse: 0.6, specular: 0.05, fresnel: 0 };
      return { type: "mesh3d", ...points, i, j, k, color: colour, opacity, lighting, visible: used.length > 0 };
    });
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
      type: "mesh3d", ...byAxis(axis => points.map(point => point[axis])), i, j, k, intensity, cmin: 0, cmax: 1, ...SHADES,
      showscale: false, lighting: { ambient: 1, diffuse: 0, specular: 0, fresnel: 0 }, visible: triangles.length > 0,
    };
  }

  // Where the ray through the pointer meets the section's plane, or null.
  placeUnder(event) {
    if (!this.section) return null;
    const [eye, centre, up] = ["eye", "center", "up"].map(name => XYZ.map(axis => this.camera[name][axis]));
    const unit = vector => vector.map(part => part / Math.hypot(...vector));
    const cross = (a, b) => [0, 1, 2].map(i => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
    const ahead = unit(centre.map((part, axis) => part - eye[axis])), right = unit(cross(ahead, up)), above = cross(right, ahead);
    const box = this.element.getBoundingClientRect(), slope = 2 * Math.tan(FIELD_OF_VIEW / 2) / box.height;
    const aside = slope * (event.clientX - box.left - box.width / 2), high = slope * (box.top + box.height / 2 - event.clientY);
    const ray = ahead.map((part, axis) => part + aside * right[axis] + high * above[axis]);
    const start = this.ranges.map(([low, top], axis) => (low + top) / 2 + this.size * eye[axis]);
    const { normal, offset, across } = this.section, distance = (offset - start[normal]) / ray[normal];
    return distance > 0 && Number.isFinite(distance) ? across.map(axis => start[axis] + distance * ray[axis]) : null;
  }
}
