// What is wrong and since when, and the figures at the top of the overview.

import { h, tile } from "./dom.js";
import { bytes, count, duration, elapsed, moment, percent, plural, rate } from "./format.js";
import { sum } from "./rates.js";

const WAITS = "Nothing is lost: its rows wait on this gateway's disk.";
/** By the start of a part's name: what to call it, and what its being down means. */
const PARTS = {
  lake: () => ["The lake is down", WAITS],
  sinks: (name) => [`The sink ${name} is down`, WAITS],
  sources: (name) => [`The source ${name} has trouble`, "Its events may not be arriving."],
  steps: (owner, ...step) => [`The step ${step.join(".")} of ${owner} is set aside`, "Its rows go to rejects for now."],
  journal: () => ["The journal cannot be written", "Senders are told to try again."],
  outbox: () => ["The outbox cannot be written", "Events wait in the journal."],
  upkeep: () => ["Upkeep of the lake is failing", "No event is held up."],
  clock: () => ["The gateway's clock is or was unset", "No event is lost to it."],
  reload: () => ["A reload failed", ""],
};
/** Counts that say where missing data went. */
const FAULTS = {
  unrouted: "matched no route, and were not stored",
  refused_logins: "had a wrong password or token",
  refused_requests: "were refused",
  refused_connections: "were turned away",
  failed_handshakes: "failed at TLS",
  refused: "were refused by the receiver",
  damaged: "were damaged, and set aside",
};
const NOUNS = { unrouted: "Messages", refused_requests: "Requests", refused: "Rows", damaged: "Records" };

/** Upkeep cannot work while the lake is down, which is no news. */
export const partsDown = ({ status: { parts } }) =>
  Object.entries(parts).filter(([name, part]) => part.state === "down" && !(name === "upkeep" && parts.lake?.state === "down"));

export const sinksWithKeptRows = ({ status }) => Object.entries(status.refused).filter(([, { kept }]) => kept > 0);

export const dot = (state) => h(`span.dot.${state}`, { role: "img", "aria-label": state, title: state });

export function problems(overview) {
  const down = partsDown(overview).map(([name, { since, detail }]) => {
    const [kind, ...rest] = name.split(".");
    const [what, meaning] = PARTS[kind]?.(...rest) ?? [`${name} is down`, ""];
    const when = `since ${moment(since)}, for ${elapsed(since, overview.now)}.`;
    return h("div.problem", h("strong", `${what} ${when}`), " ", meaning, h("code", detail));
  });
  const refusal = overview.refusal && h("div.problem", h("strong", "New events are refused."), h("code", overview.refusal));
  const kept = sinksWithKeptRows(overview).map(([name, { kept }]) =>
    h("div.problem", h("strong", `The sink ${name} keeps ${plural(kept, "refused row")}.`), " To list them, send them again or let them go:", h("code", "edgehost refused")),
  );
  return [refusal, down, kept];
}

export function faults({ status }) {
  const lines = Object.entries(status.parts).flatMap(([name, { counts }]) =>
    Object.entries(FAULTS)
      .filter(([kind]) => counts[kind] > 0)
      .map(([kind, what]) => h("li", `${NOUNS[kind] ?? "Connections"} that ${what} at ${name}: ${count(counts[kind])}`)),
  );
  return lines.length > 0 && h("div.problem.mild", h("strong", "Since the start"), h("ul", lines));
}

export function tiles(overview, rates) {
  const { streams, backlog, disk } = overview.status;
  const total = (key, of = streams) => sum(Object.values(of).map((stream) => stream[key]));
  const isHeldUp = backlog.seconds_until_full != null;
  const held = sum(Object.values(overview.status.refused).map((counts) => counts.held));
  const withoutBacklog = held ? `${plural(held, "refused row")} held` : "all is delivered";
  const whom = backlog.waits_for.length ? backlog.waits_for.join(", ") : "a commit";
  const oldest = backlog.age_seconds == null ? "" : `${duration(backlog.age_seconds)} old, `;
  const room = `${bytes(disk.used_bytes)} of ${bytes(disk.limit_bytes)}`;
  const [accepted, rejected] = [total("accepted"), total("rejected")];
  return h(
    "div.tiles",
    tile("Coming in", rate(rates.of((it) => total("accepted", it.status.streams))), `${plural(accepted, "event")} in all`),
    tile("Backlog", count(backlog.events), backlog.events ? `${oldest}waits for ${whom}` : withoutBacklog, isHeldUp ? "bad" : ""),
    isHeldUp
      ? tile("Disk is full", backlog.seconds_until_full ? `in ${duration(backlog.seconds_until_full)}` : "now", room, "bad")
      : tile("Disk", percent(disk.used_bytes / disk.limit_bytes), room),
    tile("Rejected", count(rejected), `${percent(rejected / (accepted || 1))} of all events`),
    tile("Firing", count(overview.firing.count) + (overview.firing.is_partial ? "+" : ""), "alerts not yet resolved", overview.firing.count ? "warn" : ""),
  );
}
