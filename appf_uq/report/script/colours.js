// The ways to colour the map. Each sorts buses and edges into classes, where -1 means no value.
// A class's weight says how much it stands out: heavier ones are larger and drawn on top.

const pointsAt = rowsByBus(points);
const branchesAt = rowsByBus(branches);
const unbalanceAt = rowsByBus(data.unbalance);
const violationsAt = rowsByBus(violations);
const branchOf = new Map(branches.element.map((element, row) => [element, row]));
edges.branch = edges.element.map((element) => branchOf.get(element) ?? -1);


/** The largest known value, or null. */
const largest = (values) => (values.some(known) ? Math.max(...values.filter(known)) : null);
const classOf = (value, breaks) => (known(value) ? breaks.filter((at) => value >= at).length : -1);

function riskMode(name, title, counts) {
  const breaks = [Number.MIN_VALUE, 0.001, 0.01, 0.1, 0.5];
  const labels = ["Under 0.1%", "0.1% to 1%", "1% to 10%", "10% to 50%", "50% or more"];
  const thermal = new Map();
  const ofVoltage = buses.name.map((_, bus) => {
    const risks = [pointsAt[bus].some((row) => points.judged[row]) ? 0 : null];
    for (const row of violationsAt[bus].filter(counts)) {
      if (violations.limit[row] !== "thermal") risks.push(violations.risk[row]);
      else thermal.set(violations.name[row], violations.risk[row]);
    }
    return classOf(largest(risks), breaks);
  });
  const ofBranch = (row) =>
    branches.judged[row] ? classOf(thermal.get(branches.name[row]) ?? 0, breaks) : -1;
  // A transformer has no length on a map, so its overload also marks the bus that it feeds.
  const busClass = ofVoltage.map((own, bus) =>
    Math.max(own, ...branchesAt[bus].map(ofBranch).filter((at) => at > 0)),
  );
  const edgeClass = edges.branch.map((branch, k) => {
    const ends = [ofVoltage[edges.from[k]], ofVoltage[edges.to[k]]];
    return Math.max(ofBranch(branch), Math.min(...ends), Math.min(ends[1], 0));
  });
  const atRisk = indices(violations.name.length).filter(
    (row) => counts(row) && violations.risk[row] > 0,
  );
  const named = [...new Set(atRisk.map((row) => violations.bus[row]))].slice(0, WORST_NAMED);
  const classes = [
    { label: "None seen", colour: CALM, weight: 0 },
    ...labels.map((label, k) => ({ label, colour: HEAT[k], weight: 1 + k / 10 })),
  ];
  return { name, title, classes, busClass, edgeClass, named, blank: "Not judged" };
}

function voltageMode(name, title, column, sign) {
  const { undervoltage, overvoltage } = data.limits;
  const low = undervoltage ?? Math.min(0.95, (overvoltage ?? 1.05) - 0.1);
  const high = overvoltage ?? Math.max(1.05, low + 0.1);
  const breaks = indices(6).map((k) => +(low + (k * (high - low)) / 5).toFixed(4));
  const colours = ["#12306b", "#2f7bbf", "#8fbfe0", "#b9b4ab", "#f2b279", "#dd6b38", "#8e1220"];
  const classes = colours.map((colour, k) => {
    const [from, to] = [breaks[k - 1], breaks[k]];
    const label = k === 0 ? `Under ${to}` : k === 6 ? `Over ${from}` : `${from} to ${to}`;
    return { label, colour, weight: k % 6 ? Math.abs(k - 3) / 10 : 1 };
  });
  const busClass = pointsAt.map((rows) => {
    const worst = largest(rows.map((row) => (known(column[row]) ? sign * column[row] : null)));
    return classOf(known(worst) ? sign * worst : null, breaks);
  });
  return { name, title, classes, busClass, edgeClass: ofFedBus(busClass), blank: "No value" };
}

function loadingMode() {
  const limit = data.limits.thermal || 1;
  const breaks = [0.25, 0.5, 0.75, 1, 1.25].map((share) => share * limit);
  const text = breaks.map((at) => `${+(100 * at).toFixed(1)}%`);
  const classes = [CALM, ...HEAT].map((colour, k) => ({
    label:
      k === 0 ? `Under ${text[0]}` : k === 5 ? `Over ${text[4]}` : `${text[k - 1]} to ${text[k]}`,
    colour,
    weight: k > 3 ? 1 + k / 20 : k / 10,
  }));
  const ofBranch = (row) => (branches.rated[row] ? classOf(branches.q99[row], breaks) : -1);
  return {
    name: "Loading",
    title: "Loading that 1 sample in 100 exceeds, as a share of the rating",
    classes,
    busClass: branchesAt.map((rows) => Math.max(-1, ...rows.map(ofBranch))),
    edgeClass: edges.branch.map(ofBranch),
    blank: "Unrated",
  };
}

function dominanceMode(name, title, { labels, colours, busClass }) {
  return {
    name,
    title,
    classes: labels.map((label, k) => ({
      label,
      colour: colours[k],
      weight: colours[k] === palette.NOT_TRUSTED ? 0 : k / 20,
    })),
    busClass,
    edgeClass: ofFedBus(busClass),
    blank: "No value",
  };
}

function colourModes() {
  if (!data.solved) return [circuitMode("No sample has a solution, so only the circuit is shown")];
  const onPhase = (which) => (data.balanced ? "" : `, on the ${which} phase`);
  const isNew = (row) => !violations.existing[row];
  return [
    riskMode("Risk", "Chance of the most likely violation at each bus and branch", () => true),
    violations.existing?.includes(1) &&
      riskMode("New risk", "Chance of a violation that the base case does not have", isNew),
    voltageMode(
      "Low voltage",
      `Voltage (pu) that 1 sample in 100 falls under${onPhase("lowest")}`,
      points.q01,
      -1,
    ),
    voltageMode(
      "High voltage",
      `Voltage (pu) that 1 sample in 100 exceeds${onPhase("highest")}`,
      points.q99,
      1,
    ),
    branches.name.length && loadingMode(),
    data.causes &&
      dominanceMode(
        "Main cause",
        "The input with the largest share in the variance of each bus's voltages",
        data.causes,
      ),
    data.sensitivity &&
      dominanceMode(
        "Sensitivity",
        "The input with the largest sensitivity index at each bus",
        data.sensitivity,
      ),
  ].filter(Boolean);
}
