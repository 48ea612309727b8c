// The voltage envelope, the risk at other limits, and the feeder's totals.

const TOTAL_TITLES = {
  head_kw: ["Power from the source", "kW"],
  head_kvar: ["Reactive power", "kvar"],
  loss_kw: ["Losses", "kW"],
  curtailed_kw: ["Curtailed PV power", "kW"],
};

function envelope(slot, reveal) {
  const series = Object.entries(palette.SERIES);
  const position = points.bus.map((bus) => buses.position[bus]);
  const all = indices(position.length).filter((k) => known(points.q50[k]) && known(position[k]));
  if (!all.length) return fill(slot, make("p", "No phase node is watched."));
  const present = indices(series.length).filter((at) => all.some((k) => points.series[k] === at));
  present.sort((a, b) => series[b][0].startsWith("Phase") - series[a][0].startsWith("Phase"));
  const thickness = clamp(40 / Math.sqrt(all.length), 0.9, 1.8);
  let [shown, frame] = [all, null];

  const heightOf = (width) => clamp(0.42 * width, 280, 440);
  const canvas = surface(
    "Voltage by distance from the source",
    heightOf,
    (context, width, height) => {
      const own = limitNames(VOLTAGE).map((name) => points[name] ?? []);
      const range = padded(extent(points.min, points.max, limitsOf(VOLTAGE), ...own), 0.05);
      const across = {
        range: padded(extent(position, [0]), 0.012, 0.001),
        title: data.positionLabel,
      };
      frame = axes(context, width, height, across, { range, title: VOLTAGE.title });
      const at = (column, k) => [frame.x(position[k]), frame.y(column[k])];
      for (const [low, high, colour] of [
        [points.min, points.max, palette.FULL_RANGE],
        [points.q01, points.q99, palette.CENTRAL_RANGE],
      ]) {
        context.fillStyle = colour;
        for (const k of shown) {
          // Bands are widened only sideways, so that none overshoots a limit.
          const margin = 1.3 * thickness;
          const [start, end] = [points.upstream[k], k].map((row) => frame.x(position[row]));
          const outline = (column) => {
            const [from, to] = [frame.y(column[points.upstream[k]]), frame.y(column[k])];
            return [
              [start - margin, from],
              [start, from],
              [end, to],
              [end + margin, to],
            ];
          };
          if (end - start > margin) polygon(context, [...outline(low), ...outline(high).reverse()]);
          context.fillRect(
            end - margin,
            frame.y(high[k]),
            2 * margin,
            frame.y(low[k]) - frame.y(high[k]),
          );
        }
      }
      series.forEach(([, colour], own) => {
        context.fillStyle = colour;
        for (const k of shown.filter((row) => points.series[row] === own)) {
          stroke(context, colour, thickness, [
            at(points.q50, points.upstream[k]),
            at(points.q50, k),
          ]);
          dot(context, ...at(points.q50, k), 1.15 * thickness);
        }
      });
      for (const k of data.limits.byBus ? shown : []) {
        for (const limit of Object.values(bandOf(k)).filter(known)) {
          const mark = [-4, 4].map((side) => [frame.x(position[k]) + side, frame.y(limit)]);
          stroke(context, palette.LIMIT, 1.2, mark);
        }
      }
      if (!data.limits.byBus) limitsOf(VOLTAGE).forEach((at) => horizontalLimit(context, frame, at));
    },
  );

  /** The nearest median, or else the nearest range that the pointer is in. */
  const pointAt = ({ offsetX, offsetY }) => {
    let [found, least] = [-1, 16];
    for (const k of shown) {
      const [top, median, bottom] = [points.max[k], points.q50[k], points.min[k]].map(frame.y);
      const outside = offsetY - clamp(offsetY, top, bottom);
      const off = Math.hypot(frame.x(position[k]) - offsetX, outside);
      const score = off + Math.min(Math.abs(offsetY - median), 8);
      if (score < least) [found, least] = [k, score];
    }
    return found;
  };
  canvas.addEventListener("pointermove", (event) => {
    const row = pointAt(event);
    canvas.style.cursor = row < 0 ? "" : "pointer";
    if (row < 0) return tooltip.hide();
    const place = { table: points, row, measured: VOLTAGE };
    const rows = [
      ["Median", VOLTAGE.text(points.q50[row])],
      ["1% to 99%", centralRange(place)],
      ...riskRows(place),
    ];
    tooltip.show(event, make("b", points.name[row]), pairs(rows), failureNote());
  });
  canvas.addEventListener("pointerleave", () => tooltip.hide());
  canvas.addEventListener("click", (event) => {
    const row = pointAt(event);
    if (row >= 0) reveal(points.bus[row], points.name[row], canvas);
  });

  const legend = make("ul.legend");
  const narrow = (choice) => {
    const chosen = choice ? [present[choice - 1]] : present;
    shown = all.filter((k) => chosen.includes(points.series[k]));
    fill(
      legend,
      chosen.map((at) => swatch(series[at][1], series[at][0], "line")),
      swatch(palette.CENTRAL_RANGE, "1% to 99%"),
      swatch(palette.FULL_RANGE, "All samples"),
      limitsOf(VOLTAGE).length > 0 &&
        swatch(palette.LIMIT, data.limits.byBus ? "Each bus's limits" : "Limit", "dashed"),
    );
    canvas.repaint();
  };
  narrow(0);
  const filter = choices("Phases shown", ["All", ...present.map((at) => series[at][0])], narrow);
  fill(slot, make("div.toolbar", !data.balanced && filter, legend), canvas);
}

