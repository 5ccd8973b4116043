// Building elements. The console's scripts are joined into one, in which this comes first.
"use strict";

/** @typedef {Node | string | number | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @typedef {Record<string, string>} Values */

/** Spells out the characters that reorder the text after them, and could disguise it. @param {string} text */
const inReadingOrder = (text) =>
  text.replace(/[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/g, (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, "0")}`);

/**
 * Fills an element. All text reaches the page through here: strings become text nodes, and nothing parses markup.
 * @template {Element} E
 * @param {E} element @param {Values} attributes @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, inReadingOrder(value));
  element.append(...children.filter((child) => child || child === 0).map((child) => child instanceof Node ? child : inReadingOrder(String(child))));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Values} attributes @param {...Child} children
 */
const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @param {string} selector */
const the = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @param {string} path @param {Query} query */
function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value).map(([name, value]) => [name, String(value)]);
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

/** @param {string} path @param {Query} query @param {...Child} children */
const link = (path, query, ...children) => h("a", { href: url(`#/${path}`, query) }, ...children);

/** @param {string} word */
const badge = (word) => h("span", { class: `badge ${word}` }, word.replace("_", " "));

/** @param {string | null} at @param {number} digits */
const time = (at, digits = 19) => at && h("time", { datetime: at, title: at }, at.slice(0, digits).replace("T", " "));

/** @param {number} count @param {string} noun */
const quantity = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** @param {string} title @param {...Child} children */
const card = (title, ...children) => h("section", { "data-key": title }, h("h2", {}, title), ...children);

/** @param {...Child} children */
const faint = (...children) => h("p", { class: "faint" }, ...children);

/** @param {...Child} children */
const row = (...children) => h("div", { class: "row" }, ...children);

/**
 * On a narrow screen each cell stands on its own line, after its column's name.
 * @param {string[]} head @param {Child[][]} rows @param {string} empty
 * @param {string[]} keys What each row is about, so that a refresh knows it again.
 */
function table(head, rows, empty, keys = []) {
  if (!rows.length) return faint(empty);
  /** @param {Child} content @param {number} column */
  const cell = (content, column) => h("td", { "data-label": head[column] }, (content || content === 0) && h("div", {}, content));
  const body = h("tbody", {}, ...rows.map((cells, at) => h("tr", { "data-key": keys[at] ?? "" }, ...cells.map(cell))));
  return h("table", {}, h("thead", {}, h("tr", {}, ...head.map((name) => h("th", { scope: "col" }, name)))), body);
}

/** Names and values, without those that are empty. @param {[string, Child][]} pairs */
const facts = (pairs) => h("dl", {}, ...pairs.flatMap(([name, value]) => value ? [h("dt", {}, name), h("dd", {}, value)] : []));
