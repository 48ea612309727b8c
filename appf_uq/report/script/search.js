// From what a reader types, or from a name in a table, to a bus.

const MAX_SUGGESTIONS = 12;

/** By name in lower case. A bus comes before anything else of its name. */
const placeIndex = new Map();
function addPlaces(table, busAt = (row) => table.bus[row]) {
  table.name.forEach((name, row) => {
    const key = name.toLowerCase();
    if (!placeIndex.has(key)) placeIndex.set(key, { name, bus: busAt(row) });
  });
}
addPlaces(buses, (row) => row);
[devices, data.elements].forEach((table) => addPlaces(table));

/** A bus, an element or a device by its full name, or some wires of a bus. */
function placeNamed(text) {
  const name = String(text).toLowerCase();
  const ofWires = placeIndex.get(name.replace(/(\.\d+){1,2}$/, ""));
  return placeIndex.get(name) ?? (ofWires && { name, bus: ofWires.bus });
}

/** A whole name, also without its class, comes before any part of another. */
function matches(text) {
  const rank = (name) => {
    const own = name.slice(name.indexOf(".") + 1);
    return [name === text, own === text, name.startsWith(text), own.startsWith(text), true].indexOf(true);
  };
  const found = [...placeIndex.keys()].filter((name) => name.includes(text));
  return found.map((name) => [rank(name), name]).sort((a, b) => a[0] - b[0]);
}

function searchBox(onFind) {
  const typed = () => input.value.trim().toLowerCase();
  const find = () => {
    if (!typed()) return;
    const [found, exact] = [matches(typed()), placeIndex.get(typed())];
    const place = exact ?? placeIndex.get(found[0]?.[1]) ?? placeNamed(typed());
    if (!place) return fill(message, "No such bus, node, branch, load or other device.");
    if (place.bus < 0) return fill(message, `${place.name} is open, or no source reaches it.`);
    const alike = exact ? 0 : found.filter(([rank]) => rank === found[0][0]).length;
    fill(message, alike > 1 && `This is ${place.name}, the first of ${count(alike)} that match.`);
    onFind(place.bus, place.name);
  };
  const suggest = (event) => {
    fill(message);
    const found = typed() ? matches(typed()).slice(0, MAX_SUGGESTIONS) : [];
    fill(list, found.map(([, value]) => make("option", { value })));
    const chosenFromList = !event.inputType || event.inputType === "insertReplacementText";
    if (chosenFromList && placeIndex.has(typed())) find();
  };
  const [list, message] = [make("datalist", { id: "suggestions" }), make("output")];
  const input = make("input", {
    type: "search",
    list: "suggestions",
    placeholder: "Find a bus, branch or load",
    "aria-label": "Find a bus, branch or load",
    oninput: suggest,
    onkeydown: (event) => event.key === "Enter" && find(),
  });
  return make("div.search", message, input, list);
}
