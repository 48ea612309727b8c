// A run's quantities, with their limits, risks and histograms.

const { points, branches, violations } = data;
addPlaces(points);
const LIMIT_TITLES = {
  undervoltage: "Undervoltage",
  overvoltage: "Overvoltage",
  thermal: "Overload",
  unbalance: "Unbalance",
};

function chance(table, row) {
  const [risk, low, high] = [table.risk[row], table.low[row], table.high[row]];
  if (risk === 0) return `none seen (under ${percent(high)})`;
  return `${percent(risk)} (${percent(low)} to ${percent(high)})`;
}

const failureNote = () => data.failures && make("p.note.failures", data.failures);

function quantity(title, scale, decimals, unit) {
  const bare = (value) => (known(value) ? fixed(scale * value, decimals) : "n/a");
  return { title, scale, unit, bare, text: (value) => bare(value) + (known(value) ? unit : "") };
}
const VOLTAGE = quantity("Voltage (pu)", 1, 4, " pu");
const LOADING = quantity("Loading (% of rating)", 100, 1, "%");
const UNBALANCE = quantity("Unbalance (%)", 100, 2, "%");
const QUANTITY_OF = {
  undervoltage: VOLTAGE,
  overvoltage: VOLTAGE,
  thermal: LOADING,
  unbalance: UNBALANCE,
};
const limitNames = (measured) =>
  Object.keys(QUANTITY_OF).filter((limit) => QUANTITY_OF[limit] === measured);
const valuesOf = (limit) => [data.limits[limit], data.limits.primary[limit]].filter(known);
const limitsOf = (measured) => limitNames(measured).flatMap(valuesOf);

/** A point's own low and high limit. */
function bandOf(row) {
  const [low, high] = limitNames(VOLTAGE).map((name) => points[name]?.[row] ?? data.limits[name]);
  return { low, high };
}

const violationRow = new Map(
  violations.name.map((name, row) => [`${violations.limit[row]} ${name}`, row]),
);

/** A place's risk for each limit that it is held to. They are shown apart, as in the list. */
function risksOf({ table, row, measured }) {
  const held = limitNames(measured).filter((limit) => table.judged[row] && limit in data.curves);
  return held.map((limit) => {
    const at = violationRow.get(`${limit} ${table.name[row]}`);
    const [from, k] = known(at) ? [violations, at] : [violations.unseen, 0];
    return { name: LIMIT_TITLES[limit].toLowerCase(), risk: from.risk[k], words: chance(from, k) };
  });
}

function riskRows(place) {
  const rows = risksOf(place).map(({ name, words }) => [`Risk of ${name}`, make("b", words)]);
  return rows.length ? rows : [["Risk", "not judged"]];
}

/** One row's histogram, in equal bins from its minimum to its maximum. */
function sharesOf(table, row) {
  table.bytes ??= atob(table.shares);
  const root = (bin) => table.bytes.charCodeAt(row * data.bins + bin) / 255;
  return indices(data.bins).map((bin) => root(bin) ** 2);
}

/** The distribution of one row of a table. Bins past a limit are red. */
function histogram(table, row, { title, scale = 1 }, { low, high } = {}) {
  const [least, most, shares] = [table.min[row], table.max[row], sharesOf(table, row)];
  const within = (ranges) =>
    [low, high].filter(
      (at) => known(at) && Math.max(least - at, at - most) < ranges * (most - least),
    );
  const near = within(0.3).length ? within(0.3) : within(1.5);
  return surface(
    `Histogram of ${table.name[row]}`,
    () => 180,
    (context, width, height) => {
      const range = padded(extent([least, most], near), 0.04, most > least ? 1e-5 : 0.01);
      const bins = most > least ? shares : [1];
      const up = {
        range: [0, 1.08 * Math.max(...bins, 0.01)],
        scale: 100,
        unit: "%",
        title: "Share of samples",
      };
      const frame = axes(context, width, height, { range, title, scale }, up);
      const bar = (from, to, share, colour) => {
        if (to < from) return;
        const tall = Math.max(frame.bottom - frame.y(share), 1);
        const wide = most > least ? frame.x(to) - frame.x(from) : 4;
        context.fillStyle = colour;
        context.fillRect(frame.x(from), frame.bottom - tall, wide > 3 ? wide - 0.7 : wide, tall);
      };
      bins.forEach((share, k) => {
        if (!share) return;
        const [from, to] = [k, k + 1].map((edge) => least + (edge * (most - least)) / bins.length);
        bar(Math.max(from, low ?? from), Math.min(to, high ?? to), share, "#4d8cbd");
        if (known(low) && from < low) bar(from, Math.min(to, low), share, palette.LIMIT);
        if (known(high) && to > high) bar(Math.max(from, high), to, share, palette.LIMIT);
      });
      near.forEach((at) => verticalLimit(context, frame, at));
      for (const at of [low, high].filter((own) => known(own) && !near.includes(own))) {
        const [text, y] = [`limit ${brief(scale * at)}`, frame.top + 6];
        if (at < least) write(context, `← ${text}`, frame.left + 2, y, "left", palette.LIMIT);
        else write(context, `${text} →`, frame.right - 2, y, "right", palette.LIMIT);
      }
    },
  );
}
