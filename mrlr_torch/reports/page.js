// The report's controls. `data` comes from page.py; its pictures have 256 greys over the range `stored`.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [time, play, plane, slice, black, white, view] =
  ["time", "play", "plane", "slice", "black", "white", "view"].map(element);
const LONGEST = 820, LEFT = 58, TOP = 10, RIGHT = 16, BOTTOM = 44, TICKS = 8;
const [low, high] = data.stored;
const valueOf = (grey) => low + (grey / 255) * (high - low);
const text = (number) => String(Number(number.toPrecision(3)));
let timer = null, latest = 0, corner = null, box = null;

// The least of 1, 2 or 5 times a power of ten that is no less than `rough`.
function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((n) => n * power >= rough);
}

// The picture with the greys that the two controls ask for.
function windowed(picture) {
  const canvas = Object.assign(document.createElement("canvas"), { width: picture.width, height: picture.height });
  const pen = canvas.getContext("2d");
  pen.drawImage(picture, 0, 0);
  const pixels = pen.getImageData(0, 0, canvas.width, canvas.height);
  const floor = Number(black.value), gain = 255 / (white.value - floor || 1e-9);
  for (let n = 0; n < pixels.data.length; n += 4) pixels.data.fill((pixels.data[n] - floor) * gain, n, n + 3);
  pen.putImageData(pixels, 0, 0);
  return canvas;
}

// Lengths count from the middle of the image, where the rotation axis is. Only y grows upwards.
function drawAxes(pen, width, height, zoom, name) {
  const step = roundStep(Math.max(width, height) / zoom / TICKS);
  const [across, down] = { "": "xy", z: "xy", y: "xz", x: "yz" }[name];
  for (let n = -TICKS; n <= TICKS; n++) {
    const offset = n * step * zoom, label = (axis) => text((axis === "y" ? -n : n) * step);
    if (Math.abs(offset) <= width / 2) {
      pen.textAlign = "center";
      pen.fillRect(width / 2 + offset - 0.5, height, 1, 5);
      pen.fillText(label(across), width / 2 + offset, height + 15);
    }
    if (Math.abs(offset) <= height / 2) {
      pen.textAlign = "right";
      pen.fillRect(-5, height / 2 + offset - 0.5, 5, 1);
      pen.fillText(label(down), -8, height / 2 + offset);
    }
  }
  pen.textAlign = "left";
  pen.fillText(`${across} across and ${down} ${down === "y" ? "up" : "down"}, in ${data.unit}`, 0, height + 35);
}

function drawScaleBar(pen, width, height, zoom) {
  const length = roundStep(width / zoom / 10), label = `${text(length)} ${data.unit}`;
  pen.fillStyle = "#000a";
  pen.fillRect(8, height - 42, Math.max(length * zoom, pen.measureText(label).width) + 16, 34);
  pen.fillStyle = "#fff";
  pen.fillRect(16, height - 18, length * zoom, 4);
  pen.fillText(label, 16, height - 30);
  view.dataset.scaleBar = label;
}

async function draw() {
  const { name, size, pictures } = data.planes[plane.selectedIndex], turn = ++latest;
  const picture = Object.assign(new Image(), { src: pictures[time.value - 1][slice.value] });
  await picture.decode();
  if (turn !== latest) return;
  const scale = LONGEST / Math.max(...size), [height, width] = size.map((n) => Math.round(n * scale));
  view.style.width = `${width + LEFT + RIGHT}px`;
  view.width = (width + LEFT + RIGHT) * devicePixelRatio;
  view.height = (height + TOP + BOTTOM) * devicePixelRatio;
  const pen = view.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.translate(LEFT, TOP);
  pen.imageSmoothingEnabled = picture.width > width;
  pen.drawImage(windowed(picture), 0, 0, width, height);
  Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
  pen.fillStyle = getComputedStyle(view).color;
  drawAxes(pen, width, height, scale / data.pixel, name);
  drawScaleBar(pen, width, height, scale / data.pixel);
  pen.strokeStyle = "#d9711c";
  if (box) pen.strokeRect(box[0] * width, box[1] * height, box[2] * width, box[3] * height);
  view.dataset.drawn = [time.value, plane.selectedIndex, slice.value, black.value, white.value].join();
}

