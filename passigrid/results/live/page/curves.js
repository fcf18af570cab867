// Panels of signals, one above the other, on one axis of time.

import { byId, colourOf, html, key, shortened, svg, timeUnit, toneOf } from "./parts.js";

const [BAND_LOW, BAND_HIGH] = [-1, -2]; // in place of a node, for the edges of the band of all nodes
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 12, 4, 20]; // margins, in pixels
const GAP = 22; // above each panel, for its title

// Round values between low and high, and about `most` of them.
function ticks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high && values.length <= most; k++) {
    values.push(Number((k * step).toPrecision(12)));
  }
  return values;
}

function range(curves) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of curves.flatMap((curve) => curve.values)) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const padding = Math.max(0.06 * (high - low), 1e-5 * Math.abs(high)) || 1;
  return [low - padding, high + padding];
}

// A null is a gap: the unit was off.
function path({ steps, values }, x, y) {
  const move = (value, k) =>
    `${k && values[k - 1] !== null ? "L" : "M"}${x(steps[k]).toFixed(1)} ${y(value).toFixed(1)}`;
  return values.map((value, k) => (value === null ? "" : move(value, k))).join("");
}

function panel(network, curves, picked, x, [top, bottom], width) {
  const [low, high] = range(curves);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  const parts = ticks(low, high, Math.max((bottom - top) / 20, 2)).flatMap((value) => [
    svg("line", { class: "rule", x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" },
      Math.abs(value) >= 1e6 ? value.toExponential() : value),
  ]);
  const [least, greatest] = [BAND_LOW, BAND_HIGH].map((edge) => curves.find(({ node }) => node === edge));
  if (least) {
    const around = (name) => [...least[name], ...[...greatest[name]].reverse()];
    const d = path({ steps: around("steps"), values: around("values") }, x, y);
    parts.push(svg("path", { class: "band", d }));
  }
  for (const curve of curves.filter(({ node }) => node >= 0)) {
    const kind = `curve${curve.node >= network.units ? " bus" : ""}${curve.node === picked ? " picked" : ""}`;
    const look = { class: kind, stroke: colourOf(network, curve.node), "stroke-dasharray": curve.column ? "5 4" : "none" };
    parts.push(svg("path", { ...look, d: path(curve, x, y) }));
  }
  const name = curves[0].panel;
  return [...parts, svg("text", { class: "title", x: LEFT, y: top - 5 }, network.titles[name])];
}

// A dashed line for each event, with a few words beside it.
function eventMarks(network, marks, x, height, width) {
  let free = LEFT + 90; // a word is left out where it would cover another
  return marks.flatMap(([step, kind, node]) => {
    const look = { class: `mark ${toneOf(network, kind)}` };
    const parts = [svg("line", { ...look, x1: x(step), x2: x(step), y1: TOP, y2: height - BOTTOM })];
    const subject = node === null ? network.kinds[kind].part : shortened(network.labels[node], 14);
    const words = `${subject} ${kind === "rejoined" ? "back" : kind}`;
    const length = 7 * words.length;
    const start = x(step) + length + 4 > width ? x(step) - length - 4 : x(step) + 4;
    if (start < free) return parts;
    free = start + length;
    return [...parts, svg("text", { ...look, x: start, y: TOP + 12 }, words)];
  });
}

export function showCurves(network, { start, stop, curves, marks }, picked) {
  const root = byId("curves");
  const { width, height } = root.getBoundingClientRect();
  const end = Math.max(stop - 1, start + 1);
  const x = (step) => LEFT + ((step - start) / (end - start)) * (width - LEFT - RIGHT);
  const names = [...new Set(curves.map((curve) => curve.panel))];
  const panelHeight = (height - TOP - BOTTOM) / names.length;
  const parts = names.flatMap((name, k) => {
    const inPanel = curves.filter((curve) => curve.panel === name);
    return panel(network, inPanel, picked, x, [TOP + k * panelHeight + GAP, TOP + (k + 1) * panelHeight], width);
  });
  if (names.length) {
    const [size, unit] = timeUnit(end * network.sample_time);
    const scale = network.sample_time / size;
    for (const time of ticks(start * scale, end * scale, width / 80)) {
      const place = { x: x(time / scale), y: height - 3, "text-anchor": "middle" };
      if (place.x < width - 24) parts.push(svg("text", place, `${time} ${unit}`));
    }
    parts.push(...eventMarks(network, marks.filter(([step]) => start <= step && step <= end), x, height, width));
  }
  root.replaceChildren(...parts);
  const drawn = [...new Set(curves.map((curve) => curve.node))];
  byId("legend").replaceChildren(
    ...drawn
      .filter((node) => node >= 0)
      .map((node) => html("span", {}, key(network, node), shortened(network.labels[node], 14))),
    drawn.includes(BAND_LOW) ? "the band holds all" : "",
  );
}
