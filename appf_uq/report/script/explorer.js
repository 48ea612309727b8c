// What surrounds the map: its tools, its key, and the panel on the bus that is picked.

const DEVICES_NAMED = 4;
const devicesAt = rowsByBus(devices);
const ofFedBus = (busClass) => edges.to.map((bus) => busClass[bus]);
const wiresOf = (bus, name) => name.slice(buses.name[bus].length + 1).split(".");

function circuitMode(title) {
  const busClass = buses.live.map((live) => live - 1);
  const classes = [{ label: "Energised", colour: CALM, weight: 0 }];
  return { name: "Circuit", title, classes, busClass, edgeClass: ofFedBus(busClass), blank: "Dead" };
}

/** 2 if a place is the one that was sought, 1 if a device of that name is on it, and else less. */
function closeness(bus, sought, place) {
  if (place === sought) return 2;
  const own = devices.wires[devicesAt[bus].find((row) => devices.name[row] === sought)]?.split(".");
  if (!own || !place.startsWith(`${buses.name[bus]}.`)) return 0;
  const wires = wiresOf(bus, place);
  return wires.filter((wire) => own.includes(wire)).length / wires.length;
}

function busFacts(bus) {
  if (!buses.live[bus]) return "Dead: no source reaches it";
  const distance = buses.km[bus] ? `, ${fixed(buses.km[bus], 2)} km from the source` : "";
  return `${+fixed(buses.kv[bus], 3)} kV${data.balanced ? "" : " to ground"}${distance}`;
}

/** What is connected to a bus. One that was searched for comes first. */
function deviceNote(bus, sought) {
  const names = devicesAt[bus].map((row) => devices.name[row]);
  names.sort((a, b) => (b === sought) - (a === sought));
  const named = names
    .slice(0, DEVICES_NAMED)
    .map((name, k) => [k > 0 && ", ", name === sought ? make("b", name) : name]);
  const more = names.length - named.length;
  return names.length > 0 && make("p.note", named, more > 0 && ` and ${count(more)} more`);
}

/** Fills the panel. Each of the places has a label, and details() to show. */
function showBus(panel, bus, sought, places, first, otherwise) {
  const details = make("div.place");
  const show = (k) => {
    fill(details, places[k].details());
    details.querySelectorAll("canvas").forEach((canvas) => canvas.repaint());
  };
  fill(
    panel,
    make("h3", `Bus ${buses.name[bus]}`),
    make("p.note", busFacts(bus)),
    deviceNote(bus, sought),
    places.length > 1 && choices("Place", places.map(({ label }) => label), show, first),
    details,
  );
  if (places.length) show(first);
  else if (buses.live[bus]) fill(details, make("p", otherwise));
}

function mapKey(mode) {
  const symbol = (kind) =>
    surface(
      kind,
      () => 18,
      (context) => drawSymbol(context, kind, 9, 9),
    );
  const blank = mode.busClass.includes(-1) || mode.edgeClass.includes(-1);
  return [
    make("b", mode.title),
    make(
      "ul.legend",
      mode.classes.map(({ colour, label }) => swatch(colour, label)),
      blank && swatch(palette.NO_VALUE, mode.blank),
    ),
    make(
      "ul.legend",
      Object.entries(data.symbols).map(
        ([kind, at]) => at.length > 0 && make("li", symbol(kind), kind),
      ),
      edges.closed.includes(0) && swatch(MUTED, "Open", "dashed"),
    ),
    data.layoutNote && make("p.note", data.layoutNote),
  ];
}

const origins = new Map();

/** Adds a step to the browser's history, so that Back leads to this element as it stands now. */
function leave(element) {
  const key = Math.random(); // entries outlive a reload, so a count would be used twice
  origins.set(key, [element, element.getBoundingClientRect().top]);
  history.replaceState(key, "");
  history.pushState(null, "");
}

addEventListener("popstate", ({ state }) => {
  const [element, top] = origins.get(state) ?? [];
  origins.delete(state);
  if (!element?.isConnected) return;
  // The browser goes back to the old offset first, but the map's panel may have changed its height.
  requestAnimationFrame(() => {
    element.focus({ preventScroll: true });
    scrollBy(0, element.getBoundingClientRect().top - top);
  });
});

/** Builds the map's section, and returns the map with a function that shows a place on it. */
function explorer(slot, { modes, first, summary, inspect }) {
  const panel = make("aside.inspector", { "aria-label": "The picked bus", "aria-live": "polite" });
  const key = make("div.key", mapKey(modes[0]));
  const pick = (bus, ...sought) => {
    Object.assign(map, { picked: bus }).refresh();
    inspect(panel, bus, ...sought);
  };
  const find = (bus, ...sought) => {
    map.goTo(bus);
    pick(bus, ...sought);
  };
  const recolour = (k) => {
    Object.assign(map, { mode: modes[k] }).refresh();
    fill(key, mapKey(modes[k]));
  };
  const heading = (bus) => [make("b", buses.name[bus]), make("div", make("small", busFacts(bus)))];
  const map = new FeederMap(modes[0], pick, (bus) => [heading(bus), summary(bus)]);
  const tool = (text, label, onclick) =>
    make("button.button", { "aria-label": label, title: label, onclick }, text);
  const zoom = make(
    "div.zoom",
    tool("+", "Zoom in", () => map.zoomBy(2)),
    tool("−", "Zoom out", () => map.zoomBy(0.5)),
    tool("Fit", "Fit the whole feeder", () => map.reset()),
  );
  const colourings = modes.length > 1 && choices("Colour by", modes.map(({ name }) => name), recolour);
  fill(
    slot,
    make("div.toolbar", colourings, searchBox(find)),
    make("div.explorer", make("div", make("div.viewport", map.canvas, zoom), key), panel),
  );
  pick(...first);
  const reveal = (bus, name, origin, chosen) => {
    if (origin) leave(origin);
    find(bus, name, chosen);
    slot.scrollIntoView();
    map.canvas.focus({ preventScroll: true });
  };
  return { map, reveal };
}
