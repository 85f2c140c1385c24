// A window's values by key: the closed windows, and what the open ones hold so far.

import { bars, colour, lines } from "./charts.js";
import { empty, h, section, table, tile } from "./dom.js";
import { cell, count, figure, isNumeric, period, valueOf, visible } from "./format.js";
import { plugins, reasons } from "./stream.js";

const KEYS = 24;
const FIXED = /^(_.*|window_start|window_end|event_date)$/;

/** `[{ name, index, rows }]`, by name, each with its rows in order of time. */
function byKey({ by }, gold) {
  const groups = new Map();
  for (const [rows, isOpen] of [[gold.rows, false], [gold.open, true]]) {
    for (const row of rows) {
      const key = by.map((name) => valueOf(row, name));
      const id = JSON.stringify(key);
      if (!groups.has(id) && groups.size < KEYS) groups.set(id, { name: key.map((it) => (it === "" ? '""' : (it ?? "null"))).join(" / ") || "all", rows: [] });
      groups.get(id)?.rows.push({ row, isOpen, time: Date.parse(row.window_end) });
    }
  }
  const sorted = [...groups.values()].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  return sorted.map(({ name, rows }, index) => ({ name, index, rows: rows.sort((a, b) => a.time - b.time) }));
}

const measures = ({ by }, gold) => gold.columns.filter(({ name }) => !FIXED.test(name) && !by.includes(name));
const swatch = ({ name, index }) => h("span.key", h(`span.swatch.${colour(index)}`), h("bdi", visible(name)));

function chart({ name }, groups) {
  const point = ({ row, time, isOpen }) => ({ time, isOpen, value: Number(valueOf(row, name) ?? NaN) });
  const series = groups
    .map((group) => ({ ...group, points: group.rows.map(point).filter((it) => Number.isFinite(it.value)) }))
    .filter((it) => it.points.length);
  const times = new Set(series.flatMap((it) => it.points.map(({ time }) => time)));
  const isOpen = series.every((it) => it.points.every((point) => point.isOpen));
  const caption = h("figcaption", name, isOpen && h("span.muted", " so far"));
  return times.size > 0 && h("figure.card", caption, (times.size > 1 ? lines : bars)(name, series));
}

export function charts(config, gold) {
  const [groups, { name, by, size_seconds, every_seconds }] = [byKey(config, gold), config];
  const slides = every_seconds < size_seconds ? `, every ${period(every_seconds)}` : "";
  const more = gold.has_more_keys || groups.length === KEYS ? `; ${KEYS} keys at most are shown` : "";
  const hasDashes = gold.open.length > 0 && groups.some((group) => group.rows.length > 1);
  const hint = `${period(size_seconds)}${slides}${by.length ? ` by ${by.join(", ")}` : ""}${hasDashes ? "; dashed windows are still open" : ""}${more}`;
  const content = groups.length
    ? [h("div.legend", groups.map(swatch)), h("div.charts", measures(config, gold).filter(isNumeric).map((it) => chart(it, groups)))]
    : empty("No row has reached this window yet.");
  return section(`window-${name}`, h("a", { href: `#window/${name}` }, name), hint, content);
}

function latest(config, gold) {
  const newest = (group) => group.rows.findLast((it) => !it.isOpen) ?? group.rows.at(-1);
  const value = (column) => (group) => {
    const { row } = newest(group);
    return column.type === "double" && valueOf(row, column.name) !== null ? figure(Number(row[column.name])) : cell(row, column);
  };
  const end = (group) => [cell(newest(group).row, { name: "window_end", type: "timestamp" }), newest(group).isOpen && h("span.muted", " open")];
  const columns = measures(config, gold).map((it) => [it.name, value(it), isNumeric(it) ? "number" : ""]);
  const groups = byKey(config, gold);
  return groups.length > 0 && section("latest", "Latest window", "of each key", table([[config.by.join(" / "), swatch], ["end", end], ...columns], groups));
}

export function windowPage(overview, config, gold, rejects) {
  const { closed, open, late, wrong_clock, no_room } = overview.status.windows[config.name];
  const missed = (label, rows, note) => tile(label, count(rows), note, rows ? "warn" : "");
  const tiles = h(
    "div.tiles",
    tile("Closed", count(closed), "rows in all"),
    tile("Open", count(open), "rows being summed up"),
    missed("Late", late, "came after their window closed"),
    missed("Wrong clock", wrong_clock, "far from this gateway's time"),
    missed("No room", no_room, "past the window's memory"),
  );
  return [tiles, charts(config, gold), latest(config, gold), plugins(overview, config.steps), rejects.reasons.length > 0 && reasons(rejects)];
}
