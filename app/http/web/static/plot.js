// SVG plots, drawn at their real width so that text keeps its size on any screen.
//
// A series has a `name`, a `look` (classes of plot.css) and `points` of [x, y]. Its `marks` are any of "line", "dot"
// and "ring"; "point", for a cloud, whose points are [x, y, tooltip]; or "bar", whose points are [left, height, right].
// A series with no name stays out of the legend.

import { html, svg } from "./dom.js";

const MARGIN = { top: 12, right: 14, bottom: 42, left: 30 };
/** The width of a character in a tick's text. */
const CHARACTER = 6.8;
/** An axis may have so many steps, however short it is. Rounding the step to 1, 2 or 5 then leaves two ticks or more. */
const FEWEST_STEPS = 6;
const MOST_MARKERS = 80;
/** A cloud of more points than this has smaller ones. */
const CROWD = 300;
const RADIUS = { dot: 3.5, ring: 5.5 };

const shown = new WeakMap();
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) requestAnimationFrame(() => draw(target));
});

/** Shows `figure`, which is { title, x, y, series, height, legend }, in `holder`. Without one, empties it. */
export function plot(holder, figure) {
  shown.set(holder, figure);
  resizing.observe(holder);
  draw(holder);
}

function shapes({ look, marks, points }, px, py) {
  const known = points.filter(([, y]) => y != null);
  const every = Math.ceil(known.length / MOST_MARKERS);
  const mark = (kind) => {
    if (kind === "line") return svg("polyline", { class: kind, points: known.map(([x, y]) => [px(x), py(y)]).join(" ") });
    if (kind === "bar") {
      return known.map(([left, y, right]) => {
        const width = Math.max(px(right) - px(left) - 1, 1);
        return svg("rect", { class: kind, x: px(left), y: py(y), width, height: py(0) - py(y) });
      });
    }
    if (kind === "point") {
      const r = known.length > CROWD ? 2 : 3;
      return known.map(([x, y, tip]) => svg("circle", { class: kind, cx: px(x), cy: py(y), r }, svg("title", {}, tip)));
    }
    const markers = known.filter((_, i) => i % every === 0);
    return markers.map(([x, y]) => svg("circle", { class: kind, cx: px(x), cy: py(y), r: RADIUS[kind] }));
  };
  return svg("g", { class: look }, marks.flatMap(mark));
}

/** A series' sample and name. */
export function legendEntry({ name, look, marks }) {
  const sample = (kind) => ({ line: [[0, 7], [28, 7]], bar: [[6, 13, 23]] })[kind] ?? [[14, 7]];
  const parts = marks.map((kind) => shapes({ look, marks: [kind], points: sample(kind) }, (x) => x, (y) => 14 - y));
  return html("span", { class: "entry" }, svg("svg", { width: 28, height: 14, "aria-hidden": true }, parts), html("bdi", {}, name));
}

/** The ticks of an axis of this `length`, less any that would leave no room between their texts. */
function spacedTicks(axis, length) {
  const ticks = axis.ticks(Math.max(length / 48, FEWEST_STEPS));
  if (ticks.length < 2) return ticks;
  const widest = Math.max(...ticks.map(([, label]) => label.length));
  const gap = length * (axis.share(ticks[1][0]) - axis.share(ticks[0][0]));
  const every = Math.ceil((CHARACTER * (widest + 1)) / gap);
  return ticks.filter((_, i) => i % every === 0);
}

function draw(holder) {
  const figure = shown.get(holder);
  if (!figure) return holder.replaceChildren();
  const { title, x, y, series, height = 290, legend = true } = figure;
  const width = Math.max(holder.clientWidth, 240);
  const [right, top, foot] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const levels = y.ticks((foot - top) / 30);
  const left = MARGIN.left + CHARACTER * Math.max(3, ...levels.map(([, label]) => label.length));
  const px = (value) => +(left + x.share(value) * (right - left)).toFixed(1);
  const py = (value) => +(foot - y.share(value) * (foot - top)).toFixed(1);
  const text = (content, attributes) => svg("text", { "text-anchor": "middle", ...attributes }, content);
  // The text of the last tick moves left if it would run off the edge.
  const centre = (value, label) => Math.min(px(value), width - 2 - (CHARACTER * label.length) / 2);
  const across = spacedTicks(x, right - left).flatMap(([value, label]) => [
    svg("path", { class: "axis", d: `M${px(value)} ${foot}v4` }),
    text(label, { x: centre(value, label), y: foot + 18 }),
  ]);
  const up = levels.flatMap(([value, label]) => [
    svg("path", { class: "grid", d: `M${left} ${py(value)}H${right}` }),
    text(label, { x: left - 8, y: py(value) + 4, "text-anchor": "end" }),
  ]);
  // An inner svg clips what leaves the axes, with room for a marker that sits on one.
  const box = { x: left - 6, y: top - 6, width: right - left + 12, height: foot - top + 7 };
  const data = svg(
    "svg",
    { ...box, class: "data", viewBox: Object.values(box).join(" ") },
    series.map((one) => shapes(one, px, py)),
  );
  const picture = svg(
    "svg",
    { width, height, role: "img", "aria-label": title },
    up,
    across,
    svg("path", { class: "axis", d: `M${left} ${foot}H${right}` }),
    text(x.label, { class: "label", x: (left + right) / 2, y: height - 5 }),
    text(y.label, { class: "label", transform: `translate(12 ${(top + foot) / 2}) rotate(-90)` }),
    data,
  );
  const entries = legend ? series.filter(({ name }) => name).map(legendEntry) : [];
  holder.replaceChildren(html("div", { class: "legend" }, entries), picture);
}
