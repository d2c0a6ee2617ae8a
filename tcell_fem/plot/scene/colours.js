// Colour scales, and numbers as text.

const DECADES = 6;  // of a logarithmic scale, as in the other pictures

function short(value) {
  if (value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e5)) return String(Number(value.toPrecision(3)));
  return value.toExponential(2).replace(/\.?0+e/, "e").replace("e+", "e");
}

// A scale that spans these frames, with or without their `spikes`.
// `shade` takes a value to its place between 0 and 1, and `ticks` label the places.
function colourScale(frames, logarithmic, spikes) {
  const filled = frames.filter(frame => frame.top > 0), highest = name => Math.max(0, ...filled.map(frame => frame[name]));
  let top = highest(spikes ? "top" : "usual") || highest("top") || 1;
  let low = filled.length ? Math.min(...(logarithmic ? filled : frames).map(f => logarithmic ? f.faintest : f.low)) : 0;
  if (logarithmic) low = Math.max(low, top / 10 ** DECADES);
  if (top - low < 1e-3 * top) [low, top] = [logarithmic ? top / 10 : 0, 1.25 * top];  // an even field is one colour
  const warp = logarithmic ? Math.log : value => value;
  const shade = value => (warp(Math.min(Math.max(value, low), top)) - warp(low)) / (warp(top) - warp(low));
  const values = logarithmic && top > 4 * low ? decadeTicks(low, top) : evenTicks(low, top);
  const text = value => top - low < 0.1 * top ? String(Number(value.toPrecision(6))) : short(value);
  return { shade, top, ticks: { tickvals: values.map(shade), ticktext: values.map(text) } };
}

function decadeTicks(low, top) {
  const ticks = [];
  for (let power = Math.floor(Math.log10(low)); power <= Math.log10(top); power++) {
    ticks.push(...(top > 300 * low ? [1] : [1, 2, 5]).map(digit => digit * 10 ** power));
  }
  return ticks.filter(value => value >= low * (1 - 1e-9) && value <= top);
}

function evenTicks(low, top) {
  const power = 10 ** Math.floor(Math.log10((top - low) / 6));
  const step = [1, 2, 5, 10].map(digit => digit * power).find(size => (top - low) / size <= 6.01);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(top / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}