/** The thresholds between which the risk changes, and the study's own. */
function curveRange(curves, limits) {
  const changing = curves.flatMap(({ threshold, risk }) =>
    threshold.filter((_, k) => (risk[k - 1] ?? risk[k]) !== (risk[k + 1] ?? risk[k])),
  );
  const [low, high] = padded(extent(changing, limits), 0.08, 0.002);
  return [Math.max(low, 0), high];
}

/** A threshold with all its digits, in the unit of its axis. */
const thresholdIn = ({ scale }, threshold) => +(scale * threshold).toFixed(6);

/** The thresholds on either side of a value at which risks were counted, or itself if it is one. */
function countedAround({ threshold, step }, value) {
  const steps = +((value - threshold[0]) / step).toFixed(6);
  const around = [...new Set([Math.floor(steps), Math.ceil(steps)])];
  return around.map((k) => +(threshold[0] + k * step).toFixed(9));
}

/** A field for a limit, over rowsAt(threshold). onChange gets the limit, or null if unusable. */
function limitField(limit, curve, rowsAt, onChange) {
  const measured = QUANTITY_OF[limit];
  const [least, most] = extent(curve.threshold);
  const [from, to, step] = [least, most, curve.step].map((at) => thresholdIn(measured, at));
  const unit = measured.unit.trim();
  const usable = `Type a number from ${from} to ${to}${measured.unit}.`;
  const between = `Risks were counted in steps of ${step}${measured.unit}. This one lies between:`;
  const typed = () => {
    const digits = input.value.trim().match(new RegExp(`^(\\d*[.,]?\\d*)\\s*(${unit})?$`, "i"));
    const value = parseFloat(digits?.[1].replace(",", "."));
    return value >= from && value <= to ? value / measured.scale : null;
  };
  const read = () => {
    const value = typed();
    input.setAttribute("aria-invalid", !known(value));
    onChange(value);
    if (!known(value)) return fill(output, make("p.unusable", usable));
    const around = countedAround(curve, value);
    fill(output, around.length > 1 && make("p.note", between), pairs(around.flatMap(rowsAt)));
  };
  const set = (threshold) => {
    input.value = thresholdIn(measured, clamp(threshold, least, most));
    read();
  };
  const move = (event) => {
    const sign = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!sign || !known(typed())) return;
    event.preventDefault();
    set(countedAround(curve, typed() + sign * curve.step).at(sign > 0 ? 0 : -1));
  };
  // A field of the type "number" would drop a decimal comma in some languages, without a word.
  const input = make("input", {
    inputmode: "decimal",
    autocomplete: "off",
    oninput: read,
    onkeydown: move,
  });
  const output = make("div", { role: "status" });
  const label = make("label.screen-only", `${LIMIT_TITLES[limit]} limit`, input, unit);
  set(valuesOf(limit)[0]);
  return { element: make("div.reading", label, output), set };
}

/** The least and the most risk of a limit at a value, which may lie between two that were counted. */
const riskAt = (curve, value) =>
  extent(countedAround(curve, value).map((at) => curve.risk[curve.threshold.findLastIndex((own) => own <= at)]));

/** Exact with one limit moved. The curves do not tell how often two moved ones break together. */
function overallRisk(chosen) {
  const names = Object.keys(data.curves);
  if (!names.every((limit) => known(chosen[limit]))) return "";
  const moved = names.filter((limit) => Math.abs(chosen[limit] - valuesOf(limit)[0]) > 1e-9);
  const [now, own] = [(limit) => chosen[limit], (limit) => valuesOf(limit)[0]].map((valueOf) =>
    moved.map((limit) => riskAt(data.curves[limit].any, valueOf(limit))),
  );
  const sum = (term) => moved.reduce((total, _, k) => total + Math.max(term(k), 0), 0);
  const isByPlace = moved.some((limit) => points[limit]);
  let low = Math.max(...now.map(([least]) => least), isByPlace ? 0 : data.risk - sum((k) => own[k][1] - now[k][0]));
  let high = Math.min(1, data.risk + sum((k) => now[k][1] - (isByPlace ? 0 : own[k][0])));
  if (moved.length === 1 && data.overall[moved[0]]) [low, high] = riskAt(data.overall[moved[0]], chosen[moved[0]]);
  const ends = [...new Set([Math.min(low, high), Math.max(low, high)].map(percent))];
  const words = ends.length > 1 ? `lies from ${ends.join(" to ")}` : `is ${ends[0]}`;
  return `With the limits below, the share of samples that break any of them ${words}.`;
}

