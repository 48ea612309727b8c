// The data, and how elements and numbers are made. Names only ever become text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const { buses, edges, points, branches, devices, violations, palette } = data;
const MUTED = "#566370";
const LIMIT_TITLES = {
  undervoltage: "Undervoltage",
  overvoltage: "Overvoltage",
  thermal: "Overload",
  unbalance: "Unbalance",
};

const indices = (count) => Array.from({ length: count }, (_, k) => k);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const known = (value) => value !== null && value !== undefined && !Number.isNaN(value);

function extent(...columns) {
  let [low, high] = [Infinity, -Infinity];
  for (const column of columns) {
    for (const value of column) {
      if (known(value) && value < low) low = value;
      if (known(value) && value > high) high = value;
    }
  }
  return [low, high];
}

/** For each bus, the rows of a table that lie at it. */
function rowsByBus(table) {
  const rows = buses.name.map(() => []);
  (table.bus ?? []).forEach((bus, row) => rows[bus]?.push(row));
  return rows;
}

/** make("p.note", {title: "...", onclick: f}, "text", child, [children]) */
function make(selector, ...children) {
  const [name, ...classes] = selector.split(".");
  const element = document.createElement(name);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [key, value] of Object.entries(children.shift())) {
      if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
      else element.setAttribute(key, value);
    }
  }
  return fill(element, children);
}

function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** Buttons of which one is pressed. */
function choices(label, titles, onChoose, chosen = 0) {
  const choose = (at) => {
    buttons.forEach((button, k) => button.setAttribute("aria-pressed", k === at));
    onChoose(at);
  };
  const buttons = titles.map((title, k) =>
    make("button", { "aria-pressed": k === chosen, onclick: () => choose(k) }, title),
  );
  return make("div.choices", { role: "group", "aria-label": label }, buttons);
}

const pairs = (rows) =>
  make(
    "dl.pairs",
    rows.map(([name, value]) => make("div", make("dt", name), make("dd", value))),
  );

function swatch(colour, label, shape = "box") {
  const style = `${shape === "dashed" ? "color" : "background"}:${colour}`;
  return make("li", make(`i.${shape}`, { style }), label);
}

const tooltip = {
  element: document.getElementById("tooltip"),
  show(event, ...content) {
    const box = fill(this.element, content);
    Object.assign(box.style, { left: 0, top: 0 });
    box.hidden = false;
    const beside = (at, size, room) =>
      Math.max(4, at + size + 20 > room ? at - size - 14 : at + 14);
    const left = beside(event.clientX, box.offsetWidth, document.documentElement.clientWidth);
    box.style.top = `${beside(event.clientY, box.offsetHeight, innerHeight)}px`;
    box.style.left = `${left}px`;
  },
  hide() {
    this.element.hidden = true;
  },
};

const count = (value) => value.toLocaleString("en-US");

/** As Python writes it: exact halves go to the even digit. */
function fixed(value, decimals) {
  const scale = 10 ** decimals;
  const isHalf = (value * 2 ** (decimals + 1)) % 2 === 1;
  return (isHalf ? (2 * Math.round((value * scale) / 2)) / scale : value).toFixed(decimals);
}

const exponential = (value) => value.toExponential(1).replace(/([-+])(\d)$/, "$10$2");

/** Enough digits that a possibility never reads as 0% or 100%, as in the page's text. */
function percent(probability) {
  if (!known(probability)) return "n/a";
  if (probability <= 0 || probability >= 1) return probability > 0 ? "100%" : "0%";
  const nearestEnd = 100 * Math.min(probability, 1 - probability);
  const decimals = Math.max(1, 1 - Math.floor(Math.log10(nearestEnd)));
  if (decimals > 5 && probability > 0.5) return "over 99.9999%";
  return decimals > 5 ? exponential(probability) : `${fixed(100 * probability, decimals)}%`;
}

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

/** A point's low and high limit. With limits by class, one pair would be wrong for some. */
function bandOf(row) {
  const byClass = !data.balanced && Object.values(data.limits.primary).some(known);
  const [low, high] = limitNames(VOLTAGE).map((name) => points[name]?.[row] ?? data.limits[name]);
  return byClass ? {} : { low, high };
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
