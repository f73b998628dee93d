// What the menus, keys, mouse and fingers do.
const endInputs = [0, 1].map((end) => [byId(`x${end}`), byId(`y${end}`)]);

function draw() {
  // A page in a hidden frame has no size yet.
  if (!state.view || !byId("viewer").clientWidth) return;
  if (!isSignal()) {
    drawFrame(canvases[0], state.shaded.slice(0, 2));
    drawFrame(canvases[1], state.shaded.slice(2));
    state.line.map(pixelAt).forEach((pixel, end) =>
      endInputs[end].forEach((input, a) => {
        const { stride } = state.view;
        Object.assign(input, { step: stride, max: (counts()[a] - 1) * stride });
        if (input !== document.activeElement) input.value = pixel[a] * stride;
      }),
    );
  }
  // Until there is something to move or draw, a finger scrolls the page.
  byId("frames").classList.toggle("held", state.zoom > 1 || byId("drawing").checked);
  drawProfile();
}

function reshade() {
  const { slices, steps, unit } = state.view;
  const [slice, map] = [slices[byId("slice").value], Number(byId("map").value)];
  byId("depth").value = slice + (unit === "pixels" ? "" : `, at ${brief(slice * steps[0])} ${unit}`);
  const ranges = { "data-range": DATA, "restored-range": RESTORED, "map-range": map };
  for (const [id, index] of Object.entries(ranges)) {
    const [black, white] = limits(index);
    const digits = 4 + clamp(Math.floor(Math.log10(Math.abs(white) / (white - black))) || 0, 0, 12);
    byId(id).textContent = `${brief(black, digits)} to ${brief(white, digits)}`;
  }
  state.shaded = isSignal() ? [] : [DATA, RESTORED, map].map(shaded);
  draw();
}

async function show() {
  const view = views[byId("view").value];
  for (const field of view.fields) field.values ??= await unpacked(field);
  if (view !== views[byId("view").value]) return; // another was chosen meanwhile
  const [depth, , , colours] = view.shape;
  if (state.view?.shape[0] !== depth) {
    Object.assign(byId("slice"), { max: depth - 1, value: Math.floor(depth / 2) });
  }
  const map = Math.min(Number(byId("map").value || 2), view.fields.length - 1);
  byId("map").replaceChildren(...view.fields.map((f, i) => new Option(f.title, i, false, i === map)));
  state.view = view;
  const hidden = {
    views: views.length === 1,
    slices: depth === 1,
    pictures: isSignal(),
    brightnesses: isSignal(),
    tools: isSignal(),
    "signal-help": !isSignal(),
    stills: true,
    viewer: false,
  };
  for (const [id, isHidden] of Object.entries(hidden)) byId(id).hidden = isHidden;
  byId("subject").textContent =
    colours > 1 ? ", as the mean of the three colours" : view.name && `, for ${view.name}`;
  byId("thinned").textContent = view.stride > 1 ? `One pixel in ${view.stride} is shown each way.` : "";
  for (const canvas of canvases) canvas.style.aspectRatio = clamp(extent()[0] / extent()[1], 0.8, 3);
  reshade();
}

// The place under a point of the window, on a picture or on a signal.
function placeAt(surface, { clientX, clientY }) {
  if (isSignal()) return [state.corner[0] + acrossProfile(clientX) / state.zoom, 0];
  const [{ corner, size }, { left, top }] = [placement(surface), surface.getBoundingClientRect()];
  return [clientX - left, clientY - top].map((n, a) => (n - corner[a]) / size[a]);
}

// The place at these shares of the width and the height of what is shown.
function placeInView(...shares) {
  if (isSignal()) return [state.corner[0] + shares[0] / state.zoom, 0];
  const { left, top, width, height } = canvases[0].getBoundingClientRect();
  return placeAt(canvases[0], { clientX: left + shares[0] * width, clientY: top + shares[1] * height });
}

function move(by) {
  state.corner = state.corner.map((share, a) => clamp(share + by[a], 0, 1 - 1 / state.zoom));
}

function zoomAt(place, factor) {
  const before = state.zoom;
  state.zoom = clamp(before * factor, 1, Math.max(...counts(), 8) / 8);
  move(state.corner.map((share, a) => (place[a] - share) * (1 - before / state.zoom)));
  draw();
}

// Samples that are spaced unevenly do not lie where their numbers would put them.
function zoomUnder(surface, point, factor) {
  const place = placeAt(surface, point);
  if (isSignal()) place[0] = state.corner[0] + (sampleAt(acrossProfile(point.clientX)) + 0.5) / counts()[0];
  zoomAt(place, factor);
}

