// The pipeline as four columns of nodes. Lines are drawn between them once the browser has laid them out.

import { h, patch, section, svg } from "./dom.js";
import { period, rate } from "./format.js";
import { dot } from "./health.js";
import { sum } from "./rates.js";

/** `from` lists the nodes that feed it, each with whether rows are moving along that line. */
function node(id, from, { state, name, href, speed, note }, ...more) {
  const title = h(href ? "a.name" : "span.name", { href, title: name }, name);
  return h(
    `div.node.${state ?? ""}`,
    { "data-node": id, "data-from": JSON.stringify(from) },
    h("div.line", state && dot(state), title, h("span.rate", rate(speed))),
    note && h("div.note", { title: note }, note),
    more,
  );
}

export function flow(overview, rates) {
  const stateOf = (part) => overview.status.parts[part]?.state ?? "up";
  const counted = (part, what) => (it) => it.status.parts[part]?.counts[what];
  const takenBy = (name) => (it) => it.sources.find((source) => source.name === name)?.taken ?? {};
  const made = (table) => rates.of((it) => it.tables[table], /^(gold|alerts)/.test(table) ? 30_000 : undefined);
  const stateOfSteps = (steps) => (steps.some(({ part }) => stateOf(part) === "down") ? "down" : "up");
  const stepLines = (steps) =>
    steps.map(({ name, part }) =>
      h("div.line.step", dot(stateOf(part)), h("span.name", name), h("span.rate", rate(rates.of(counted(part, "rows"))))),
    );

  const sources = overview.sources.map(({ name, kind, part }) => {
    const speed = rates.of((it) => sum(Object.values(takenBy(name)(it))));
    const note = [kind, overview.status.parts[part]?.detail.replace("listening on ", "")].filter(Boolean).join(" · ");
    return node(`source ${name}`, [], { state: stateOf(part), name, speed, note });
  });
  const streams = overview.streams.map(({ name, steps }) => {
    const feeding = overview.sources.filter((source) => source.streams.includes(name));
    const from = feeding.map((it) => [`source ${it.name}`, rates.of((all) => takenBy(it.name)(all)[name]) > 0]);
    const speed = rates.of((it) => it.status.streams[name]?.accepted);
    return node(`owner ${name}`, from, { state: stateOfSteps(steps), name, href: `#stream/${name}`, speed }, stepLines(steps));
  });
  const windows = overview.windows.map(({ name, from, steps, size_seconds }) => {
    const speed = rates.of((it) => sum(from.map((stream) => it.tables[`silver/${stream}`] ?? 0)));
    const note = `${period(size_seconds)} window of ${from.join(", ")}`;
    const lines = from.map((stream) => [`owner ${stream}`, made(`silver/${stream}`) > 0]);
    return node(`owner ${name}`, lines, { state: stateOfSteps(steps), name, href: `#window/${name}`, speed, note }, stepLines(steps));
  });

  const owned = [
    ...overview.streams.flatMap(({ name }) => ["bronze", "silver", "rejects"].map((it) => [`${it}/${name}`, name, `#stream/${name}`])),
    ...overview.windows.flatMap(({ name }) => ["gold", "rejects"].map((it) => [`${it}/${name}`, name, `#window/${name}`])),
    ["alerts", null, "#alerts"],
  ];
  const sinksOf = (table) => overview.sinks.filter((sink) => sink.tables.includes(table)).map((sink) => sink.part);
  const tables = owned.map(([name, owner, href]) => {
    const raising = [...overview.streams, ...overview.windows].filter((it) => it.steps.length).map((it) => it.name);
    const from = (owner ? [owner] : raising).map((it) => [`owner ${it}`, Boolean(owner) && made(name) > 0]);
    const isHeldUp = [overview.lake && "lake", ...sinksOf(name)].some((part) => stateOf(part) === "down");
    return node(`table ${name}`, from, { state: isHeldUp ? "waiting" : "up", name, href, speed: made(name) });
  });

  const end = (part, name, note, names, counter) => {
    const [state, isDown] = [stateOf(part), stateOf(part) === "down"];
    const from = names.map((table) => [`table ${table}`, !isDown && made(table) > 0]);
    // Until two commits have been seen, the rate of what it is being given stands in.
    const given = (it) => sum(names.filter((table) => part !== "lake" || table.startsWith("bronze/")).map((table) => it.tables[table] ?? 0));
    const speed = isDown ? rates.of(counter) : (rates.ofSteps(counter) ?? rates.of(given));
    return node(part, from, { state, name, note, speed });
  };
  const settled = (it) => sum(Object.values(it.status.streams).map(({ accepted, pending }) => accepted - pending));
  const ends = [
    overview.lake && end("lake", "lake", overview.lake, owned.map(([name]) => name), settled),
    overview.sinks.map(({ name, kind, part, tables }) => end(part, name, `${kind} · ${tables.join(", ")}`, tables, counted(part, "delivered"))),
  ];

  const column = (title, ...nodes) => h("div.column", h("h3", title), h("div.nodes", nodes));
  const columns = [column("Sources", sources), column("Streams and steps", streams, windows), column("Tables", tables), column("Lake and sinks", ends)];
  return section("flow", "Pipeline", null, h("div.card.flow", svg("svg.wires", { "aria-hidden": true }), columns));
}

export function drawWires(root) {
  const canvas = root.querySelector(".wires");
  if (!canvas) return;
  const origin = canvas.getBoundingClientRect();
  const nodes = new Map([...root.querySelectorAll("[data-node]")].map((it) => [it.dataset.node, it]));
  const ends = (element) => {
    const { left, right, top, height } = element.getBoundingClientRect();
    return { left: left - origin.left, right: right - origin.left, y: top + height / 2 - origin.top };
  };
  const wires = [...nodes.values()].flatMap((target) =>
    JSON.parse(target.dataset.from).map(([id, isMoving]) => {
      const [from, to] = [ends(nodes.get(id)), ends(target)];
      const middle = (from.right + to.left) / 2;
      // A window is in the same column as its streams, so its lines curve out to the side.
      const d =
        from.right > to.left
          ? `M${from.left} ${from.y + 12}C${from.left - 28} ${from.y + 12} ${to.left - 28} ${to.y} ${to.left} ${to.y}`
          : `M${from.right} ${from.y}C${middle} ${from.y} ${middle} ${to.y} ${to.left} ${to.y}`;
      return svg(`path.${target.classList.contains("down") ? "down" : isMoving ? "moving" : ""}.${from.right > to.left ? "aside" : ""}`, { d });
    }),
  );
  patch(canvas, svg("g", wires));
}
