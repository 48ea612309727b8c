// Fills the slots that the page has, and redraws for paper.

const slotOf = (name) => document.querySelector(`[data-slot="${name}"]`);
const { map, reveal } = explorer(slotOf("map"));
const fillers = {
  violations: violationList,
  envelope,
  curves: riskCurves,
  loading: loadingList,
  totals: totalHistograms,
};
for (const [name, fillSlot] of Object.entries(fillers)) {
  if (slotOf(name)) fillSlot(slotOf(name), reveal);
}
repaintAll();

for (const [event, printing] of [
  ["beforeprint", true],
  ["afterprint", false],
]) {
  addEventListener(event, () => {
    document.documentElement.classList.toggle("printing", printing);
    repaintAll();
  });
}
addEventListener("scroll", () => tooltip.hide());
addEventListener("keydown", (event) => event.key === "Escape" && tooltip.hide());
