// Asks the gateway for what the page in the address needs, again and again, and draws it.

import { alerts } from "./alerts.js";
import { empty, h, patch } from "./dom.js";
import { drawWires, flow } from "./flow.js";
import { elapsed, moment, plural } from "./format.js";
import { dot, faults, partsDown, problems, sinksWithKeptRows, tiles } from "./health.js";
import { Rates } from "./rates.js";
import { streamPage } from "./stream.js";
import { charts, windowPage } from "./window.js";

const [FIRST_PAUSE_MS, PAUSE_MS, PATIENCE_MS] = [600, 2000, 10_000];
const TOKEN = "edgehost token";
const element = (id) => document.getElementById(id);
const rates = new Rates();
let [timer, turn, last] = [null, 0, null];

class Unauthorized extends Error {}

async function get(table) {
  // A header's value is bytes, one for each character.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? ""));
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const answer = await fetch(table ? `console/data/${table}` : "console/data", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (answer.status === 401) throw new Unauthorized();
  if (!answer.ok) throw new Error(`it answered ${answer.status}`);
  return answer.json();
}

async function page(overview) {
  const [kind, name] = location.hash.slice(1).split("/");
  const named = (all) => all.find((it) => it.name === name);
  const tables = (...layers) => Promise.all(layers.map((layer) => get(`${layer}/${name}`)));
  if (kind === "stream" && named(overview.streams)) return streamPage(overview, rates, named(overview.streams), ...(await tables("silver", "rejects")));
  if (kind === "window" && named(overview.windows)) return windowPage(overview, named(overview.windows), ...(await tables("gold", "rejects")));
  if (kind === "alerts") return alerts(overview, await get("alerts"), Infinity);
  if (kind) return empty("This gateway has no such stream or window.");
  const [feed, ...golds] = await Promise.all([get("alerts"), ...overview.windows.map((it) => get(`gold/${it.name}`))]);
  const windows = overview.windows.map((it, at) => charts(it, golds[at]));
  return [tiles(overview, rates), faults(overview), flow(overview, rates), windows, alerts(overview, feed, 5)];
}

function header(overview, isLost) {
  const trouble = partsDown(overview).length + sinksWithKeptRows(overview).length + (overview.refusal ? 1 : 0);
  const [state, words] = isLost ? ["down", "No answer"] : trouble ? ["down", plural(trouble, "problem")] : ["up", "All is well"];
  const link = (href, ...words) => h("a", { href, "aria-current": (location.hash || "#") === href && "page" }, words);
  return h("div",
    h("div.top",
      h("img", { src: "console/icon.svg", alt: "", width: 26, height: 26 }),
      h("h1", overview.status.gateway),
      h("span.muted.about", `edgehost ${overview.version} · up ${elapsed(overview.started_at, overview.now)}`),
      h(`span.verdict.${state}`, dot(state), words)),
    h("nav",
      link("#", "Overview"),
      overview.streams.map(({ name }) => link(`#stream/${name}`, name)),
      overview.windows.map(({ name }) => link(`#window/${name}`, name)),
      link("#alerts", "Alerts", overview.firing.count > 0 && h("span.badge", String(overview.firing.count)))));
}

function askForToken() {
  element("login-error").textContent = sessionStorage.getItem(TOKEN) ? "That token is wrong." : "";
  sessionStorage.removeItem(TOKEN);
  ["header", "notice", "view"].forEach((id) => element(id).replaceChildren());
  element("login").hidden = false;
  element("token").focus();
}

function showLost(error) {
  const since = last ? ` since ${moment(last.at)}. What is below is from then.` : ".";
  patch(element("notice"), h("div", h("div.problem", h("strong", `The gateway has not answered${since}`), h("code", error.message))));
  if (last) patch(element("header"), header(last.overview, true));
  element("view").classList.add("stale");
}

async function refresh({ isAsked = false } = {}) {
  clearTimeout(timer);
  const mine = ++turn;
  const pause = last ? PAUSE_MS : FIRST_PAUSE_MS;
  try {
    const overview = await get();
    if (mine !== turn) return;
    rates.add(overview);
    const content = await page(overview);
    if (mine !== turn) return;
    last = { overview, at: Date.now() };
    document.title = `${overview.status.gateway} · edgehost`;
    element("login").hidden = true;
    element("view").classList.remove("stale");
    patch(element("header"), header(overview, false));
    patch(element("notice"), h("div", problems(overview)));
    // Text that is being selected holds still, so that it can be copied.
    if (isAsked || getSelection().isCollapsed) patch(element("view"), h("div", content));
    drawWires(element("view"));
  } catch (error) {
    if (mine !== turn) return;
    if (error instanceof Unauthorized) return askForToken();
    showLost(error);
  }
  if (!document.hidden) timer = setTimeout(refresh, pause);
}

element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN, element("token").value.trim());
  element("token").value = "";
  refresh({ isAsked: true });
});
addEventListener("hashchange", () => refresh({ isAsked: true }).then(() => scrollTo(0, 0)));
addEventListener("resize", () => drawWires(element("view")));
document.addEventListener("visibilitychange", () => document.hidden || !element("login").hidden || refresh());
refresh();
