// Text only ever goes into the page as text nodes.

/**
 * @template {HTMLElement} [T=HTMLElement]
 * @param {string} id
 * @param {new () => T} [type]
 */
export function find(id, type) {
  const node = document.getElementById(id);
  if (!(node instanceof (type ?? HTMLElement))) throw new Error(`the page has no ${id}`);
  return /** @type {T} */ (node);
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {string} className
 * @param {Words} children
 */
export function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/** An id, kept from reordering the text around it if it is written right to left. @param {string} id */
export const named = (id) => make("bdi", "", id);

/** Leaves a node alone if its text is the same, so that a selection survives. @param {Element} node @param {Words} children */
export function fill(node, ...children) {
  const text = children.map((child) => (typeof child === "string" ? child : child.textContent)).join("");
  if (node.textContent !== text) node.replaceChildren(...children);
}

/** @param {string[]} header @param {(string | Node)[][]} rows */
export function table(header, rows) {
  const head = make("tr", "", ...header.map((name) => make("th", "", name)));
  return make("table", "", head, ...rows.map((row) => make("tr", "", ...row.map((cell) => make("td", "", cell)))));
}

/** Keeps the choice if it is still there. @param {HTMLSelectElement} select @param {string[]} values */
export function offer(select, values) {
  const chosen = select.value;
  select.replaceChildren(...values.map((value) => new Option(value, value, false, value === chosen)));
}

/** An id may be `constructor`, which every object has. @template T @param {ById<T>} byId @param {string} id */
export const own = (byId, id) => (Object.hasOwn(byId, id) ? byId[id] : undefined);
