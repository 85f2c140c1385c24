// Lines over time, bars and a plot of positions, as SVG that scales with its card.

import { svg } from "./dom.js";
import { clock, day, figure, moment, short, visible } from "./format.js";

const [WIDTH, HEIGHT] = [360, 190];
const AREA = { left: 44, right: WIDTH - 14, top: 10, bottom: HEIGHT - 22 };
const COLOURS = 8;

export const colour = (index) => `c${index % COLOURS}`;
const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
const frame = (label, ...marks) => svg("svg.chart", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, marks);
const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);

/** Round values from at or below `low` to at or above `high`. */
function ticks(low, high) {
  const span = Math.max(high / 2 - low / 2, Math.abs(high) / 1e6) * 2 || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = [1, 2, 5, 10].find((it) => it * power * 4 >= span) * power;
  const first = Math.floor(low / step);
  const count = Math.min(Math.max(Math.ceil(high / step) - first, 1), 8);
  return Number.isFinite(step) ? Array.from({ length: count + 1 }, (_, at) => (first + at) * step) : [low, high];
}

function label(value, [first, second]) {
  const decimals = Math.max(0, -Math.floor(Math.log10(second - first) + 1e-9));
  return decimals > 0 && decimals < 7 ? value.toFixed(decimals) : short(value);
}

const gridLines = (levels, y) =>
  levels.map((level) => [
    svg("line.grid", { x1: AREA.left, x2: AREA.right, y1: y(level), y2: y(level) }),
    text(AREA.left - 6, y(level) + 3, "end", label(level, levels)),
  ]);

/** A series is `{ name, index, points: [{ time, value, isOpen }] }`, with at least two times among them. */
export function lines(title, series) {
  const all = series.flatMap((it) => it.points);
  const [times, values] = [all.map((it) => it.time), all.map((it) => it.value)];
  const [first, last, low, high] = [Math.min(...times), Math.max(...times), Math.min(...values), Math.max(...values)];
  // The axis spans a tenth of the values at least, so that noise does not look like a trend.
  const margin = Math.max(0, Math.max(-low, high) / 10 - (high - low)) / 2;
  const levels = ticks(low - margin, high + margin);
  const [x, y] = [scale(first, last, AREA.left + 6, AREA.right - 6), scale(levels[0], levels.at(-1), AREA.bottom, AREA.top)];
  const when = (time) => (last - first > 2 * 86_400_000 ? day : clock)(new Date(time));
  const path = (points) => points.map((it) => `${x(it.time).toFixed(1)},${y(it.value).toFixed(1)}`).join(" ");
  const marks = series.map(({ name, index, points }) => {
    const closed = points.filter((it) => !it.isOpen);
    const dots = points.map(({ time, value, isOpen }) =>
      svg(`circle.${isOpen ? "open" : points.length > 15 ? "quiet" : ""}`, { cx: x(time), cy: y(value), r: 2.8 },
        svg("title", `${visible(name)}, ${moment(time)}: ${figure(value)}${isOpen ? " so far" : ""}`)));
    const open = svg("polyline.open", { points: path(points.slice(Math.max(closed.length - 1, 0))) });
    return svg(`g.series.${colour(index)}`, svg("polyline", { points: path(closed) }), open, dots);
  });
  const axis = [text(AREA.left, HEIGHT - 6, "start", when(first)), text(AREA.right, HEIGHT - 6, "end", when(last))];
  return frame(`${title} over time`, gridLines(levels, y), axis, marks);
}

/** For series of one point each. */
export function bars(title, series) {
  const values = series.map((it) => it.points[0].value);
  const levels = ticks(Math.min(0, ...values), Math.max(0, ...values));
  const [y, slot] = [scale(levels[0], levels.at(-1), AREA.bottom, AREA.top), (AREA.right - AREA.left) / series.length];
  const [width, letters] = [Math.min(slot * 0.6, 44), Math.floor(slot / 6.5)];
  const marks = series.map(({ name, index }, at) => {
    const [middle, top, base] = [AREA.left + slot * (at + 0.5), y(values[at]), y(0)];
    const box = { x: middle - width / 2, y: Math.min(top, base), width, height: Math.max(Math.abs(top - base), 1), rx: 2 };
    const caption = visible(name).length > letters ? `${visible(name).slice(0, letters - 1)}…` : visible(name);
    return [
      svg(`g.series.${colour(index)}`, svg("rect", box, svg("title", `${visible(name)}: ${figure(values[at])}`))),
      letters > 2 && text(middle, HEIGHT - 6, "middle", caption),
    ];
  });
  return frame(`${title} by key`, gridLines(levels, y), marks);
}

/** Of `[latitude, longitude]`, the newest last. A kilometre is as long across as it is up. */
export function positions(points) {
  const range = (values) => [Math.min(...values), Math.max(...values)];
  const [[south, north], [west, east]] = [0, 1].map((at) => range(points.map((point) => point[at])));
  const [lat, lon] = [(south + north) / 2, (west + east) / 2];
  const narrowing = Math.max(Math.cos((lat * Math.PI) / 180), 0.1);
  const [across, up] = [AREA.right - AREA.left, AREA.bottom - AREA.top];
  const perUnit = Math.max((north - south) / up, ((east - west) * narrowing) / across, 1e-5) * 1.1;
  const [halfLat, halfLon] = [(perUnit * up) / 2, (perUnit * across) / 2 / narrowing];
  const [x, y] = [scale(lon - halfLon, lon + halfLon, AREA.left, AREA.right), scale(lat - halfLat, lat + halfLat, AREA.bottom, AREA.top)];
  const inside = (middle, half) => ticks(middle - half, middle + half).filter((it) => Math.abs(it - middle) <= half);
  const degrees = (value) => `${Number(value.toFixed(5))}°`;
  const parallels = inside(lat, halfLat).map((it) => [
    svg("line.grid", { x1: AREA.left, x2: AREA.right, y1: y(it), y2: y(it) }),
    text(AREA.left - 6, y(it) + 3, "end", degrees(it)),
  ]);
  const meridians = inside(lon, halfLon).map((it) => [
    svg("line.grid", { x1: x(it), x2: x(it), y1: AREA.top, y2: AREA.bottom }),
    text(x(it), HEIGHT - 6, "middle", degrees(it)),
  ]);
  const dots = (some) => ({ d: some.map(([lat, lon]) => `M${x(lon).toFixed(1)} ${y(lat).toFixed(1)}h0`).join("") });
  const marks = [svg("path.places", dots(points)), svg("path.places.newest", dots(points.slice(-20)))];
  return frame(`${points.length} positions`, parallels, meridians, marks);
}
