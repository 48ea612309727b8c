// Fills the slots that the page has, and redraws for paper.

const slotOf = (name) => document.querySelector(`[data-slot="${name}"]`);
const { map, reveal } = explorer(slotOf("map"), data.points ? runView() : listView());
const fillers = data.points
  ? { violations: violationList, envelope, curves: riskCurves, loading: loadingList, totals: totalHistograms }
  : {};
for (const [name, fillSlot] of Object.entries(fillers)) {
  if (slotOf(name)) fillSlot(slotOf(name), reveal);
}
for (const { element, kind, spec } of blocks) {
  fill(element, { chart, calendar, list }[kind](spec, reveal));
}
for (const element of document.querySelectorAll("[data-place]")) {
  const { bus, name } = placeNamed(element.dataset.place) ?? {};
  if (bus >= 0) fill(element, mapLink(element.textContent, (origin) => reveal(bus, name, origin)));
}
const printedOn = make("li.print-only");
document.querySelector(".facts").append(printedOn);
repaintAll();

for (const [event, printing] of [
  ["beforeprint", true],
  ["afterprint", false],
]) {
  addEventListener(event, () => {
    document.documentElement.classList.toggle("printing", printing);
    fill(printedOn, `Printed on ${new Date().toLocaleDateString("sv")}`);
    repaintAll();
  });
}
addEventListener("scroll", () => tooltip.hide());
addEventListener("keydown", (event) => event.key === "Escape" && tooltip.hide());
