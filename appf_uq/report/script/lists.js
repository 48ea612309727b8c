// The long lists of places. Only one page of rows exists at a time.

const PAGE_ROWS = 12;

const mapLink = (text, show) =>
  make("button.link", { title: "Show on the map", onclick: ({ target }) => show(target) }, text);

/**
 * A list of a table's rows that can be sorted, filtered and paged.
 * A column is {title, cell(row), key(row), words}; a filter is [title, keeps(row)].
 * `filters` holds groups of them by label. A row must pass the chosen one of every group.
 */
function placeList({ label, table, order, columns, filters, reveal }) {
  const place = (row) => {
    const [bus, name] = [table.bus[row], table.name[row]];
    return bus < 0 ? name : mapLink(name, (origin) => reveal(bus, name, origin, { table, row }));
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
    const isNamed = (row) => table.name[row].toLowerCase().includes(text) || table.bus[row] === bus;
    const rows = order.filter((row) => isNamed(row) && chosen.every(([, keeps]) => keeps(row)));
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
    const inUse = [...chosen.map(([title]) => title), text && `"${text}"`].filter(Boolean);
    const filtered = inUse.length > 0 && `, filtered by ${inUse.join(" and ")}`;
    fill(status, make("small", rows.length ? span : "Nothing matches", filtered));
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
      chosen[at] = k ? offered[k] : [null, () => true];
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
