// The view itself: it reads its controls, and has the panels draw what they ask for.

const PAUSE = 300;  // milliseconds from one snapshot to the next, when time is played

const part = name => document.getElementById(`view-${name}`);
const nearestIndex = (values, to) => values.reduce((best, value, i) => Math.abs(value - to) < Math.abs(values[best] - to) ? i : best, 0);

class Viewer {
  constructor(element, nodes) {
    Object.assign(this, { element, nodes });
    const point = (event, place) => this.point(event, place);
    this.flat = new FlatPanel(part("flat"), point);
    this.space = hasWebGL() ? new SpacePanel(part("space"), point) : null;
    if (!this.space) {
      part("space").hidden = true;
      part("help").textContent = "This browser has no WebGL, so it shows the section alone. Point at it for its value.";
    }
    part("node").append(...nodes.map(node => new Option(node.name)));
    part("node").parentElement.hidden = nodes.length < 2;
    const actions = {
      node: () => this.chooseNode(),
      field: () => this.chooseField(),
      scale: () => this.chooseScale(),
      offset: () => { this.position[this.normal] = this.grid.axes[this.normal][part("offset").value]; },
    };
    element.addEventListener("input", ({ target }) => {
      actions[target.id.replace("view-", "")]?.();
      this.update();
    });
    addEventListener("scroll", () => this.point());
    part("play").addEventListener("click", () => this.playing ? this.stop() : this.play());
    part("time").addEventListener("pointerdown", () => this.stop());
    this.chooseNode();
  }

  get node() { return this.nodes[part("node").selectedIndex]; }
  get field() { return this.node.fields.find(field => field.name === part("field").value); }
  get grid() { return this.node.grids[this.field.grid]; }
  get normal() { return Number(part("normal").value); }

  // What is chosen stays so, if this node has it too.
  chooseNode() {
    const { node } = this, chosen = part("field").value;
    part("field").replaceChildren(...node.fields.map(field => new Option(field.title, field.name, false, field.name === chosen)));
    part("time").max = Math.max(node.times.length - 1, 0);
    if (!chosen) {
      part("time").value = Math.floor(node.times.length / 2);
      part("normal").value = node.normal;
    }
    this.position = [...node.anchor];
    part("key").replaceChildren(...node.layers.map(({ name, colour }) => {
      const [label, box, swatch] = ["label", "input", "span"].map(tag => document.createElement(tag));
      Object.assign(box, { type: "checkbox", checked: true });
      swatch.style.background = colour;
      label.append(box, swatch, name);
      return label;
    }));
    if (part("field").value !== chosen) this.chooseField();
  }

  // The scale changes only with the kind of quantity.
  chooseField() {
    const { field } = this;
    if (field.label !== this.label) {
      part("scale").value = field.log ? "log" : "linear";
      this.chooseScale();
    }
    this.label = field.label;
    for (const name of ["time", "play", "fixed"]) part(name).disabled = field.map || field.frames.length < 2;
    if (field.map) this.stop();
  }

  // On one linear scale for all times, most of them would be dark.
  chooseScale() {
    part("fixed").checked = part("scale").value === "log";
  }

  async play() {
    const playing = this.playing = {}, time = part("time");
    part("play").textContent = "Pause";
    for (let next = time.value === time.max ? 0 : time.valueAsNumber + 1; this.playing === playing; next = time.valueAsNumber + 1) {
      time.value = next;
      if (time.value === time.max) this.stop();
      await Promise.all([this.update(), new Promise(done => setTimeout(done, PAUSE))]);
    }
  }

  stop() {
    this.playing = null;
    part("play").textContent = "Play";
  }

  // Changes that come during a drawing are drawn together after it.
  update() {
    this.stale = true;
    this.element.ariaBusy = "true";
    return this.drawing ??= (async () => {
      try {
        while (this.stale) {
          await unpackNode(this.node);
          this.stale = !this.node.surfaces;
          if (!this.stale) await this.draw();
        }
      } finally {
        this.drawing = null;
        this.element.ariaBusy = "false";
      }
    })();
  }

  async draw() {
    const { node, field, grid, normal } = this, time = field.map ? null : node.times[part("time").value];
    const plane = nearestIndex(grid.axes[normal], this.position[normal]);
    Object.assign(part("offset"), { max: grid.axes[normal].length - 1, value: plane });
    const frame = field.frames[time ? part("time").value : 0];
    // A point release starts as a spike, as high as the mesh is fine, which would take up most of a scale.
    const spanned = time && !time.start && part("fixed").checked ? field.frames.filter((_, i) => !node.times[i].start) : [frame];
    const scale = colourScale(spanned, part("scale").value === "log", spanned.length === 1 && !field.map);
    const shown = [...part("key").querySelectorAll("input")].map(box => box.checked);

    const values = await unpackValues(frame), old = this.drawn?.section;
    const section = old?.grid === grid && old.normal === normal && old.plane === plane ? old : new Section(node, grid, normal, plane);
    const pixels = section.painted(place => scale.shade(values[place] < frame.noise ? 0 : values[place]), field.continuous);
    this.drawn = { section, field, frame, values };
    part("when").textContent = time?.text ?? "any time";
    part("where").textContent = `${section.offset.toFixed(grid.decimals)} ${node.unit}`;
    part("note").textContent = this.note(section, frame, scale, time?.misplaced ?? field.error);
    this.point(...this.pointer ?? []);
    await this.flat.draw(section, pixels, scale.ticks, field.label, shown);
    await this.space?.draw(section, pixels, shown);
  }

  note({ node, grid }, frame, scale, error) {
    const spacing = [...new Set(grid.spacing.map(short))];
    return [
      `The colours join points that are ${(spacing.length > 1 ? grid.spacing.map(short) : spacing).join(" × ")} ${node.unit} apart,`,
      "and miss what is finer; grey has no value. The pointer reads the nearest point.",
      grid.regions ? "" : "A radial study has only the average over each sphere about the centre.",
      node.times.length < node.saved ? `${node.times.length} of the ${node.saved} snapshots are here.` : "",
      scale.shade(frame.noise) > 0.01 ? `Values under ${short(frame.noise)} are within the mesh's ringing, and take the bottom colour.` : "",
      frame.top > scale.top ? "A few values are above the scale, and take its top colour." : "",
      error,
    ].join(" ");
  }

  // Show the value under the pointer, at a `place` across the section; or without one, nothing.
  point(event, place) {
    const box = part("pointer"), { section, field, frame, values } = this.drawn ?? {};
    const found = place && section?.pointAt(...place, field.continuous);
    this.pointer = found ? [event, place] : null;
    box.hidden = !found;
    if (!found) return;
    const value = values[found.place], { node, grid } = section;
    let text = Number.isNaN(value) ? "none, since next to no cell activates from here" : short(value);
    if (value === 0 && frame.under) text = `under ${short(frame.under)}`;
    if (value < frame.noise) text += " (within the mesh's ringing)";
    const position = found.position.map((at, axis) => `${XYZ[axis]} = ${at.toFixed(grid.decimals)}`).join(", ");
    const region = node.regions.length > 1 ? `\nregion ${node.regions[found.region]}` : "";
    box.textContent = `${field.label}: ${text}\n${position} ${node.unit}${region}`;
    box.style.left = `${Math.max(Math.min(event.clientX + 16, innerWidth - box.offsetWidth - 20), 0)}px`;
    box.style.top = `${event.clientY + 18}px`;
  }
}

await loadLibrary(part("library").textContent);
const element = document.getElementById("view");
element.hidden = false;
part("missing").hidden = true;
await new Viewer(element, JSON.parse(part("data").textContent)).update();
