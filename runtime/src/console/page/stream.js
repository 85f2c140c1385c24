// One stream: its newest rows, why rows were rejected, what it does not declare, and its plugins.

import { positions } from "./charts.js";
import { empty, h, section, table, tile } from "./dom.js";
import { cell, count, elapsed, isNumeric, moment, nanoseconds, percent, plural, rate, visible } from "./format.js";
import { dot } from "./health.js";

const HIDDEN = ["_log", "_origin", "_received_at", "event_date"];

export function plugins({ status }, steps) {
  const part = (step) => status.parts[step.part] ?? { state: "starting", detail: "", counts: {} };
  const counted = (step, name) => part(step).counts[name] ?? 0;
  const columns = [
    ["Step", (step) => h("span.key", dot(part(step).state), step.name)],
    ["Plugin", (step) => step.plugin],
    ["Rows", (step) => count(counted(step, "rows")), "number"],
    ["Time a row", (step) => (counted(step, "rows") ? nanoseconds(counted(step, "nanoseconds") / counted(step, "rows")) : "–"), "number"],
    ["Failed on", (step) => count(counted(step, "failed_rows")), "number"],
    ["Not tried", (step) => count(counted(step, "rows_not_tried")), "number"],
    ["", (step) => part(step).detail, "wrap"],
  ];
  return steps.length > 0 && section("plugins", "Plugins", "since they were loaded", table(columns, steps));
}

const particulars = (kind, { reason }) => (reason.startsWith(kind) ? reason.slice(kind.length) : `: ${reason}`);

export function reasons({ reasons }) {
  const item = ({ step, reason, count: rows, example }) =>
    h("li", h("strong.amount", count(rows)), h("div",
      h("div", h("bdi", visible(reason)), " ", step && h("span.tag", step)),
      h("div.muted", `Last at ${moment(example.received_at)}`, h("bdi", visible(particulars(reason, example)))),
      h("pre", visible(example.payload))));
  const content = reasons.length ? h("ul.card.list", reasons.map(item)) : empty("Nothing has been rejected.");
  return section("rejects", "Rejected", "since the start, and the last from before it", content);
}

function undeclared(fields) {
  const columns = [
    ["Field", (it) => h("bdi", visible(it.field))],
    ["In rows", (it) => percent(it.share), "number"],
    ["Example", (it) => h("code", visible(it.example))],
  ];
  const content = fields.length ? table(columns, fields.slice(0, 20)) : empty("No row has a field in _extra.");
  return section("undeclared", "Undeclared fields", "kept in _extra; shares are estimates", content);
}

function newest({ rows, columns }) {
  const shown = [{ name: "_received_at", type: "timestamp" }, ...columns.filter(({ name }) => !HIDDEN.includes(name))];
  const cells = shown.map((column) => [column.name, (row) => cell(row, column), isNumeric(column) ? "number" : ""]);
  return section("rows", "Newest rows", "of silver", rows.length ? table(cells, rows) : empty("No row yet."));
}

export function streamPage(overview, rates, { name, steps }, silver, rejects) {
  const { accepted, written, filtered, rejected, pending } = overview.status.streams[name];
  const last = silver.rows[0] ? `last row ${elapsed(silver.rows[0]._received_at, overview.now)} ago` : "no row yet";
  const share = (events) => `${percent(events / (accepted || 1))} of ${count(accepted)}`;
  const tiles = h(
    "div.tiles",
    tile("Coming in", rate(rates.of((it) => it.status.streams[name]?.accepted)), last),
    tile("Written", count(written), share(written)),
    tile("Filtered", count(filtered), share(filtered)),
    tile("Rejected", count(rejected), share(rejected), rejected ? "warn" : ""),
    tile("Pending", count(pending), "not yet in the lake"),
  );
  const plot = silver.positions.length > 0 &&
    section("positions", "Positions", `the last ${plural(silver.positions.length, "row")}, the newest in orange`, h("figure.card", positions(silver.positions)));
  return [tiles, h("div.pair", h("div", reasons(rejects), undeclared(silver.undeclared)), h("div", plot, plugins(overview, steps))), newest(silver)];
}
