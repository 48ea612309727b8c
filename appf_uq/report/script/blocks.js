// Charts, calendars and lists from their specifications, and the map of a page that has lists.

const blocks = [...document.querySelectorAll("[data-block]")].map((element) => ({
  element,
  kind: element.dataset.block,
  spec: JSON.parse(element.dataset.spec),
}));
const brief = (value) => count(+value.toPrecision(5), { maximumFractionDigits: 6 });

/** Shows rowsAt(x, y), in pixels, at the pointer or at a touch. */
function readable(canvas, rowsAt) {
  const show = (event) => tooltip.show(event, pairs(rowsAt(event.offsetX, event.offsetY)));
  for (const type of ["pointermove", "click"]) canvas.addEventListener(type, show);
  canvas.addEventListener("pointerleave", () => tooltip.hide());
  return canvas;
}

function chart({ title, across, curves, limit, step, ticks, labels, logarithmic, ...more }) {
  const along = (x) => (logarithmic ? (x > 0 ? Math.log10(x) : null) : x);
  const range = extent(...curves.map(({ x }) => x.map(along)));
  if (range[0] > range[1]) range.fill(0);
  range[1] = Math.max(range[1] + (step ?? 0), range[0] + (logarithmic ? 1 : 1e-6));
  if (logarithmic) {
    const decades = indices(Math.floor(range[1]) - Math.ceil(range[0]) + 1);
    ticks = decades.map((k) => k + Math.ceil(range[0])).map((k) => [k, brief(10 ** k)]);
  }
  const values = extent(...curves.flatMap(({ y, low }) => [y, low ?? []]), [limit]);
  const up = { range: padded(values, 0.04), ...(more.percent && { scale: 100, unit: "%" }) };
  let frame;
  const canvas = surface(title, () => (labels ? 110 : 230), (context, width, height) => {
    frame = axes(context, width, height, { range, title: across, ticks }, up);
    for (const { x, y, low, colour } of curves) {
      const corners = (column) =>
        indices(x.length)
          .filter((k) => known(along(x[k])) && known(column[k]))
          .flatMap((k) => [0, step ?? 0].map((on) => [along(x[k]) + on, column[k]]))
          .map(([right, above]) => [frame.x(right), frame.y(above)]);
      context.fillStyle = colour;
      if (low) polygon(context, [...corners(low), ...corners(y).reverse()]);
      else stroke(context, colour, 1.7, corners(y));
    }
    if (known(limit)) horizontalLimit(context, frame, limit);
  });
  readable(canvas, (pixel) => {
    const text = (value) => (!known(value) ? "n/a" : more.percent ? percent(value) : brief(value));
    const [main, offset] = [curves.find(({ low }) => !low) ?? curves[0], (step ?? 0) / 2];
    const apart = main.x.map((x) => Math.abs(frame.x(along(x) + offset) - pixel));
    const k = apart.indexOf(extent(apart)[0]);
    const alike = curves.filter(({ x }) => x[k] === main.x[k]);
    const span = ({ y, low }) => (low && !labels ? `${text(low[k])} to ` : "") + text(y[k]);
    return [[across ?? "When", labels?.[k] ?? brief(main.x[k])], ...alike.map((c) => [c.label, span(c)])];
  });
  const keys = curves.map(({ colour, label, low }) => swatch(colour, label, low ? "box" : "line"));
  if (known(limit)) keys.push(swatch(palette.LIMIT, "Limit", "dashed"));
  return [canvas, keys.length > 1 && make("ul.legend", keys)];
}

function calendar({ title, days, shares, top, hoursPerStep }) {
  const shade = (share) => (share ? HEAT[Math.min(Math.floor((5 * share) / top), 4)] : palette.FULL_RANGE);
  // The worst are painted last and a pixel wide, so that no day is lost on a narrow screen.
  const order = indices(shares.length).filter((k) => known(shares[k]));
  order.sort((a, b) => shares[a] - shares[b]);
  let frame;
  const canvas = surface(`Calendar of ${title.toLowerCase()}`, () => 210, (context, width, height) => {
    const every = Math.ceil(days.length / Math.max(Math.floor(width / 110), 1));
    const ticks = days.map((name, day) => [day + 0.5, name]).filter((_, day) => day % every === 0);
    const up = { range: [0, 24], ticks: indices(5).map((k) => [6 * k, `${6 * k}:00`]) };
    frame = axes(context, width, height, { range: [0, days.length], ticks }, up);
    const wide = Math.max(Math.ceil(frame.x(1) - frame.x(0)), 1);
    const tall = Math.ceil(frame.y(0) - frame.y(hoursPerStep));
    for (const k of order) {
      context.fillStyle = shade(shares[k]);
      const left = Math.min(Math.floor(frame.x(Math.floor(k / 24))), frame.right - 1);
      context.fillRect(left, Math.floor(frame.y((k % 24) + hoursPerStep)), wide, tall);
    }
  });
  readable(canvas, (x, y) => {
    const cell = (at, from, to, size) => clamp(Math.floor((size * (at - from)) / (to - from)), 0, size - 1);
    const [day, hour] = [cell(x, frame.left, frame.right, days.length), cell(y, frame.bottom, frame.top, 24)];
    return [[`${days[day]}, ${hour}:00`, percent(shares[24 * day + hour])]];
  });
  const keys = HEAT.map((colour, k) => swatch(colour, `Up to ${percent(((k + 1) * top) / 5)}`));
  return [canvas, make("ul.legend", swatch(palette.FULL_RANGE, "None seen"), keys)];
}

