// The two pictures.
const canvases = [byId("compared"), byId("mapped")];
const lineEnds = () => state.line.map((end) => centreOf(pixelAt(end)));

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

// Where the whole picture lies on a canvas, in CSS pixels: its corner and its size.
function placement(canvas) {
  const frame = [canvas.clientWidth, canvas.clientHeight];
  const scale = state.zoom * Math.min(...extent().map((length, a) => frame[a] / length));
  const size = extent().map((length) => length * scale);
  state.corner = state.corner.map((share, a) => clamp(share, 0, Math.max(1 - frame[a] / size[a], 0)));
  const corner = size.map((n, a) => Math.max((frame[a] - n) / 2, 0) - state.corner[a] * n);
  return { frame, corner, size, scale };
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

  const ends = lineEnds().map((end) => end.map((share, a) => corner[a] + share * size[a]));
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
