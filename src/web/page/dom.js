// DOM helpers. They add text only as text nodes, so a user's text can never become markup.

/**
 * @template {HTMLElement} [T=HTMLElement]
 * @param {string} id
 * @param {new () => T} [type]
 */
export function getElement(id, type) {
  const node = document.getElementById(id);
  if (!(node instanceof (type ?? HTMLElement))) throw new Error(`the page has no ${id}`);
  return /** @type {T} */ (node);
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {string} className
 * @param {InlineContent} children
 */
export function createElement(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/**
 * Wraps a user's text, such as an id, so that right-to-left script in it cannot reorder the text around it.
 * @param {string} id
 */
export const isolatedText = (id) => createElement("bdi", "", id);

/**
 * Replaces a node's children, unless its text would stay the same, so that selected text stays selected.
 * @param {Element} node @param {InlineContent} children
 */
export function setContent(node, ...children) {
  const text = children.map((child) => (typeof child === "string" ? child : child.textContent)).join("");
  if (node.textContent !== text) node.replaceChildren(...children);
}

/** @param {string[]} header @param {(string | Node)[][]} rows */
export function createTable(header, rows) {
  const head = createElement("tr", "", ...header.map((name) => createElement("th", "", name)));
  return createElement(
    "table",
    "",
    head,
    ...rows.map((row) => createElement("tr", "", ...row.map((cell) => createElement("td", "", cell)))),
  );
}

/**
 * Replaces a drop-down's options, and keeps the selected one if it is still among them.
 * @param {HTMLSelectElement} select @param {string[]} values
 */
export function setOptions(select, values) {
  const chosen = select.value;
  select.replaceChildren(...values.map((value) => new Option(value, value, false, value === chosen)));
}

/**
 * Looks an element id up among own properties only, as an id may be `constructor`, which every object inherits.
 * @template T @param {ById<T>} byId @param {string} id
 */
export const lookUp = (byId, id) => (Object.hasOwn(byId, id) ? byId[id] : undefined);
