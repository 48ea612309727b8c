// The feeder map: drawing, zooming, and finding the bus under the pointer.

const SYMBOL_CORNERS = {
  Source: [[-6, -6], [6, -6], [6, 6], [-6, 6]],
  Regulator: [[0, -8], [8, 0], [0, 8], [-8, 0]],
  Capacitor: [[0, -8], [7.5, 5.5], [-7.5, 5.5]],
};
const MAX_ZOOM = 5000;
const ROOM_PER_LETTER = 900; // square pixels

function drawSymbol(context, kind, x, y, size = 1) {
  const corners = SYMBOL_CORNERS[kind].map(([dx, dy]) => [x + size * dx, y + size * dy]);
  stroke(context, "#fff", 3.4, [...corners, corners[0]]);
  stroke(context, palette.INK, 1.3, [...corners, corners[0]]);
}

class FeederMap {
  constructor(mode, onPick, summary) {
    Object.assign(this, { mode, onPick, summary, picked: -1, hovered: -1 });
    this.size = [extent(buses.x)[1], extent(buses.y)[1]];
    const spans = edges.to.map((to, k) =>
      Math.hypot(buses.x[to] - buses.x[edges.from[k]], buses.y[to] - buses.y[edges.from[k]]),
    );
    this.meanSpan = spans.reduce((sum, span) => sum + span / spans.length, 0) || 1;
    this.typicalSpan = spans.sort((a, b) => a - b)[spans.length >> 1] || 0.01;
    const aspect = this.size[1] / (this.size[0] || 1e-3);
    const heightOf = (width) =>
      clamp(width * aspect + 70, Math.max(0.52 * width, 260), clamp(0.75 * width, 420, 600));
    const label = "Feeder map. Arrow keys move it, plus and minus zoom, and Enter picks a bus.";
    this.canvas = surface(label, heightOf, (...frame) => this.paint(...frame));
    Object.assign(this.canvas, { tabIndex: 0 }).setAttribute("role", "application");
    this.reset();
    this.followPointers();
    this.followKeys();
  }

  get scale() {
    const room = (pixels, size) => (pixels - 70) / Math.max(size, 1e-3);
    return this.zoom * Math.min(room(this.width, this.size[0]), room(this.height, this.size[1]));
  }

