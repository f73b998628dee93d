// The profile along the line, or a signal.
const MARGINS = { left: 64, right: 20, top: 12, bottom: 250 };

// The place of a signal's sample. They are drawn rising, so those of a falling axis lie reversed.
const positionOf = (i) => state.view.positions?.[i] ?? i * state.view.stride * state.view.steps[2];
const isFalling = () => positionOf(0) > positionOf(counts()[0] - 1);

// The pixels under the line, each once, or the visible part of a signal; and their places.
function samples() {
  const [columns] = counts();
  if (isSignal()) {
    const count = Math.ceil(columns / state.zoom);
    const first = clamp(Math.round(state.corner[0] * columns), 0, columns - count);
    const order = Array.from({ length: count }, (_, i) => first + i);
    const pixels = order.map((i) => [isFalling() ? columns - 1 - i : i, 0]);
    return [pixels, pixels.map(([i]) => positionOf(i))];
  }
  const [from, to] = state.line.map(pixelAt);
  const travel = to.map((n, a) => n - from[a]);
  const count = Math.max(...travel.map(Math.abs));
  const shares = Array.from({ length: count + 1 }, (_, i) => i / (count || 1));
  const length = Math.hypot(...extent().map((n, a) => (n * travel[a]) / counts()[a]));
  return [
    shares.map((share) => from.map((n, a) => n + Math.round(share * travel[a]))),
    shares.map((share) => share * length),
  ];
}

// Where a pixel is, and what each field holds there.
function described(pixel) {
  const { fields, stride, unit } = state.view;
  const [x, y] = pixel.map((n) => n * stride);
  const where = isSignal() ? `${brief(positionOf(pixel[0]), 15)} ${unit}` : `column ${x}, row ${y}`;
  const held = (field) => `${field.title.toLowerCase()} ${figure(valuesAt(field, [pixel])[0], field)}`;
  return `${where.trim()}: ${fields.map(held).join(", ")}`;
}

// From 0 at the left end of the profile's axis to 1 at the right.
function acrossProfile(clientX) {
  const { left, width } = byId("profile").getBoundingClientRect();
  return (clientX - left - MARGINS.left) / (width - MARGINS.left - MARGINS.right);
}

// The number among `samples` of the one that is drawn nearest to there.
function sampleAt(across) {
  const [, places] = samples();
  const place = places[0] + across * (places.at(-1) - places[0]);
  const gap = (i) => Math.abs(places[i] - place);
  return places.reduce((best, _, i) => (gap(i) < gap(best) ? i : best), 0);
}

function drawProfile() {
  const { fields, unit, axis } = state.view;
  const [pixels, places] = samples();
  const errors = fields.find((field) => field.title === "Standard deviation");
  const [data, restored] = [DATA, RESTORED].map((index) => valuesAt(fields[index], pixels));
  const spread = errors && valuesAt(errors, pixels);
  const band = errors ? [-2, 2].map((k) => spread.map((s, i) => restored[i] + k * s)) : [];

  // Pixels that hold no data may hold anything, so they do not set the scale.
  const known = [data, restored, ...band].flatMap((v) => v.filter((_, i) => !isNaN(data[i])));
  const [[low, high], [first, last]] = [range(known), range(places)];
  const svg = byId("profile");
  const { left, top, bottom } = MARGINS;
  const right = svg.getBoundingClientRect().width - MARGINS.right;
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
    const step = roundStep((to - from || 1) / Math.max(count, 1));
    const start = Math.ceil(from / step);
    const length = Math.floor(to / step) - start + 1;
    return Array.from({ length }, (_, i) => brief((start + i) * step, 15));
  };
  if (errors) add("path", { class: "band", d: path([...points(band[0]), ...points(band[1]).reverse()]) });
  add("path", { class: "data", d: path(points(data)) });
  add("path", { class: "restored", d: path(points(restored)) });
  add("path", { d: `M${left} ${top}V${bottom}H${right}` });
  for (const tick of ticks(low, high, 3)) {
    add("text", { x: left - 6, y: y(Number(tick)) + 4, "text-anchor": "end" }, tick);
  }
  for (const tick of ticks(first, last, (right - left) / 180)) {
    add("text", { x: x(Number(tick)), y: bottom + 18, "text-anchor": "middle" }, tick);
  }
  add("text", { x: (left + right) / 2, y: bottom + 38, "text-anchor": "middle" }, axis || unit);

  const peak = restored.reduce((best, value, i) => (value > restored[best] ? i : best), 0);
  byId("peak").value = `Highest at ${described(pixels[peak])}`;
}
