// Canvases that follow their width, and axes to draw charts in.

const FONT = getComputedStyle(document.documentElement).fontFamily;
const painters = new WeakMap();
const resizes = new ResizeObserver((entries) => {
  // Painting sets the height, which an observer must not do while it is being told of changes.
  requestAnimationFrame(() => entries.forEach(({ target }) => painters.get(target)(false)));
});

/** A canvas with a repaint() method. paint(context, width, height) works in CSS pixels. */
function surface(label, heightOf, paint) {
  const canvas = make("canvas", { role: "img", "aria-label": label });
  let paintedWidth = 0;
  canvas.repaint = (always = true) => {
    const width = canvas.clientWidth;
    if (!width || (!always && width === paintedWidth)) return;
    paintedWidth = width;
    const printing = document.documentElement.classList.contains("printing");
    const [height, density] = [Math.round(heightOf(width)), printing ? 3 : devicePixelRatio];
    canvas.width = Math.round(width * density);
    canvas.height = Math.round(height * density);
    const context = canvas.getContext("2d");
    context.scale(density, density);
    Object.assign(context, { font: `11.5px ${FONT}`, lineJoin: "round", lineCap: "round" });
    paint(context, width, height);
  };
  painters.set(canvas, canvas.repaint);
  resizes.observe(canvas);
  return canvas;
}

const repaintAll = () => document.querySelectorAll("canvas").forEach((each) => each.repaint());

function stroke(context, colour, width, corners, dashes = []) {
  context.beginPath();
  for (const [x, y] of corners) context.lineTo(x, y);
  context.strokeStyle = colour;
  context.lineWidth = width;
  if (dashes.length) context.setLineDash(dashes);
  context.stroke();
  if (dashes.length) context.setLineDash([]);
}

const segment = (context, colour, width, ends, dashes) =>
  stroke(context, colour, width, [ends.slice(0, 2), ends.slice(2)], dashes);

function polygon(context, corners) {
  context.beginPath();
  for (const [x, y] of corners) context.lineTo(x, y);
  context.fill();
}

function dot(context, x, y, radius) {
  // Rectangles are drawn several times faster, and at this size look the same.
  if (radius < 1.3)
    return context.fillRect(x - 0.9 * radius, y - 0.9 * radius, 1.8 * radius, 1.8 * radius);
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fill();
}

function write(context, text, x, y, textAlign, colour = MUTED) {
  Object.assign(context, { textAlign, textBaseline: "middle", fillStyle: colour });
  context.fillText(text, x, y);
}

/** Round values within a range, with their labels. */
function linearTicks([low, high], most, { scale = 1, unit = "" } = {}) {
  const rough = (scale * (high - low)) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.999 * rough);
  const digits = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 12);
  const format = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  const first = Math.ceil((scale * low) / step - 1e-9);
  return indices(Math.floor((scale * high) / step + 1e-9) - first + 1).map((k) => {
    const value = (first + k) * step + 0;
    return [value / scale, value.toLocaleString("en-US", format) + unit];
  });
}

function padded([low, high], share, least = 1e-4) {
  const margin = Math.max((high - low) * share, least, 1e-6 * Math.abs(high));
  return [low - margin, high + margin];
}

/** Draws the grid and labels, clips to the inside, and returns the maps x() and y() to pixels. */
function axes(context, width, height, across, up) {
  const [top, bottom, right] = [up.title ? 24 : 8, height - (across.title ? 38 : 22), width - 12];
  const rows = up.ticks ?? linearTicks(up.range, (bottom - top) / 28, up);
  const left = 9 + Math.max(...rows.map(([, label]) => context.measureText(label).width), 10);
  const share = (value, [low, high]) => (value - low) / (high - low);
  const x = (value) => left + share(value, across.range) * (right - left);
  const y = (value) => bottom - share(value, up.range) * (bottom - top);

  for (const [value, label] of rows) {
    const at = Math.round(y(value)) + 0.5;
    segment(context, palette.GRID, 1, [left, at, right, at]);
    write(context, label, left - 7, at, "right");
  }
  segment(context, "#aab5c0", 1, [left, bottom + 0.5, right, bottom + 0.5]);
  const columns = across.ticks ?? linearTicks(across.range, (right - left) / 46, across);
  for (const [value, label] of columns) {
    segment(context, "#aab5c0", 1, [x(value), bottom, x(value), bottom + 4]);
    const half = context.measureText(label).width / 2;
    write(context, label, clamp(x(value), half, width - half), bottom + 13, "center");
  }
  if (across.title) write(context, across.title, (left + right) / 2, height - 7, "center");
  if (up.title) write(context, up.title, 0, 8, "left");
  context.beginPath();
  context.rect(left, top - 2, right - left, bottom - top + 3);
  context.clip();
  return { x, y, left, right, top, bottom };
}

const verticalLimit = (context, { x, top, bottom }, at) =>
  segment(context, palette.LIMIT, 1.2, [x(at), top, x(at), bottom], [4, 4]);
const horizontalLimit = (context, { y, left, right }, at) =>
  segment(context, palette.LIMIT, 1.2, [left, y(at), right, y(at)], [5, 5]);
