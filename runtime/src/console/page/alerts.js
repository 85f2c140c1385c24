// What is firing now, and the feed of the last alerts.

import { empty, h, section } from "./dom.js";
import { count, elapsed, moment, visible } from "./format.js";

const LEVELS = ["critical", "warning", "info", "resolved"];

const item = ({ level, rule, key, message, source_table }, when) =>
  h("li", h(`span.level.${LEVELS.includes(level) ? level : ""}`, level), h("div",
    h("div", h("strong", h("bdi", visible(rule))), " ", key && h("span.tag", h("bdi", visible(key)))),
    h("div.muted", h("bdi", visible(message)), `${message && " · "}${source_table}`)), h("span.muted.when", when));

/** At most `most` of each. */
export function alerts({ firing, now }, feed, most) {
  const shown = firing.alerts.slice(0, most);
  const rest = firing.count - shown.length;
  const hint = [rest > 0 && `and ${count(rest)} more`, firing.is_partial && "others may be firing that found no room here"];
  const active = shown.length
    ? h("ul.card.list", shown.map((alert) => item(alert, `for ${elapsed(alert.raised_at, now)}`)))
    : empty("Nothing is firing.");
  const past = feed.rows.length
    ? h("ul.card.list", feed.rows.slice(0, most).map((alert) => item(alert, moment(alert.raised_at))))
    : empty("No alert has been raised.");
  return h("div.pair", section("firing", "Firing now", hint.filter(Boolean).join("; "), active), section("feed", "Last alerts", null, past));
}
