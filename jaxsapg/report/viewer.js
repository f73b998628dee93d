const byId = (id) => document.getElementById(id);
const views = JSON.parse(byId("numbers").textContent);
const canvases = [byId("compared"), byId("mapped")];
const [DATA, RESTORED] = [0, 1];
const brief = (value) => String(Number(value.toPrecision(4)));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Places are shares of the picture's width and height, so they hold for every view.
const state = { view: null, zoom: 1, corner: [0, 0], line: [[0.1, 0.5], [0.9, 0.5]], shaded: [] };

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

function limits(index) {
  const { black, white } = state.view.fields[index];
  const gain = index <= RESTORED ? 2 ** byId("brightness").valueAsNumber : 1;
  return [black, black + (white - black) / gain];
}

function shaded(index) {
  const [, rows, columns, colours] = state.view.shape;
  const [black, white] = limits(index);
  const values = sliceOf(state.view.fields[index]);
  const pixels = new ImageData(columns, rows);
  for (let i = 0; i < rows * columns; i++) {
    for (let c = 0; c < 3; c++) {
      const value = values[i * colours + (c % colours)];
      pixels.data[4 * i + c] = (255 * (value - black)) / (white - black || 1);
    }
    pixels.data[4 * i + 3] = 255;
  }
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

// The picture's width and height in the view's unit.
function extent() {
  const { shape, steps, stride } = state.view;
  return [shape[2] * stride * steps[2], shape[1] * stride * steps[1]];
}

// Where the whole picture lies on a canvas, in CSS pixels: its corner and its size.
function placement(canvas) {
  const frame = [canvas.clientWidth, canvas.clientHeight];
  const scale = state.zoom * Math.min(...extent().map((length, a) => frame[a] / length));
  const size = extent().map((length) => length * scale);
  state.corner = state.corner.map((share, a) => clamp(share, 0, Math.max(1 - frame[a] / size[a], 0)));
  const corner = size.map((n, a) => Math.max((frame[a] - n) / 2, 0) - state.corner[a] * n);
  return { frame, corner, size, scale };
}

function roundStep(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return power * [5, 2, 1].find((factor) => factor * power <= length * 1.0001);
}

function drawFrame(canvas, pictures) {
  const { frame, corner, size, scale } = placement(canvas);
  [canvas.width, canvas.height] = frame.map((n) => Math.round(n * devicePixelRatio));
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.imageSmoothingEnabled = size[0] < pictures[0].width;
  pen.drawImage(pictures[0], ...corner, ...size);
  pen.fillStyle = "#fff";
  if (pictures[1]) {
    const divider = frame[0] * byId("divider").valueAsNumber;
    pen.save();
    pen.beginPath();
    pen.rect(divider, 0, ...frame);
    pen.clip();
    pen.drawImage(pictures[1], ...corner, ...size);
    pen.restore();
    pen.fillRect(divider - 0.75, 0, 1.5, frame[1]);
  }

  const ends = state.line.map((end) => end.map((share, a) => corner[a] + share * size[a]));
  pen.strokeStyle = "#ffd21f";
  pen.stroke(new Path2D(`M${ends[0]}L${ends[1]}`));
  for (const [x, y] of ends) pen.strokeRect(x - 4, y - 4, 8, 8);

  const length = roundStep(frame[0] / 4 / scale);
  canvas.dataset.bar = `${brief(length)} ${state.view.unit}`;
  pen.font = "13px system-ui, sans-serif";
  const width = Math.max(length * scale, pen.measureText(canvas.dataset.bar).width);
  pen.fillStyle = "#000a";
  pen.fillRect(6, frame[1] - 40, width + 12, 34);
  pen.fillStyle = "#fff";
  pen.fillRect(12, frame[1] - 16, length * scale, 4);
  pen.fillText(canvas.dataset.bar, 12, frame[1] - 23);
}

// The pixels under the line, or the visible part of a signal, and their distances along it.
function samples() {
  const { shape: [, rows, columns], positions, stride, steps } = state.view;
  if (rows === 1) {
    const count = Math.ceil(columns / state.zoom);
    const first = Math.min(Math.floor(state.corner[0] * columns), columns - count);
    const pixels = Array.from({ length: count }, (_, i) => first + i);
    return [pixels, pixels.map((i) => positions?.[i] ?? i * stride * steps[2])];
  }
  const [from, to] = state.line;
  const travel = to.map((share, a) => share - from[a]);
  const count = Math.max(Math.abs(travel[0] * columns), Math.abs(travel[1] * rows), 1);
  const shares = Array.from({ length: Math.round(count) + 1 }, (_, i) => i / Math.round(count));
  const at = (share, a, n) => Math.min(Math.floor((from[a] + share * travel[a]) * n), n - 1);
  const length = Math.hypot(...extent().map((n, a) => n * travel[a]));
  return [
    shares.map((share) => at(share, 1, rows) * columns + at(share, 0, columns)),
    shares.map((share) => share * length),
  ];
}

function drawProfile() {
  const { fields, shape: [, , , colours], unit } = state.view;
  const [pixels, places] = samples();
  const along = (field) => {
    const values = sliceOf(field);
    const sum = (i) => values.subarray(i * colours, (i + 1) * colours).reduce((a, b) => a + b);
    return pixels.map((i) => sum(i) / colours);
  };
  const errors = fields.find((field) => field.title === "Standard deviation");
  const [data, restored] = [along(fields[DATA]), along(fields[RESTORED])];
  const band = errors ? [-2, 2].map((k) => along(errors).map((s, i) => restored[i] + k * s)) : [];

  // Pixels that hold no data may hold anything, so they do not set the scale.
  const known = [data, restored, ...band].flatMap((v) => v.filter((_, i) => !isNaN(data[i])));
  const range = (v) => [Math.min, Math.max].map((f) => v.reduce((a, b) => f(a, b), v[0] ?? 0));
  const [[low, high], [first, last]] = [range(known), range(places)];
  const svg = byId("profile");
  const [left, right, top, bottom] = [64, svg.clientWidth - 20, 12, 250];
  const x = (place) => left + ((right - left) * (place - first)) / (last - first || 1);
  const y = (v) => clamp(bottom - ((bottom - top) * (v - low)) / (high - low || 1), top, bottom);
  const points = (v) => v.map((value, i) => (isNaN(value) ? null : `${x(places[i])},${y(value)}`));
  const path = (p) => p.map((point, i) => (point ? (p[i - 1] ? "L" : "M") + point : "")).join("");

  svg.style.height = `${bottom + 44}px`;
  svg.replaceChildren();
  const add = (tag, attributes, text = "") => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
  };
  const ticks = (from, to, count) => {
    const step = roundStep((to - from || 1) / count);
    const start = Math.ceil(from / step);
    const length = Math.floor(to / step) - start + 1;
    return Array.from({ length }, (_, i) => Number(((start + i) * step).toPrecision(12)));
  };
  if (errors) add("path", { class: "band", d: path([...points(band[0]), ...points(band[1]).reverse()]) });
  add("path", { class: "data", d: path(points(data)) });
  add("path", { class: "restored", d: path(points(restored)) });
  add("path", { d: `M${left} ${top}V${bottom}H${right}` });
  for (const tick of ticks(low, high, 3)) {
    add("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  for (const tick of ticks(first, last, (right - left) / 180)) {
    add("text", { x: x(tick), y: bottom + 18, "text-anchor": "middle" }, tick);
  }
  add("text", { x: (left + right) / 2, y: bottom + 38, "text-anchor": "middle" }, unit);
}

function draw() {
  if (state.view.shape[1] > 1) {
    drawFrame(canvases[0], state.shaded.slice(0, 2));
    drawFrame(canvases[1], state.shaded.slice(2));
  }
  drawProfile();
}

function reshade() {
  const { shape, slices, steps, unit } = state.view;
  const [slice, map] = [slices[byId("slice").value], Number(byId("map").value)];
  byId("depth").value = slice + (unit === "pixels" ? "" : `, at ${brief(slice * steps[0])} ${unit}`);
  const ranges = { "data-range": DATA, "restored-range": RESTORED, "map-range": map };
  for (const [id, index] of Object.entries(ranges)) {
    byId(id).textContent = limits(index).map(brief).join(" to ");
  }
  state.shaded = shape[1] > 1 ? [DATA, RESTORED, map].map(shaded) : [];
  draw();
}

async function show() {
  const view = views[byId("view").value];
  for (const field of view.fields) field.values ??= await unpacked(field);
  const [depth, rows] = view.shape;
  if (state.view?.shape[0] !== depth) {
    Object.assign(byId("slice"), { max: depth - 1, value: Math.floor(depth / 2) });
  }
  const map = Math.min(Number(byId("map").value || 2), view.fields.length - 1);
  byId("map").replaceChildren(...view.fields.map((f, i) => new Option(f.title, i, false, i === map)));
  state.view = view;
  const hidden = {
    views: views.length === 1,
    slices: depth === 1,
    pictures: rows === 1,
    brightnesses: rows === 1,
    "signal-help": rows > 1,
    stills: true,
    viewer: false,
  };
  for (const [id, isHidden] of Object.entries(hidden)) byId(id).hidden = isHidden;
  byId("thinned").textContent = view.stride > 1 ? `One pixel in ${view.stride} is shown each way.` : "";
  for (const canvas of canvases) canvas.style.aspectRatio = clamp(extent()[0] / extent()[1], 0.8, 3);
  reshade();
}

function shareAt(event) {
  const { corner, size } = placement(event.target);
  return [event.offsetX, event.offsetY].map((n, a) => (n - corner[a]) / size[a]);
}

function zoomAt(place, factor) {
  const most = Math.max(state.view.shape[2], state.view.shape[1]) / 8;
  const zoom = clamp(state.zoom * factor, 1, Math.max(most, 1));
  const kept = (share, a) => clamp(place[a] - ((place[a] - share) * state.zoom) / zoom, 0, 1);
  Object.assign(state, { corner: state.corner.map(kept), zoom });
  draw();
}

for (const canvas of canvases) {
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoomAt(shareAt(event), 1.25 ** -Math.sign(event.deltaY));
  };
  canvas.ondblclick = (event) => zoomAt(shareAt(event), 2);
  canvas.onpointerdown = (down) => {
    const [held, { size, frame }] = [shareAt(down), placement(canvas)];
    const isNear = (end) => Math.hypot(...end.map((share, a) => (share - held[a]) * size[a])) < 12;
    const end = state.line.findIndex(isNear);
    const gap = Math.abs(down.offsetX - frame[0] * byId("divider").valueAsNumber);
    canvas.setPointerCapture(down.pointerId);
    canvas.onpointermove = (move) => {
      const place = shareAt(move);
      if (end >= 0) state.line[end] = place.map((share) => clamp(share, 0, 1));
      else if (canvas === canvases[0] && gap < 8) byId("divider").value = move.offsetX / frame[0];
      else state.corner = state.corner.map((share, a) => share + held[a] - place[a]);
      draw();
    };
  };
  canvas.onlostpointercapture = () => (canvas.onpointermove = null);
}

byId("profile").onwheel = (event) => {
  if (state.view.shape[1] > 1) return;
  event.preventDefault();
  const { left, width } = byId("profile").getBoundingClientRect();
  const place = state.corner[0] + (event.clientX - left) / width / state.zoom;
  zoomAt([place, 0], 1.25 ** -Math.sign(event.deltaY));
};
byId("reset").onclick = () => zoomAt([0, 0], 0);
byId("view").append(...views.map((view, index) => new Option(view.label, index)));
byId("view").onchange = show;
for (const id of ["slice", "map", "brightness"]) byId(id).oninput = reshade;
byId("divider").oninput = draw;
byId("copy").hidden = false;
byId("copy").onclick = () => {
  getSelection().selectAllChildren(byId("methods"));
  navigator.clipboard?.writeText(byId("methods").innerText);
};
await show();
addEventListener("resize", draw);
