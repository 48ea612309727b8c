// A run's lists of the places at risk and of the branches.

function violationList(slot, reveal) {
  const { name, limit, existing, risk, low, high, worsened } = violations;
  if (!name.length) return fill(slot, make("p", "No place broke a limit in any solved sample."));
  const value = (title, column) => ({
    title,
    cell: (row) => QUANTITY_OF[limit[row]].text(column[row]),
    key: (row) => column[row],
  });
  const kind = (row) =>
    existing[row] ? make("span.flag", "existing") : make("span.flag.alert", "new");
  const anyExisting = existing.includes(1);
  const columns = [
    {
      title: "Limit",
      words: true,
      cell: (row) => LIMIT_TITLES[limit[row]],
      key: (row) => limit[row],
    },
    anyExisting && { title: "Kind", words: true, cell: kind, key: (row) => existing[row] },
    { title: "Risk", cell: (row) => make("b", percent(risk[row])), key: (row) => risk[row] },
    { title: "95% interval", cell: (row) => `${percent(low[row])} to ${percent(high[row])}` },
    anyExisting && {
      title: "Worsened",
      cell: (row) => existing[row] > 0 && percent(worsened[row]),
      key: (row) => worsened[row],
    },
    value("Base case", violations.base),
    value("Worst sample", violations.worst),
  ].filter(Boolean);
  const filters = {
    "All kinds": [
      ["New", (row) => !existing[row]],
      ["Existing", (row) => existing[row]],
    ],
    "All limits": Object.entries(LIMIT_TITLES).map(([own, title]) => [
      title,
      (row) => limit[row] === own,
    ]),
  };
  const list = { label: "Places at risk", table: violations, order: indices(name.length) };
  fill(slot, make("h3", list.label), placeList({ ...list, columns, filters, reveal }));
}

function loadingList(slot, reveal) {
  const { rated, q99 } = branches;
  const risks = rated.map((_, row) => risksOf({ table: branches, row, measured: LOADING })[0]);
  const limit = data.limits.thermal;
  const order = indices(rated.length).sort((a, b) => rated[b] - rated[a] || q99[b] - q99[a]);
  const full = 1.05 * clamp(extent(branches.max)[1], limit || 1, 2.5 * (limit || 1));
  const along = (value) => (100 * Math.min(value, full)) / full;
  const bar = (from, to, colour) =>
    from < full &&
    make("i", {
      style: `left:${along(from)}%;width:${along(to) - along(from)}%;background:${colour}`,
    });
  const range = (row) =>
    make(
      "span.range",
      bar(branches.min[row], branches.max[row], rated[row] ? palette.CENTRAL_RANGE : palette.GRID),
      bar(branches.q01[row], q99[row], rated[row] ? "#4d8cbd" : palette.NO_VALUE),
      bar(branches.q50[row], branches.q50[row], palette.INK),
      known(limit) && make("i.mark", { style: `left:${along(limit)}%` }),
    );
  const overload = (row) => {
    if (!rated[row]) return make("span.flag.doubt", "unrated");
    if (!risks[row]) return "not judged";
    const { risk, words } = risks[row];
    return risk ? make("b", { title: words }, percent(risk)) : "none seen";
  };
  const value = (title, column) => ({
    title,
    cell: (row) => LOADING.text(column[row]),
    key: (row) => column[row],
  });
  const columns = [
    { title: `From 0 to ${Math.round(100 * full)}%`, words: true, cell: range },
    value("Base case", branches.base),
    value("Median", branches.q50),
    value("99%", q99),
    value("Highest", branches.max),
    { title: "Risk of overload", cell: overload, key: (row) => risks[row]?.risk },
  ];
  const filters = {
    "All branches": [
      ["Lines", (row) => branches.name[row].startsWith("line.")],
      ["Transformers", (row) => !branches.name[row].startsWith("line.")],
    ],
    "All ratings": [
      ["Rated", (row) => rated[row]],
      ["Unrated", (row) => !rated[row]],
    ],
  };
  const legend = make(
    "ul.legend",
    swatch(palette.INK, "Median", "line"),
    swatch("#4d8cbd", "1% to 99%"),
    swatch(palette.CENTRAL_RANGE, "All samples"),
    known(limit) && swatch(palette.LIMIT, "Limit", "dashed"),
  );
  fill(
    slot,
    placeList({ label: "Branches", table: branches, order, columns, filters, reveal }),
    legend,
  );
}
