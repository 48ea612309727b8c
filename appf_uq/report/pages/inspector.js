// What surrounds the map: its tools, its key, and the panel on the bus that is picked.

const MAX_SUGGESTIONS = 12;
const DEVICES_NAMED = 4;

const wiresOf = (bus, name) => name.slice(buses.name[bus].length + 1).split(".");

/** The voltages, the unbalance and the branches that feed a bus. */
function placesAt(bus) {
  const place = (table, measured, label) => (row) => ({
    table,
    row,
    measured,
    label: label(table.name[row]),
  });
  const phase = (node) => (data.balanced ? "Voltage" : `Phase ${wiresOf(bus, node).join("-")}`);
  return [
    ...pointsAt[bus].map(place(points, VOLTAGE, phase)),
    ...unbalanceAt[bus].map(place(data.unbalance, UNBALANCE, () => "Unbalance")),
    ...branchesAt[bus].map(place(branches, LOADING, (branch) => branch)),
  ].filter(({ table, row }) => known(table.min[row]));
}

const isUnrated = ({ table, row }) => table === branches && !branches.rated[row];
const centralRange = ({ table, row, measured }) =>
  `${measured.bare(table.q01[row])} to ${measured.text(table.q99[row])}`;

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

function busSummary(bus) {
  const rows = placesAt(bus).map((place) => {
    const flags = risksOf(place).map(
      ({ name, risk }) => risk > 0 && make("span.flag.alert", `${name} ${percent(risk)}`),
    );
    const unrated = isUnrated(place) && make("span.flag.doubt", "unrated");
    return [place.label, [centralRange(place), unrated, flags]];
  });
  const cause = data.causes?.labels[data.causes.busClass[bus]];
  const note = rows.length > 0 && make("div", make("small", "Ranges hold 1% to 99% of samples."));
  if (cause) rows.push(["Main cause", cause]);
  return [make("b", buses.name[bus]), make("div", make("small", busFacts(bus))), pairs(rows), note];
}

function inputShares(row) {
  const { inputs, labels, colours, largest: order, percent: shares } = data.causes;
  const bars = order[row].map((input, k) => {
    const colour = colours[labels.indexOf(inputs[input])] ?? palette.OTHER_INPUTS;
    const bar = make("i", { style: `width:${shares[row][k]}%;background:${colour}` });
    const cells = [
      make("span", inputs[input]),
      make("span.track", bar),
      make("b", `${shares[row][k]}%`),
    ];
    return shares[row][k] > 0 && make("div.bar", cells);
  });
  return bars.some(Boolean) && [make("h4", "Shares in its variance"), bars];
}

function placeDetails(place) {
  const { table, row, measured } = place;
  const limits = measured === VOLTAGE ? bandOf(row) : { high: limitsOf(measured)[0] };
  const ends = [limits.low, limits.high].map((at) => (known(at) ? fixed(at, 4) : "none"));
  const statistics = pairs([
    ...(isUnrated(place) ? [["Risk", "unrated, so not judged"]] : riskRows(place)),
    ...(table === points && data.limits.byBus ? [["Its limits", `${ends.join(" to ")} pu`]] : []),
    ["Base case", measured.text(table.base[row])],
    ["Median", measured.text(table.q50[row])],
    ["1% to 99%", centralRange(place)],
    ["All samples", `${measured.bare(table.min[row])} to ${measured.text(table.max[row])}`],
  ]);
  return [
    make(
      "div",
      make("h4", `${measured.title.split(" ")[0]} of ${table.name[row]}`),
      histogram(table, row, measured, table.judged[row] ? limits : {}),
    ),
    make(
      "div",
      statistics,
      table.judged[row] > 0 && failureNote(),
      table === points && data.causes && inputShares(row),
    ),
  ];
}

