// Makes elements. A string only ever becomes a text node or an attribute, so events cannot add markup.

function fill(element, classes, attributes, children) {
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

const maker = (create) => (selector, ...children) => {
  const [tag, ...classes] = selector.split(".").filter(Boolean);
  const attributes = children[0] && Object.getPrototypeOf(children[0]) === Object.prototype ? children.shift() : {};
  return fill(create(tag), classes, attributes, children);
};

/** `h("a.name", { href }, "text", …)` */
export const h = maker((tag) => document.createElement(tag));
export const svg = maker((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

/** Gives `parent` the children of `model`, and touches only what differs, so focus and scrolling stay. */
export function patch(parent, model) {
  const fresh = [...model.childNodes];
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
  fresh.forEach((next, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else {
      for (const { name } of [...old.attributes]) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, next);
    }
  });
}

export const section = (id, title, hint, ...content) =>
  h("section", { id }, h("div.heading", h("h2", title), hint && h("span.muted", hint)), content);

export const empty = (text) => h("p.card.empty", text);

/** A column is `[title, cell of a row, class]`. */
export function table(columns, rows) {
  const head = h("tr", columns.map(([title, , kind = ""]) => h(`th.${kind}`, { scope: "col" }, title)));
  const line = (row) => h("tr", columns.map(([, cell, kind = ""]) => h(`td.${kind}`, cell(row))));
  return h("div.card.scroll", { tabindex: 0 }, h("table", h("thead", head), h("tbody", rows.map(line))));
}

export const tile = (label, value, note, kind = "") =>
  h(`div.card.tile.${kind}`, h("span.muted", label), h("strong", value), h("span.muted", note));
