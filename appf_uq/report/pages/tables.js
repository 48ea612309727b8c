// The long lists of places. Only one page of rows exists at a time.

const PAGE_ROWS = 12;

/**
 * A list of a table's rows that can be sorted, filtered and paged.
 * A column is {title, cell(row), key(row), words}; a filter is [title, keeps(row)].
 * `filters` holds groups of them by label. A row must pass the chosen one of every group.
 */
function placeList({ label, table, order, columns, filters, reveal }) {
  const place = (row) => {
    const [bus, name] = [table.bus[row], table.name[row]];
    const show = { title: "Show on the map", onclick: ({ target }) => reveal(bus, name, target) };
    return bus < 0 ? name : make("button.link", show, name);
  };
  columns = [
    { title: "Place", cell: place, key: (row) => table.name[row], words: true },
    ...columns,
  ];
  const alignment = ({ words }) => (words ? "" : ".number");
  const [body, status] = [make("tbody"), make("span", { role: "status" })];
  const chosen = [];
  let first = 0;

  const show = (start) => {
    const text = search.value.trim().toLowerCase();
    const bus = devices.bus[devices.name.indexOf(text)];
    const isNamed = (row) => table.name[row].includes(text) || table.bus[row] === bus;
    const rows = order.filter((row) => isNamed(row) && chosen.every((keeps) => keeps(row)));
    first = start;
    const page = rows.slice(first, first + PAGE_ROWS);
    const cell = (row) => (column, k) =>
      k
        ? make(`td${alignment(column)}`, column.cell(row))
        : make("th", { scope: "row" }, column.cell(row));
    fill(
      body,
      page.map((row) => make("tr", columns.map(cell(row)))),
    );
    const span = `${count(first + 1)} to ${count(first + page.length)} of ${count(rows.length)}`;
    fill(status, make("small", rows.length ? span : "Nothing matches."));
    // A button that is really disabled would drop the keyboard's focus.
    back.setAttribute("aria-disabled", first === 0);
    next.setAttribute("aria-disabled", first + PAGE_ROWS >= rows.length);
  };
  const sortBy = (k) => {
    const before = headings[k].getAttribute("aria-sort");
    const rising = before ? before === "descending" : Boolean(columns[k].words);
    headings.forEach((heading) => heading.removeAttribute("aria-sort"));
    headings[k].setAttribute("aria-sort", rising ? "ascending" : "descending");
    const key = (row) => columns[k].key(row) ?? (rising ? Infinity : -Infinity);
    order.sort((a, b) => (rising ? 1 : -1) * ((key(a) > key(b)) - (key(a) < key(b))));
    show(0);
  };
  const headings = columns.map((column, k) => {
    const title = column.key
      ? make("button", { onclick: () => sortBy(k) }, column.title)
      : column.title;
    return make(`th${alignment(column)}`, { scope: "col" }, title);
  });
  const groups = Object.entries(filters).map(([name, group], at) => {
    const offered = [[name, () => true], ...group.filter(([, keeps]) => order.some(keeps))];
    const choose = (k) => {
      chosen[at] = offered[k][1];
      show(0);
    };
    const titles = offered.map(([title]) => title);
    return offered.length > 2 && choices(`${label}: ${name}`, titles, choose);
  });
  const search = make("input", {
    type: "search",
    placeholder: "Filter by name",
    "aria-label": `Filter ${label.toLowerCase()} by name`,
    oninput: () => show(0),
  });
  const turn = (title, rows) => {
    const onclick = ({ target }) =>
      target.getAttribute("aria-disabled") === "true" || show(first + rows);
    return make("button.button", { onclick }, title);
  };
  const [back, next] = [turn("Previous", -PAGE_ROWS), turn("Next", PAGE_ROWS)];
  show(0);
  const isLong = order.length > PAGE_ROWS;
  const region = { role: "region", "aria-label": label, tabindex: 0 };
  return [
    isLong && make("div.toolbar.screen-only", make("div.filters", groups), search),
    make("div.scroll", region, make("table", make("thead", make("tr", headings)), body)),
    isLong && make("div.toolbar", status, make("span", back, " ", next)),
  ];
}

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
