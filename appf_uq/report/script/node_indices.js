// A picked bus's sensitivity indices, the surrogate's error there, and whether to trust them.

const indexRowsAt = rowsByBus(data.sensitivity ?? {});
const errorRowsAt = rowsByBus(data.surrogate ?? {});
const INDEX_TITLES = { total: "Total", first: "First order", mu_star: "μ* (pu)" };

function indexTable(row) {
  const { values, ends, decimals, kept, largest: order, inputs } = data.sensitivity;
  const cell = (name, at) => {
    const text = (steps) => fixed((values[name][at] + steps) / 10 ** decimals, decimals);
    const interval = ends[name].map((end) => text(end[at])).join(" to ");
    return make("td.number", text(0), make("small", interval));
  };
  const names = Object.keys(values);
  const heading = (name) => make("th.number", { scope: "col" }, INDEX_TITLES[name] ?? name);
  const line = (at) =>
    make(
      "tr",
      make("th", { scope: "row" }, inputs[order[at]]),
      names.map((name) => cell(name, at)),
    );
  return make(
    "table",
    make("thead", make("tr", make("th", { scope: "col" }, "Input"), names.map(heading))),
    make(
      "tbody",
      indices(kept).map((k) => line(row * kept + k)),
    ),
  );
}

function nodeIndices(bus, wire) {
  const { sensitivity, surrogate } = data;
  const row = indexRowsAt[bus].find((at) => sensitivity.wire[at] === wire);
  const fit = errorRowsAt[bus].find((at) => surrogate.wire[at] === wire);
  const missed = sensitivity?.missed[row];
  const doubted = sensitivity?.untrusted.includes(row) || surrogate?.untrusted.includes(fit);
  const flag = doubted
    ? make("span.flag.alert", "not trusted")
    : (known(fit) || missed > 0) && make("span.flag", "trusted");
  const pu = (value) => (known(value) ? `${exponential(value)} pu` : "n/a");
  const facts = [
    known(fit) && ["Surrogate's RMS error", pu(surrogate.rms[fit])],
    known(fit) && ["Its largest error", pu(surrogate.max[fit])],
    missed > 0 && ["Variance it misses", missed < 1e-4 ? "under 0.01%" : percent(missed)],
  ];
  const name = [buses.name[bus], wire].filter(Boolean).join(".");
  return [
    make("h4", `${known(row) ? "Indices" : "Surrogate"} of ${name}`, flag),
    known(row) &&
      (sensitivity.constant.includes(row) ? make("p.note", "It does not vary.") : indexTable(row)),
    pairs(facts.filter(Boolean)),
  ];
}

/** For the nodes of a voltage, or else for every phase of the bus. */
function busIndices(bus, place) {
  const { sensitivity, surrogate } = data;
  const wires = [
    ...new Set([
      ...indexRowsAt[bus].map((row) => sensitivity.wire[row]),
      ...errorRowsAt[bus].map((row) => surrogate.wire[row]),
    ]),
  ];
  const named = place.table === points ? wiresOf(bus, points.name[place.row]) : [];
  const own = wires.filter((wire) => named.includes(wire));
  const note = indexRowsAt[bus].length > 0 && [
    `Indices of the voltage${data.balanced ? "" : " to ground"}, by the method ${sensitivity.method}`,
    sensitivity.inputCount > sensitivity.kept &&
      `, for the strongest ${sensitivity.kept} of ${count(sensitivity.inputCount)} inputs`,
    ". Under each is its 95% sampling interval",
    sensitivity.ofVariance &&
      indexRowsAt[bus].some((row) => sensitivity.missed[row] > 0) &&
      ", widened as if the variance that the surrogate misses were all this input's, or none of it",
    ".",
  ];
  const shown = (own.length ? own : wires).map((wire) => nodeIndices(bus, wire));
  return wires.length > 0 && make("div.indices", shown, note && make("p.note", note));
}
