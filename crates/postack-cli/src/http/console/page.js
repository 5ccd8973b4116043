// Showing the view that the URL names, and keeping it fresh.

/** The views by path. Each has its own URL: `#/PATH?QUERY`. @type {Record<string, (query: Values) => Promise<Child[]>>} */
const views = {};

/** What a person has picked in a view. It outlasts a refresh, and ends when they leave. */
const newVisit = () => ({
  /** The rows whose box is ticked, by `keyOf`. @type {Set<string>} */
  chosen: new Set(),
  /** Shows the list again without loading it. @type {() => void} */
  redraw: () => {},
  /** The form in which bytes are shown, by their card's title. @type {Values} */
  forms: {},
  /** @type {Comparison | null} */
  comparison: null,
});
let visit = newVisit();

const REFRESH_MS = 2000;

/** Counts the loads, so that a slow one cannot overwrite a later one. */
let loads = 0;
/** The URL's hash whose view is on the page, or null while something else stands in for it. @type {string | null} */
let shownHash = null;

async function loadView() {
  const [path, query] = location.hash.replace(/^#\/?/, "").split(/\?(.*)/s);
  if (!Object.hasOwn(views, path)) throw new Error("There is no such view.");
  access ??= await api("access");
  // The overview names the participant. A link that leads past it must too.
  const name = the("#participant");
  if (path && !name.textContent) api("status").then((status) => name.textContent = status.participant, () => {});
  return views[path](Object.fromEntries(new URLSearchParams(query)));
}

/** Shows the view, or refreshes it if it is there, and sets up the next refresh. */
async function render() {
  const [turn, began, hash] = [++loads, performance.now(), location.hash];
  const outcome = await loadView().catch((error) => error instanceof Error ? error : new Error(String(error)));
  if (turn !== loads) return;
  const isRefresh = hash === shownHash;
  the("#stale").textContent = "";
  if (outcome instanceof Unauthorized) {
    access = shownHash = null;
    return show(signIn(outcome), false);
  } else if (!(outcome instanceof Error)) {
    shownHash = hash;
    show(outcome, isRefresh);
  } else if (isRefresh) {
    the("#stale").textContent = inReadingOrder(`This is out of date, because it cannot be refreshed: ${outcome.message}`);
  } else {
    shownHash = null;
    show([h("h1", {}, "This cannot be shown"), h("p", { class: "bad" }, outcome.message)], true);
  }
  const again = () => {
    if (turn !== loads) return;
    if (document.hidden || !the("#live").matches(":checked")) setTimeout(again, REFRESH_MS / 4);
    else render();
  };
  // A view that is slow to load is refreshed less often, to spare the database.
  setTimeout(again, Math.min(30_000, Math.max(REFRESH_MS, 5 * (performance.now() - began))));
}

/** @param {Child[]} content @param {boolean} inPlace */
function show(content, inPlace) {
  const [main, fresh, focused] = [the("main"), h("div", {}, ...content), document.activeElement];
  if (inPlace) {
    patch(the("main > div"), fresh);
    // An element that changes its place loses the focus.
    if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
  } else {
    main.replaceChildren(fresh);
    if (!focused?.matches("#search input")) (the("main [type=password]") ?? main).focus({ preventScroll: true });
  }
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.getAttribute("href") === (location.hash || "#/") ? "page" : null;
  }
  the("#read-only").hidden = !access?.read_only;
  the("#sign-out").hidden = !(access && sessionStorage.getItem("token"));
  document.title = `${main.querySelector("h1")?.firstChild?.textContent} · postack`;
}

/** Shows the view after a change, and says what came of it. @param {string} outcome */
async function report(outcome, bad = false) {
  await render();
  notify(outcome, bad);
}

/** @param {string} path @param {Query} query */
function go(path, query) {
  const hash = url(`#/${path}`, query);
  if (hash === location.hash) render();
  else location.hash = hash;
}

function start() {
  const search = /** @type {HTMLInputElement} */ (the("#search input"));
  onSubmit(/** @type {HTMLFormElement} */ (the("#search")), ({ id }) => {
    the("main").focus({ preventScroll: true });
    return findById(id);
  });
  the("#sign-out").onclick = signOut;
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || the("input:not([type=checkbox]):focus, dialog")) return;
    event.preventDefault();
    search.select();
    search.focus();
  });
  addEventListener("hashchange", () => {
    document.querySelector("dialog")?.close();
    visit = newVisit();
    shownHash = null;
    notify("");
    scrollTo(0, 0);
    render();
  });
  render();
}
