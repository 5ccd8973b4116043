// What every view needs. The console's scripts are joined into one, in which this comes first.
"use strict";

/** @typedef {Node | string | number | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @typedef {(query: Record<string, string>) => Promise<Child[]>} View */

/** The views by path. Each has its own URL: `#/PATH?QUERY`. @type {Record<string, View>} */
const views = {};

/**
 * Fills an element. Strings become text nodes, and nothing here ever parses markup.
 * @template {Element} E
 * @param {E} element @param {Record<string, string>} attributes @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child || child === 0).map((child) => child instanceof Node ? child : String(child)));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Record<string, string>} attributes @param {...Child} children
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

/** @param {string} title @param {...Child} children */
const card = (title, ...children) => h("section", {}, h("h2", {}, title), ...children);

/** @param {string[]} head @param {Child[][]} rows @param {string} empty */
function table(head, rows, empty) {
  if (!rows.length) return h("p", { class: "faint" }, empty);
  const body = h("tbody", {}, ...rows.map((row) => h("tr", {}, ...row.map((cell) => h("td", {}, cell)))));
  return h("table", {}, h("thead", {}, h("tr", {}, ...head.map((name) => h("th", { scope: "col" }, name)))), body);
}

/** Names and values, without those that are empty. @param {[string, Child][]} pairs */
const facts = (pairs) => h("dl", {}, ...pairs.flatMap(([name, value]) => value ? [h("dt", {}, name), h("dd", {}, value)] : []));

/** @param {string} label @param {() => unknown} press */
function button(label, press) {
  const element = h("button", { type: "button" }, label);
  element.onclick = () => Promise.resolve(press()).catch((error) => notify(error.message, true));
  return element;
}

/** @param {HTMLFormElement} form @param {(values: Record<string, string>) => void} submit */
function onSubmit(form, submit) {
  form.onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)])));
  };
  return form;
}

/** @param {string} text */
function notify(text, bad = false) {
  the("#notice").textContent = text;
  the("#notice").className = bad ? "bad" : "";
}

class Unauthorized extends Error {}

/** Calls the API. The paths are relative, so that the console works under a proxy's prefix.
 * @param {string} path @param {Query} query */
async function api(path, query = {}, method = "GET") {
  const token = sessionStorage.getItem("token");
  const response = await fetch(url(`v1/${path}`, query), { method, headers: token ? { authorization: `Bearer ${token}` } : {} });
  if (response.status === 401) throw new Unauthorized(token ? "That is not the token." : "");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

/** Asks before acting. Resolves to the note for the audit trail, or to null if the person backs out.
 * @param {string} verb @param {string} question @param {string} effect @returns {Promise<string | null>} */
function confirmed(verb, question, effect) {
  const note = h("input", { name: "note", maxlength: "300" });
  const dialog = h("dialog", { "aria-label": question });
  const buttons = h("div", { class: "row" }, h("button", { class: "primary" }, verb), button("Back", () => dialog.close()));
  const form = h("form", {}, h("h2", {}, question), h("p", {}, effect), h("label", {}, "Why, for the record", note), buttons);
  document.body.append(fill(dialog, {}, [onSubmit(form, () => dialog.close("yes"))]));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue ? `in the console${note.value && `: ${note.value}`}` : null);
    };
  });
}

/** @param {Unauthorized} refusal */
function signIn(refusal) {
  const input = h("input", { name: "token", type: "password", required: "", pattern: "[!-~]+" });
  const form = h("form", { class: "row" }, h("label", {}, "Token", input), h("button", { class: "primary" }, "Sign in"));
  onSubmit(form, ({ token }) => {
    sessionStorage.setItem("token", token);
    render(true);
  });
  return [h("h1", {}, "This instance asks for its token"), form, h("p", { class: "bad" }, refusal.message)];
}

let rendering = 0;

/** Shows the view that the URL names. A refresh that is not `moved` leaves the focus where it is. */
async function render(moved = false) {
  const turn = ++rendering;
  const [path, query] = location.hash.replace(/^#\/?/, "").split(/\?(.*)/s);
  /** @type {Child[]} */
  let content;
  try {
    if (!Object.hasOwn(views, path)) throw new Error("There is no such view.");
    content = await views[path](Object.fromEntries(new URLSearchParams(query)));
    // The overview names the participant. A link that leads past it must too.
    const name = the("#participant");
    if (!name.textContent) api("status").then((status) => name.textContent = status.participant, () => {});
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    content = error instanceof Unauthorized ? signIn(error) : [h("h1", {}, "This cannot be shown"), h("p", { class: "bad" }, cause)];
  }
  if (turn !== rendering) return;
  const main = the("main");
  const stops = () => /** @type {HTMLElement[]} */ ([...main.querySelectorAll("a, button, input, select")]);
  const focused = stops().findIndex((stop) => stop === document.activeElement);
  main.replaceChildren(fill(h("div"), {}, content));
  if (moved) (/** @type {HTMLElement | null} */ (main.querySelector("[type=password]")) ?? main).focus({ preventScroll: true });
  else stops()[focused]?.focus();
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.getAttribute("href") === (location.hash || "#/") ? "page" : null;
  }
  document.title = `${main.querySelector("h1")?.firstChild?.textContent} · postack`;
  // Only the overview moves by itself: a list or a message must hold still while it is read.
  const again = () => turn === rendering && (document.hidden ? setTimeout(again, 1000) : render());
  if (!path && !main.querySelector("[type=password]")) setTimeout(again, Math.max(2000, 5 * overviewTook));
}

function start() {
  onSubmit(/** @type {HTMLFormElement} */ (the("#search")), ({ id }) => location.hash = url("#/messages", { id }));
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target instanceof HTMLInputElement || document.querySelector("dialog")) return;
    event.preventDefault();
    /** @type {HTMLInputElement} */ (the("#search input")).select();
    the("#search input").focus();
  });
  addEventListener("hashchange", () => {
    notify("");
    scrollTo(0, 0);
    render(true);
  });
  render(true);
}