// Where a pointer is, in shares of the picture's width and height.
function placeOf(event) {
  const { size } = data.planes[plane.selectedIndex], scale = LONGEST / Math.max(...size);
  const zoom = parseFloat(view.style.width) / view.clientWidth;
  const shares = [(event.offsetX * zoom - LEFT) / size[1], (event.offsetY * zoom - TOP) / size[0]];
  return shares.map((share) => Math.min(Math.max(share / scale, 0), 1));
}

async function meanInBox(source) {
  const picture = Object.assign(new Image(), { src: source });
  await picture.decode();
  const { width, height } = picture, pen = new OffscreenCanvas(width, height).getContext("2d");
  pen.drawImage(picture, 0, 0);
  const [x, y, across, down] = box.map((share, n) => Math.floor(share * (n % 2 ? height : width)));
  const greys = pen.getImageData(x, y, across || 1, down || 1).data.filter((_, n) => n % 4 === 0);
  return valueOf(greys.reduce((sum, grey) => sum + grey, 0) / greys.length);
}

async function plotBox() {
  const means = await Promise.all(data.planes[plane.selectedIndex].pictures.map((frame) => meanInBox(frame[slice.value])));
  const times = data.seconds ?? data.frames.map((t) => t + 1), [least, most] = [Math.min(...means), Math.max(...means)];
  const share = (value, first, last) => (value - first) / (last - first || 1);
  const points = means.map((mean, t) => [240 * share(times[t], times[0], times.at(-1)), 88 - 86 * share(mean, least, most)]);
  element("region").firstChild.setAttribute("points", points.join(" "));
  const span = `${text(times[0])} to ${text(times.at(-1))}`;
  element("region-shown").textContent =
    `The box's mean lies between ${text(least)} and ${text(most)}, from ${data.seconds ? `${span} s` : `frame ${span}`}. It is raw, with the prior's bias.`;
}

function show() {
  const seconds = data.seconds ? `, at ${Number(data.seconds[time.value - 1].toPrecision(6))} s` : "";
  element("shown").textContent = `frame ${data.frames[time.value - 1] + 1} of ${data.frameCount}${seconds}`;
  element("slice-shown").textContent = data.planes[plane.selectedIndex].slices[slice.value];
  for (const control of [black, white]) element(`${control.id}-shown`).textContent = text(valueOf(control.value));
  for (const figure of document.querySelectorAll("figure")) {
    const pictures = figure.querySelectorAll("img");
    if (pictures.length > 1) pictures.forEach((picture, t) => (picture.hidden = t !== time.value - 1));
  }
  draw();
}

function choosePlane() {
  const { slices } = data.planes[plane.selectedIndex];
  slice.max = slices.length - 1;
  slice.value = slices.length >> 1;
  const counts = `${data.frames.length} of the ${data.frameCount} frames`;
  element("limits").textContent = `This page holds ${counts}${plane.value && `, with ${slices.length} slices each`}.`;
  show();
}

function advance() {
  time.value = (time.value % time.max) + 1;
  show();
}

plane.append(...data.planes.map(({ name }) => new Option(name)));
element("plane-row").hidden = element("slice-row").hidden = data.planes.length === 1;
[black.value, white.value] = data.window.map((value) => (255 * (value - low)) / (high - low || 1));
for (const control of [time, slice, black, white]) control.addEventListener("input", show);
plane.addEventListener("change", choosePlane);
for (const control of [plane, slice]) control.addEventListener("change", () => box && plotBox());
view.addEventListener("pointerdown", (event) => (corner = placeOf(event)));
view.addEventListener("pointerup", (event) => {
  if (!corner) return;
  const end = placeOf(event);
  box = [...end.map((n, axis) => Math.min(n, corner[axis])), ...end.map((n, axis) => Math.abs(n - corner[axis]))];
  corner = null;
  plotBox();
  draw();
});
play.addEventListener("click", () => {
  timer = timer ? clearInterval(timer) : setInterval(advance, 120);
  play.textContent = timer ? "Pause" : "Play";
});
choosePlane();
