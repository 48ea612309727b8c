// What the map shows of a run: the distributions at a bus.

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
  return [pairs(rows), note];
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
    ...(table === points && (points.undervoltage || points.overvoltage) ? [["Its limits", `${ends.join(" to ")} pu`]] : []),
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

/** Shows a bus, starting with what was sought and, among equals, the most likely violation. */
function inspect(panel, bus, name, chosen) {
  const places = placesAt(bus);
  const wanted = QUANTITY_OF[chosen?.table.limit?.[chosen.row]];
  const ranks = places.map((place) => {
    // Unbalance goes by the name of its bus, so only its row in a list asks for it.
    const fits = wanted ? place.measured === wanted : place.measured !== UNBALANCE;
    const risk = Math.max(0, ...risksOf(place).map((at) => at.risk));
    return (fits ? 4 * closeness(bus, name, place.table.name[place.row]) : 0) + risk;
  });
  const details = (place) => () => [placeDetails(place), busIndices(bus, place)];
  const named = places.map((place) => ({ label: place.label, details: details(place) }));
  const first = ranks.indexOf(Math.max(...ranks));
  showBus(panel, bus, name, named, first, "The run kept no values for this bus.");
}

/** The most likely violation, a new one if there is any, or else the voltage nearest a limit. */
function firstPlace() {
  const rows = indices(violations.name.length).filter((row) => violations.bus[row] >= 0);
  const row = rows.find((at) => !violations.existing[at]) ?? rows[0];
  if (known(row)) return [violations.bus[row], violations.name[row], { table: violations, row }];
  const [low, high] = [data.limits.undervoltage ?? -9, data.limits.overvoltage ?? 9];
  const margins = points.min.map((least, k) => {
    const isHeld = data.balanced && points.max[k] - least < 2e-5;
    if (!known(least) || !points.judged[k] || isHeld) return null;
    return Math.min(least - (bandOf(k).low ?? low), (bandOf(k).high ?? high) - points.max[k]);
  });
  const nearest = margins.indexOf(extent(margins)[0]);
  return [points.bus[nearest] ?? 0, points.name[nearest]];
}

const runView = () => ({ modes: colourModes(), first: firstPlace(), summary: busSummary, inspect });