// What a drag that begins here does with each place that it reaches.
function dragFrom(surface, down) {
  const held = placeAt(surface, down);
  const pan = (place) => move(held.map((share, a) => share - place[a]));
  if (isSignal()) return pan;
  const [{ size, frame }, { left }] = [placement(surface), surface.getBoundingClientRect()];
  const reach = down.pointerType === "touch" ? 24 : 12;
  const isNear = (end) => Math.hypot(...end.map((share, a) => (share - held[a]) * size[a])) < reach;
  if (down.shiftKey || byId("drawing").checked) return (place) => (state.line = [held, place]);
  const end = lineEnds().findIndex(isNear);
  if (end >= 0) return (place) => (state.line[end] = place);
  const gap = Math.abs(down.clientX - left - frame[0] * byId("divider").valueAsNumber);
  if (surface !== canvases[0] || gap >= 8) return pan;
  return (_, { clientX }) => (byId("divider").value = (clientX - left) / frame[0]);
}

function point(surface, event) {
  const isProfile = surface === byId("profile");
  const pixel = isProfile ? samples()[0][sampleAt(acrossProfile(event.clientX))] : pixelAt(placeAt(surface, event));
  byId("pointed").value = `At ${described(pixel)}`;
}

function press(event) {
  const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (factor !== undefined) zoomAt(placeInView(0.5, 0.5), factor);
  else if (event.key === "Enter") state.line = [placeInView(0.1, 0.5), placeInView(0.9, 0.5)];
  else if (arrow && state.zoom > 1 && !(isSignal() && arrow[1])) move(arrow.map((n) => n / 8 / state.zoom));
  else return;
  event.preventDefault();
  draw();
}

for (const surface of [...canvases, byId("profile")]) {
  const isActive = () => isSignal() === (surface === byId("profile"));
  const fingers = new Map();
  let drag = null;
  const apart = ([a, b]) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  const between = ([a, b]) => ({ clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2 });

  surface.onkeydown = (event) => isActive() && press(event);
  surface.ondblclick = (event) => isActive() && zoomUnder(surface, event, 2);
  surface.onwheel = (event) => {
    // With all of it in view, scrolling down has nothing to zoom, and moves the page.
    if (!isActive() || (state.zoom === 1 && event.deltaY >= 0)) return;
    event.preventDefault();
    zoomUnder(surface, event, 1.25 ** -Math.sign(event.deltaY));
  };
  surface.onpointerdown = (event) => {
    point(surface, event);
    if (!isActive()) return;
    surface.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, event);
    drag = fingers.size === 1 ? dragFrom(surface, event) : null;
  };
  surface.onpointermove = (event) => {
    if (!fingers.has(event.pointerId)) return point(surface, event);
    const before = [...fingers.values()];
    const now = [...fingers.set(event.pointerId, event).values()];
    if (now.length === 2) {
      const [from, to] = [before, now].map((pair) => placeAt(surface, between(pair)));
      move(from.map((share, a) => share - to[a]));
      return zoomAt(from, apart(now) / (apart(before) || 1));
    }
    drag?.(placeAt(surface, event), event);
    draw();
  };
  surface.onpointerup = surface.onpointercancel = (event) => fingers.delete(event.pointerId);
}

endInputs.forEach((inputs, end) =>
  inputs.forEach((input) => {
    input.oninput = () => {
      state.line[end] = centreOf(inputs.map((each) => (each.valueAsNumber || 0) / state.view.stride));
      draw();
    };
  }),
);
for (const [id, factor] of Object.entries({ closer: 2, further: 0.5, reset: 0 })) {
  byId(id).onclick = () => zoomAt(placeInView(0.5, 0.5), factor);
}
byId("view").append(...views.map((view, index) => new Option(view.label, index)));
byId("view").onchange = show;
byId("viewer").onsubmit = () => false;
for (const id of ["slice", "map", "brightness"]) byId(id).oninput = reshade;
for (const id of ["divider", "drawing"]) byId(id).oninput = draw;
byId("copy").hidden = false;
byId("copy").onclick = () => {
  getSelection().selectAllChildren(byId("methods"));
  navigator.clipboard?.writeText(byId("methods").innerText);
};
addEventListener("pageshow", show);
await show();
// On the next frame, since drawing can change the size that is observed.
new ResizeObserver(() => requestAnimationFrame(draw)).observe(byId("viewer"));