function riskCurve(limit, byKind, isLogarithmic, onChoose) {
  const name = LIMIT_TITLES[limit].toLowerCase();
  const styles = { any: [LIMIT_TITLES[limit], "#0061a3"], new: [`New ${name}`, "#d55e00"] };
  const [measured, own] = [QUANTITY_OF[limit], valuesOf(limit)];
  const range = curveRange(Object.values(byKind), own);
  const smallest = extent(...Object.values(byKind).map(({ risk }) => risk.filter(Boolean)))[0];
  const decades = clamp(Math.ceil(-Math.log10(Math.min(smallest, 1))), 2, 9);
  const title = measured.title.replace(" (", " limit (");
  let frame, chosen;
  const canvas = surface(
    `Risk of ${name} by limit`,
    () => 210,
    (context, width, height) => {
      const tick = (k) => [-k, k > 5 ? `1e-${k}` : `${+(10 ** (2 - k)).toPrecision(1)}%`];
      const up = isLogarithmic()
        ? { range: [-decades, 0], ticks: indices(decades + 1).map(tick) }
        : { range: [0, 1], scale: 100, unit: "%" };
      frame = axes(context, width, height, { range, title, scale: measured.scale }, up);
      const y = (risk) => frame.y(isLogarithmic() ? Math.log10(Math.max(risk, 1e-12)) : risk);
      for (const [kind, curve] of Object.entries(byKind)) {
        const line = (column) => curve.threshold.map((at, k) => [frame.x(at), y(column[k])]);
        context.fillStyle = `${styles[kind][1]}30`;
        polygon(context, [...line(curve.low), ...line(curve.high).reverse()]);
        stroke(context, styles[kind][1], 2, line(curve.risk));
      }
      if (known(chosen) && !own.includes(chosen)) {
        const ends = [frame.top, frame.bottom].map((at) => [frame.x(chosen), at]);
        stroke(context, palette.INK, 1, ends);
      }
      own.forEach((at) => verticalLimit(context, frame, at));
    },
  );
  const rowsAt = (threshold) =>
    Object.entries(byKind).map(([kind, curve]) => [
      `${styles[kind][0]} at ${thresholdIn(measured, threshold)}${measured.unit}`,
      // Of a flat stretch only the ends are kept.
      make("b", chance(curve, curve.threshold.filter((at) => at <= threshold).length - 1)),
    ]);
  const field = limitField(limit, byKind.any, rowsAt, (value) => {
    chosen = value;
    onChoose(value);
    canvas.repaint();
  });
  const pointedAt = ({ offsetX }) => {
    const share = clamp((offsetX - frame.left) / (frame.right - frame.left), 0, 1);
    const value = range[0] + share * (range[1] - range[0]) + byKind.any.step / 2;
    return clamp(countedAround(byKind.any, value)[0], ...extent(byKind.any.threshold));
  };
  canvas.addEventListener("click", (event) => field.set(pointedAt(event)));
  readable(canvas, (offsetX) => rowsAt(pointedAt({ offsetX })));
  const whose = data.limits.byBus && measured === VOLTAGE ? "The commonest" : "This study's";
  const legend = make(
    "ul.legend",
    Object.keys(byKind).map((kind) => swatch(styles[kind][1], styles[kind][0], "line")),
    swatch(palette.LIMIT, `${whose} limit`, "dashed"),
  );
  return make("div.card", make("h3", LIMIT_TITLES[limit]), canvas, legend, field.element);
}

function riskCurves(slot) {
  let logarithmic = false;
  const [chosen, overall] = [{}, make("p.overall", { "aria-live": "polite" })];
  const choose = (limit) => (value) => fill(overall, overallRisk(Object.assign(chosen, { [limit]: value })));
  const cards = Object.entries(data.curves).map(([limit, byKind]) =>
    riskCurve(limit, byKind, () => logarithmic, choose(limit)),
  );
  const rescale = (choice) => {
    logarithmic = choice === 1;
    slot.querySelectorAll("canvas").forEach((canvas) => canvas.repaint());
  };
  const scales = choices("Scale of the risk", ["Linear", "Logarithmic"], rescale);
  fill(slot, overall, make("div.toolbar.screen-only", scales), make("div.cards", cards));
}

function totalHistograms(slot) {
  const cards = Object.entries(TOTAL_TITLES).map(([name, [title, unit]]) => {
    const row = data.totals.name.indexOf(name);
    if (name === "curtailed_kw" && !data.totals.max[row]) return null;
    const scale = data.powerPrefix === "M" ? 1e-3 : 1;
    const measured = { title: unit.replace("k", data.powerPrefix), scale };
    return make("div.card", make("h3", title), histogram(data.totals, row, measured));
  });
  fill(slot, make("div.cards.thirds", cards));
}