const lists = blocks.filter(({ kind }) => kind === "list").map(({ spec }) => spec);
for (const each of lists) {
  each.bus = each.name.map((name) => placeNamed(name)?.bus ?? -1);
  each.rowsAt = rowsByBus(each);
  addPlaces(each);
  if (each.aliases) addPlaces({ name: each.aliases, bus: each.bus });
}

function list(table, reveal) {
  const columns = table.columns.map(({ title, cells, order }) => ({
    title,
    words: !order,
    cell: (row) => cells[row],
    key: (row) => (order ?? cells)[row],
  }));
  const kinds = table.columns.filter(({ title }) => ["Limit", "Criterion", "Verdict", "Plan"].includes(title));
  const choicesOf = (cells) => [...new Set(cells)].map((own) => [own, (row) => cells[row] === own]);
  const filters = Object.fromEntries(kinds.map((at) => [`Any ${at.title.toLowerCase()}`, choicesOf(at.cells)]));
  return placeList({ label: table.label, table, order: indices(table.name.length), columns, filters, reveal });
}

/** When one place of a list is violated. */
function timesOf({ title, labels, heights, most }, row) {
  const [x, bytes] = [indices(labels.length), atob(heights)];
  const y = x.map((k) => +((most[row] * bytes.charCodeAt(row * x.length + k)) / 255).toPrecision(2));
  const ticks = [0, x.length >> 1].map((k) => [k + 0.5, labels[k]]);
  const curves = [{ label: "Hours, about", colour: HEAT[2], x, y, low: x.map(() => 0) }];
  return [make("h4", title), chart({ title, curves, step: 1, ticks, labels })];
}

function layerMode({ name, title, labels, places, at, colours, rest, lowIsBad }) {
  const heat = (k) => (labels.length > 1 ? k / (labels.length - 1) : 0.5);
  const classes = labels.map((label, k) => {
    const share = lowIsBad ? 1 - heat(k) : heat(k);
    const colour = colours?.[k] ?? HEAT[Math.round(4 * share)];
    return { label, colour, weight: (rest ? 1 : 0) + share / 2 };
  });
  if (rest) classes.push({ label: rest, colour: CALM, weight: 0 });
  const busClass = buses.live.map((live) => (live && rest ? labels.length : -1));
  const found = places.map((place) => placeNamed(place)?.bus ?? -1);
  found.forEach((bus, k) => {
    if (bus >= 0 && !(classes[busClass[bus]]?.weight > classes[at[k]].weight)) busClass[bus] = at[k];
  });
  const named = [...new Set(found)].slice(0, WORST_NAMED);
  return { name, title, classes, busClass, edgeClass: ofFedBus(busClass), named, blank: "No value" };
}

/** What the map shows of a page that has layers and lists. */
function listView() {
  const placesAt = (bus) => lists.flatMap((table) => table.rowsAt[bus].map((row) => ({ table, row })));
  const cells = ({ table, row }) => table.columns.map(({ title, cells }) => [title, cells[row]]);
  const label = (place) => {
    const [first, request] = [cells(place)[0], cells(place).findLast(([title], k) => k && title === "Request")];
    return `${place.table.name[place.row]}: ${first[1]}${request ? `, request ${request[1]}` : ""}`;
  };
  const details = ({ table, row }) => [
    make("div", make("h4", table.name[row]), pairs(cells({ table, row }).filter(([, text]) => text))),
    make("div", (table.when ?? []).map((times) => timesOf(times, row))),
  ];
  const first = placeNamed(data.first);
  return {
    modes: data.layers.length ? data.layers.map(layerMode) : [circuitMode("The circuit")],
    first: first?.bus >= 0 ? [first.bus, first.name] : [0],
    summary: (bus) => placesAt(bus).slice(0, 6).map((place) => make("div", label(place))),
    inspect(panel, bus, name, chosen) {
      // A bus by itself opens on its first row, which is its worst.
      const [places, sought] = [placesAt(bus), name === buses.name[bus] ? null : name];
      const isChosen = ({ table, row }) =>
        (chosen?.table === table && chosen.row === row) || (sought && table.aliases?.[row] === sought);
      const rank = (place) => (isChosen(place) ? 3 : closeness(bus, sought, place.table.name[place.row]));
      const ranks = places.map(rank);
      const named = places.map((place) => ({ label: label(place), details: () => details(place) }));
      // What is known of a neighbour must not pass for the place that was sought.
      const isElsewhere = sought && !Math.max(...ranks) && places.some(({ table, row }) => table.name[row] !== buses.name[bus]);
      if (isElsewhere) named.push({ label: sought, details: () => make("p", `${sought}: ${data.unlisted}`) });
      const first = isElsewhere ? places.length : ranks.indexOf(Math.max(...ranks));
      showBus(panel, bus, name, named, first, data.unlisted);
    },
  };
}
