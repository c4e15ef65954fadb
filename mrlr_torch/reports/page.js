// The report's controls. `data` comes from page.py; its pictures have 256 greys over the range `stored`.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [time, play, plane, slice, black, white, view] =
  ["time", "play", "plane", "slice", "black", "white", "view"].map(element);
const LONGEST = 820, LEFT = 58, TOP = 10, RIGHT = 16, BOTTOM = 44, TICKS = 8;
const [low, high] = data.stored;
const valueOf = (grey) => low + (grey / 255) * (high - low);
const text = (number) => String(Number(number.toPrecision(3)));
let timer = null, latest = 0;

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
  view.dataset.drawn = [time.value, plane.selectedIndex, slice.value, black.value, white.value].join();
}

function show() {
  element("shown").textContent = `frame ${data.frames[time.value - 1] + 1} of ${data.frameCount}`;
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
play.addEventListener("click", () => {
  timer = timer ? clearInterval(timer) : setInterval(advance, 120);
  play.textContent = timer ? "Pause" : "Play";
});
choosePlane();
