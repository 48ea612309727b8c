// The data, and how elements and numbers are made. Names only ever become text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const { buses, edges, devices, palette } = data;
const MUTED = "#566370";
const WORST_NAMED = 6;
const CALM = "#8ba3b8";
const HEAT = ["#f2c23e", "#f08c2e", "#d9482f", "#9c1850", "#3f0d5c"];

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

const count = (value, format) => value.toLocaleString("en-US", format);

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