  /** Paint once before the next frame, however many events come. */
  refresh() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      this.canvas.repaint();
    });
  }

  look(zoom, x, y) {
    this.zoom = clamp(zoom, 1, MAX_ZOOM);
    this.centre = [clamp(x, 0, this.size[0]), clamp(y, 0, this.size[1])];
    this.canvas.classList.toggle("zoomed", this.zoom > 1);
    this.refresh();
  }

  reset() {
    this.look(1, this.size[0] / 2, this.size[1] / 2);
  }

  pan(right, down) {
    this.look(this.zoom, this.centre[0] - right / this.scale, this.centre[1] + down / this.scale);
  }

  /** Keeps the point at these pixels in place. */
  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    const zoom = clamp(this.zoom * factor, 1, MAX_ZOOM);
    if (zoom === 1) return this.reset();
    const shift = (1 - this.zoom / zoom) / this.scale;
    const [dx, dy] = [x - this.width / 2, this.height / 2 - y];
    this.look(zoom, this.centre[0] + shift * dx, this.centre[1] + shift * dy);
  }

  goTo(bus) {
    const zoom = Math.max(this.zoom, (this.zoom * 20) / (this.meanSpan * this.scale));
    if (zoom > 1) this.look(zoom, buses.x[bus], buses.y[bus]);
    else this.reset();
  }

  /** The nearest bus within reach. Among near ones, that which is drawn on top wins. */
  busAt(x, y, reach = 16) {
    let [found, least] = [-1, Infinity];
    this.x.forEach((_, bus) => {
      const distance = Math.hypot(this.x[bus] - x, this.y[bus] - y);
      const score = distance - 1.5 * this.weightOf(this.mode.busClass[bus]);
      if (distance < reach && score < least) [found, least] = [bus, score];
    });
    return found;
  }

  weightOf(at) {
    return at < 0 ? -0.1 : this.mode.classes[at].weight;
  }

  paint(context, width, height) {
    Object.assign(this, { width, height });
    const { scale, centre, mode } = this;
    const x = (this.x = buses.x.map((at) => width / 2 + (at - centre[0]) * scale));
    const y = (this.y = buses.y.map((at) => height / 2 - (at - centre[1]) * scale));
    const radius = clamp(
      0.22 * Math.max(this.typicalSpan, 0.6 * this.meanSpan) * scale,
      buses.name.length > 600 ? 1 : 2.4,
      4.5,
    );
    const visible = indices(x.length).filter(
      (bus) => x[bus] > -9 && x[bus] < width + 9 && y[bus] > -9 && y[bus] < height + 9,
    );
    const order = [-1, ...indices(mode.classes.length)];
    order.sort((a, b) => this.weightOf(a) - this.weightOf(b));
    const colourOf = (at) => mode.classes[at]?.colour ?? palette.NO_VALUE;
    const isHeavy = (at) => this.weightOf(at) >= 1;
    const areFew = mode.busClass.filter(isHeavy).length < 200;
    const extra = (at) => (isHeavy(at) ? (areFew ? 1.8 : Math.min(0.8 * radius, 1.8)) : 0);

    edges.closed.forEach((closed, k) => {
      if (!closed) stroke(context, MUTED, 1.2, this.corners(k), [2, 4]);
    });
    for (const at of order) {
      mode.edgeClass.forEach((own, k) => {
        if (own !== at || !edges.closed[k]) return;
        const [a, b] = [edges.from[k], edges.to[k]];
        if (Math.max(x[a], x[b]) < 0 || Math.min(x[a], x[b]) > width) return;
        if (Math.max(y[a], y[b]) < 0 || Math.min(y[a], y[b]) > height) return;
        stroke(context, colourOf(at), 0.4 * radius + 0.8 + extra(at), this.corners(k));
      });
    }
    for (const at of order) {
      context.fillStyle = colourOf(at);
      for (const bus of visible) {
        if (mode.busClass[bus] === at) dot(context, x[bus], y[bus], radius + extra(at));
      }
    }
    for (const [kind, at] of Object.entries(data.symbols)) {
      at.forEach((bus) => drawSymbol(context, kind, x[bus], y[bus], 0.7 + radius / 7));
    }
    for (const bus of [this.picked, this.hovered].filter((at) => at >= 0)) {
      context.beginPath();
      context.arc(x[bus], y[bus], radius + 6, 0, 2 * Math.PI);
      const strokeStyle = bus === this.picked ? "#0b5a94" : palette.INK;
      Object.assign(context, { strokeStyle, lineWidth: bus === this.picked ? 2.2 : 1 }).stroke();
    }
    this.writeNames(context, visible, radius);
    if (this.aiming) {
      segment(context, palette.INK, 1, [width / 2 - 9, height / 2, width / 2 + 9, height / 2]);
      segment(context, palette.INK, 1, [width / 2, height / 2 - 9, width / 2, height / 2 + 9]);
    }
  }

  corners(edge) {
    const [start, end] = [edges.from[edge], edges.to[edge]].map((bus) => [
      this.x[bus],
      this.y[bus],
    ]);
    const middle = (start[0] + end[0]) / 2;
    return edges.elbow[edge] ? [start, [middle, start[1]], [middle, end[1]], end] : [start, end];
  }

  /** Names the picked bus and the worst ones, and all once there is room. None covers another. */
  writeNames(context, visible, radius) {
    const heavy = (bus) => this.weightOf(this.mode.busClass[bus]);
    const letters = visible.reduce((sum, bus) => sum + buses.name[bus].length, 0);
    const hasRoom = letters * ROOM_PER_LETTER < this.width * this.height;
    const others = hasRoom ? [...visible].sort((a, b) => heavy(b) - heavy(a)) : [];
    const first = [this.picked, ...(this.mode.named ?? [])].filter((bus) => visible.includes(bus));
    const symbols = Object.values(data.symbols).flat();
    const taken = symbols.map((bus) => [this.x[bus] - 4, this.y[bus], 8]);
    for (const bus of new Set([...first, ...others])) {
      const picked = bus === this.picked;
      context.font = `${picked ? 600 : 400} 11.5px ${FONT}`;
      const wide = context.measureText(buses.name[bus]).width;
      const gap = radius + (picked || symbols.includes(bus) ? 7 : 2);
      const spots = [gap, -gap - wide].flatMap((right) =>
        [-gap - 4, gap + 4].map((down) => [this.x[bus] + right, this.y[bus] + down]),
      );
      const isFree = ([x, y]) =>
        x === clamp(x, 0, this.width - wide) &&
        taken.every(([a, b, c]) => x > a + c + 3 || a > x + wide + 3 || Math.abs(y - b) > 12);
      const [x, y] = spots.find(isFree) ?? (picked ? spots[0] : []);
      if (!known(x)) continue;
      taken.push([x, y, wide]);
      Object.assign(context, { strokeStyle: "#fff", lineWidth: 3.5, textBaseline: "middle" });
      context.strokeText(buses.name[bus], x, y);
      write(context, buses.name[bus], x, y, "left", first.includes(bus) ? palette.INK : MUTED);
    }
  }

  hover(bus, event) {
    if (bus >= 0) tooltip.show(event, this.summary(bus));
    else tooltip.hide();
    this.canvas.classList.toggle("on-bus", bus >= 0);
    if (bus !== this.hovered) this.refresh();
    this.hovered = bus;
  }

  followPointers() {
    const on = (type, listener) => this.canvas.addEventListener(type, listener, { passive: false });
    const down = new Map();
    let [travelled, lastScroll] = [0, -Infinity];
    on("pointerdown", (event) => {
      if (event.button) return;
      if (!down.size) travelled = 0;
      down.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.canvas.setPointerCapture(event.pointerId);
      this.aiming = false;
    });
    on("pointermove", (event) => {
      const [now, before] = [[event.offsetX, event.offsetY], down.get(event.pointerId)];
      if (!before) return this.hover(this.busAt(...now), event);
      down.set(event.pointerId, now);
      travelled += Math.hypot(now[0] - before[0], now[1] - before[1]);
      const other = [...down.values()].find((at) => at !== now);
      const apart = (at) => Math.hypot(at[0] - other[0], at[1] - other[1]) || 1;
      if (other) this.zoomBy(apart(now) / apart(before), ...other);
      else this.pan(now[0] - before[0], now[1] - before[1]);
      if (travelled > 5) this.hover(-1);
    });
    on("pointerup", (event) => {
      const bus = this.busAt(event.offsetX, event.offsetY, 22);
      if (down.delete(event.pointerId) && travelled <= 5 && bus >= 0) this.onPick(bus);
    });
    on("pointercancel", (event) => down.delete(event.pointerId));
    on("pointerleave", () => this.hover(-1));
    on("dblclick", (event) => this.zoomBy(2, event.offsetX, event.offsetY));
    addEventListener("scroll", (event) => (lastScroll = event.timeStamp));
    on("wheel", (event) => {
      // A reader who is scrolling through the page is not caught by the map.
      const passing = event.timeStamp - lastScroll < 200 || (this.zoom === 1 && event.deltaY > 0);
      if (passing && !event.ctrlKey) return;
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 4 : 1);
      this.zoomBy(Math.exp(-0.003 * clamp(pixels, -300, 300)), event.offsetX, event.offsetY);
      this.hover(-1);
    });
  }

  followKeys() {
    const actions = {
      ArrowLeft: () => this.pan(30, 0),
      ArrowRight: () => this.pan(-30, 0),
      ArrowUp: () => this.pan(0, 30),
      ArrowDown: () => this.pan(0, -30),
      "+": () => this.zoomBy(1.5),
      "=": () => this.zoomBy(1.5),
      "-": () => this.zoomBy(1 / 1.5),
      0: () => this.reset(),
      Enter: () => {
        this.canvas.repaint(); // a move may still be waiting for its frame
        this.onPick(this.busAt(this.width / 2, this.height / 2, Infinity));
      },
    };
    const aim = (aiming) => Object.assign(this, { aiming }).refresh();
    this.canvas.addEventListener("keydown", (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key]();
      aim(true);
    });
    this.canvas.addEventListener("focus", () => aim(this.canvas.matches(":focus-visible")));
    this.canvas.addEventListener("blur", () => aim(false));
  }
}
