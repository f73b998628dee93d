// The numbers, and which part of them is shown.
const byId = (id) => document.getElementById(id);
const views = JSON.parse(byId("numbers").textContent);
const [DATA, RESTORED] = [0, 1];
const brief = (value, digits = 4) => String(Number(value.toPrecision(digits)));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (v) => [Math.min, Math.max].map((f) => v.reduce((a, b) => f(a, b), v[0] ?? 0));

// Places are shares of the picture's width and height, so they hold for every view.
const state = { view: null, zoom: 1, corner: [0, 0], line: [[0.1, 0.5], [0.9, 0.5]], shaded: [] };
const isSignal = () => state.view.shape[1] === 1;
const counts = () => [state.view.shape[2], state.view.shape[1]];
const pixelAt = (place) => counts().map((n, a) => clamp(Math.floor(place[a] * n), 0, n - 1));
const centreOf = (pixel) => counts().map((n, a) => (pixel[a] + 0.5) / n);

async function unpacked({ least, step, levels }) {
  const packed = Uint8Array.from(atob(levels), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float64Array(bytes.length / 2);
  for (let i = 0, level = 0; i < values.length; i++) {
    level = (level + bytes[i] + 256 * bytes[values.length + i]) & 0xffff;
    values[i] = level ? least + (level - 1) * step : NaN;
  }
  return values;
}

function sliceOf(field) {
  const [, rows, columns, colours] = state.view.shape;
  const size = rows * columns * colours;
  const start = size * byId("slice").valueAsNumber;
  return field.values.subarray(start, start + size);
}

// At these pixels, as the mean of any colours.
function valuesAt(field, pixels) {
  const [[, , columns, colours], values] = [state.view.shape, sliceOf(field)];
  const sum = (i) => values.subarray(i * colours, (i + 1) * colours).reduce((a, b) => a + b);
  return pixels.map(([x, y]) => sum(y * columns + x) / colours);
}

// With the digits that its field was rounded to.
function figure(value, { step }) {
  const digits = Math.ceil(Math.log10(Math.abs(value) / step));
  return isNaN(value) ? "none" : brief(value, clamp(digits, 1, 17));
}

// The picture's width and height in the view's unit.
function extent() {
  const { steps, stride } = state.view;
  return counts().map((n, a) => n * stride * steps[2 - a]);
}

function roundStep(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return power * [5, 2, 1].find((factor) => factor * power <= length * 1.0001);
}