/** Shows a bus, starting with the named place or else its most likely violation. */
function inspect(panel, bus, name) {
  const places = placesAt(bus);
  const risks = places.map((place) =>
    place.table.name[place.row] === name ? 2 : Math.max(0, ...risksOf(place).map((at) => at.risk)),
  );
  const first = risks.indexOf(Math.max(...risks));
  const details = make("div.place");
  const show = (k) =>
    fill(details, placeDetails(places[k]), busIndices(bus, places[k]))
      .querySelector("canvas")
      .repaint();
  fill(
    panel,
    make("h3", `Bus ${buses.name[bus]}`),
    make("p.note", busFacts(bus)),
    deviceNote(bus, name),
    places.length > 1 &&
      choices(
        "Place",
        places.map(({ label }) => label),
        show,
        first,
      ),
    details,
  );
  if (places.length) show(first);
  else if (buses.live[bus]) fill(details, make("p", "The run kept no values for this bus."));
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

function searchBox(onFind) {
  const busOf = new Map(buses.name.map((name, bus) => [name, bus]));
  for (const table of [points, branches, devices]) {
    table.name.forEach(
      (name, row) => busOf.has(name) || table.bus[row] < 0 || busOf.set(name, table.bus[row]),
    );
  }
  const names = [...busOf.keys()];
  const typed = () => input.value.trim().toLowerCase();
  const matches = (text) => [
    ...names.filter((name) => name.startsWith(text)),
    ...names.filter((name) => name.indexOf(text) > 0),
  ];
  const find = () => {
    if (!typed()) return;
    const name = busOf.has(typed()) ? typed() : matches(typed())[0];
    if (name === undefined) fill(message, "No such bus, node, branch, load or other device.");
    else onFind(busOf.get(name), name);
  };
  const suggest = (event) => {
    fill(message);
    const found = typed() ? matches(typed()).slice(0, MAX_SUGGESTIONS) : [];
    fill(
      list,
      found.map((value) => make("option", { value })),
    );
    const chosenFromList = !event.inputType || event.inputType === "insertReplacementText";
    if (chosenFromList && busOf.has(typed())) find();
  };
  const [list, message] = [make("datalist", { id: "suggestions" }), make("output")];
  const input = make("input", {
    type: "search",
    list: "suggestions",
    placeholder: "Find a bus, branch or load",
    "aria-label": "Find a bus, branch or load",
    oninput: suggest,
    onkeydown: (event) => event.key === "Enter" && find(),
  });
  return make("div.search", message, input, list);
}

/** The most likely violation, a new one if there is any, or else the voltage nearest a limit. */
function firstPlace() {
  const rows = indices(violations.name.length).filter((row) => violations.bus[row] >= 0);
  const row = rows.find((at) => !violations.existing[at]) ?? rows[0];
  if (known(row)) return [violations.bus[row], violations.name[row]];
  const [low, high] = [data.limits.undervoltage ?? -9, data.limits.overvoltage ?? 9];
  const margins = points.min.map((least, k) => {
    const isHeld = data.balanced && points.max[k] - least < 2e-5;
    if (!known(least) || !points.judged[k] || isHeld) return null;
    return Math.min(least - (bandOf(k).low ?? low), (bandOf(k).high ?? high) - points.max[k]);
  });
  const nearest = margins.indexOf(extent(margins)[0]);
  return [points.bus[nearest] ?? 0, points.name[nearest]];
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
function explorer(slot) {
  const modes = colourModes();
  const panel = make("aside.inspector", { "aria-label": "The picked bus", "aria-live": "polite" });
  const key = make("div.key", mapKey(modes[0]));
  const pick = (bus, name) => {
    Object.assign(map, { picked: bus }).refresh();
    inspect(panel, bus, name);
  };
  const find = (bus, name) => {
    map.goTo(bus);
    pick(bus, name);
  };
  const recolour = (k) => {
    Object.assign(map, { mode: modes[k] }).refresh();
    fill(key, mapKey(modes[k]));
  };
  const map = new FeederMap(modes[0], pick);
  const tool = (text, label, onclick) =>
    make("button.button", { "aria-label": label, title: label, onclick }, text);
  const zoom = make(
    "div.zoom",
    tool("+", "Zoom in", () => map.zoomBy(2)),
    tool("−", "Zoom out", () => map.zoomBy(0.5)),
    tool("Fit", "Fit the whole feeder", () => map.reset()),
  );
  fill(
    slot,
    make(
      "div.toolbar",
      choices(
        "Colour by",
        modes.map(({ name }) => name),
        recolour,
      ),
      searchBox(find),
    ),
    make("div.explorer", make("div", make("div.viewport", map.canvas, zoom), key), panel),
  );
  pick(...firstPlace());
  const reveal = (bus, name, origin) => {
    if (origin) leave(origin);
    find(bus, name);
    slot.scrollIntoView();
    map.canvas.focus({ preventScroll: true });
  };
  return { map, reveal };
}
