// Numbers, sizes and times for people to read. Times are in the browser's zone.

import { h } from "./dom.js";

const digits = (most) => new Intl.NumberFormat("en", { maximumFractionDigits: most });
const [whole, tenths, hundredths] = [0, 1, 2].map(digits);
const precise = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (number) => whole.format(number);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (share) => (share > 0 && share < 0.001 ? "< 0.1 %" : `${tenths.format(share * 100)} %`);

export function figure(number) {
  if (Math.abs(number) >= 1e15 || (number !== 0 && Math.abs(number) < 1e-4)) return number.toExponential(2);
  return (Math.abs(number) < 1 ? precise : hundredths).format(number);
}

export const short = (number) => (Math.abs(number) >= 1e4 && Math.abs(number) < 1e15 ? compact.format(number) : figure(number));

export function rate(perSecond) {
  if (perSecond == null) return "…";
  if (perSecond > 0 && perSecond < 1) return `${whole.format(perSecond * 60)}/min`;
  return `${(perSecond >= 1e4 ? compact : perSecond < 10 ? tenths : whole).format(perSecond)}/s`;
}

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${tenths.format(size / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function duration(seconds) {
  const units = [[172800, 86400, "days"], [7200, 3600, "h"], [120, 60, "min"], [-Infinity, 1, "s"]];
  const [, size, unit] = units.find(([least]) => seconds >= least);
  return `${count(Math.floor(Math.max(seconds, 0) / size))} ${unit}`;
}

/** As the config would write it. */
export function period(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds % size === 0) ?? [1, "s"];
  return `${seconds / size} ${unit}`;
}

export const nanoseconds = (time) =>
  time < 1e3 ? `${count(time)} ns` : time < 1e6 ? `${tenths.format(time / 1e3)} µs` : `${tenths.format(time / 1e6)} ms`;

const two = (number) => String(number).padStart(2, "0");
export const day = (at) => `${at.getFullYear()}-${two(at.getMonth() + 1)}-${two(at.getDate())}`;
export const clock = (at) => `${two(at.getHours())}:${two(at.getMinutes())}:${two(at.getSeconds())}`;

/** With the date, unless it is today. */
export function moment(time) {
  const at = new Date(time);
  return day(at) === day(new Date()) ? clock(at) : `${day(at)} ${clock(at)}`;
}

/** Both times are the gateway's, whose clock may differ from the browser's. */
export const elapsed = (since, now) => duration((Date.parse(now) - Date.parse(since)) / 1000);

/** Spells out control characters, and those that would turn the text around them. */
export const visible = (text) =>
  text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu, (it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`);

/** A row's value for a column. Rows come as texts, without their nulls. */
export const valueOf = (row, name) => (Object.hasOwn(row, name) ? row[name] : null);

export const isNumeric = ({ type }) => type === "long" || type === "double";

export function cell(row, { name, type }) {
  const text = valueOf(row, name);
  if (text === null) return h("span.null", "null");
  return type === "timestamp" ? h("span", { title: text }, moment(text)) : h("bdi", visible(text));
}
