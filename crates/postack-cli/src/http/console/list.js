// Finding messages, and choosing among them.

/** @typedef {{side: string, header: {producer: string, consumer: string}, id: string, type: string | null, key: string | null, status: {ack: string, processing: string}, reason: string | null, delivery: string, replays: number, attempts: number, inception_datum: string, settled_at: string | null, next_retry_at: string | null, last_error: string | null, deferred_at: string | null, recall_asked_at: string | null, waiting: Waiting | null, cursor: string}} Summary */
/** @typedef {{side: string, peer: string, id: string}} Identity */

const PAGE = 50;

/** @param {Summary} message @returns {Identity} */
const identity = ({ side, header, id }) => ({ side, peer: side === "outbox" ? header.consumer : header.producer, id });

/** @param {Summary} message */
const keyOf = (message) => url("", identity(message));

/** Opens the one message with this id, or else the one whose id starts so, or else lists them. @param {string} text */
async function findById(text) {
  for (const filter of [{ id: text }, { id_prefix: text }]) {
    // The list says what is wrong with a text that cannot be looked for.
    const found = await api("messages", { ...filter, limit: 2 }).catch(() => []);
    if (found.length === 1) return go("message", identity(found[0]));
    if (found.length) return go("messages", filter);
  }
  go("messages", { id_prefix: text });
}

/** @param {Values} filter */
function filterForm(filter) {
  /** @param {string} label @param {string} name */
  const text = (label, name, placeholder = "") => field(label, name, { placeholder, value: filter[name] ?? "" });
  const fields = [
    choice("Side", "side", ["", "outbox", "inbox"], filter.side),
    choice("Status", "status", ["", "pending", "ok", "rejected", "dead-letter", "deferred", "failed", "claimed", "sent"], filter.status),
    text("Peer", "peer"),
    filter.id ? text("Id", "id") : text("Id starts with", "id_prefix"),
    text("Type", "type"),
    text("Key", "key"),
    text("Older than", "older_than", "5m"),
    text("Since", "since", "1h"),
    filter.failure && text("Cause of failure", "failure"),
  ];
  return rowForm("Filter", fields, (values) => {
    // A field shows its value escaped, so one that was left alone stands for the value itself.
    const meant = Object.entries(values).map(([name, value]) => [name, value === inReadingOrder(filter[name] ?? "") ? filter[name] : value]);
    go("messages", Object.fromEntries(meant));
  });
}

/** The messages that are chosen or have the focus, and that a refresh would take from the page. @param {Summary[]} page */
async function displaced(page) {
  const wanted = new Set(visit.chosen);
  const focused = shownHash === location.hash && document.activeElement?.closest("tr")?.dataset.key;
  if (focused) wanted.add(focused);
  for (const message of page) wanted.delete(keyOf(message));
  /** @type {Summary[][]} */
  const found = await Promise.all([...wanted].map((key) => api("messages", Object.fromEntries(new URLSearchParams(key)))));
  return found.flat();
}

/** @param {Summary[]} messages @param {boolean} chosen */
function choose(messages, chosen) {
  for (const message of messages) visit.chosen[chosen ? "add" : "delete"](keyOf(message));
  // The buttons follow at once. Until a refresh came, they would act on other rows than those that are ticked.
  visit.redraw();
}

/** @param {Summary} message @param {boolean} isDisplaced */
function messageRow(message, isDisplaced) {
  const { id, header, status, delivery, waiting, reason, last_error } = message;
  const cause = reason ?? last_error;
  return [
    mayAct() && checkBox(`Choose ${id}`, visit.chosen.has(keyOf(message)), (chosen) => choose([message], chosen)),
    h("div", {}, link("message", identity(message), id), faint(time(message.settled_at ?? message.inception_datum)), isDisplaced && faint("No longer on this page")),
    h("div", {}, `${header.producer} → ${header.consumer}`, message.type && faint(message.type)),
    badge(status.processing),
    badge(delivery),
    waiting ? explanation(waiting, identity(message).peer, false) : cause && prose(cause, false),
  ];
}

/** The actions for the rows that are chosen, or without any for all that match. @param {Summary[]} rows @param {Values} filter */
function listActions(rows, filter) {
  const chosen = rows.filter((message) => visit.chosen.has(keyOf(message)));
  const all = h("label", { class: "tick" }, checkBox("Choose all rows", chosen.length === rows.length, (chosen) => choose(rows, chosen)), "All rows");
  /** @param {Action} action */
  function isOffered(action) {
    // A retry is a redrive with the status "failed": neither may stand in for the other, or reach past the filter.
    if (action === ACTIONS.retry && filter.status && filter.status !== "failed") return false;
    if (action === ACTIONS.redrive && filter.status === "failed") return false;
    return rows.length >= PAGE || rows.some(action.suits);
  }
  const buttons = chosen.length ? actionButtons(chosen) : Object.values(ACTIONS).filter(isOffered).map((action) => actionButton(action, [filter]));
  const whom = chosen.length ? `the ${chosen.length} chosen` : "all that match";
  return row(h("span", {}, all), h("span", { id: "whom" }, buttons.some(Boolean) ? `For ${whom}:` : `No action here applies to ${whom}.`), ...buttons);
}

views.messages = async ({ after, ...filter }) => {
  const top = () => [h("h1", {}, "Messages"), filterForm(filter)];
  const [hash, thisVisit] = [location.hash, visit];
  /** @type {Summary[]} */
  let page;
  try {
    page = await api("messages", { ...filter, after, limit: PAGE });
  } catch (error) {
    if (!(error instanceof BadRequest)) throw error;
    return [...top(), h("p", { class: "bad" }, error.message)];
  }
  const rows = [...page, ...await displaced(page)];
  const empty = filter.id || filter.id_prefix ? "No message has such an id. It was never recorded here, or has been pruned." : "No message matches.";
  const content = () => [
    ...top(),
    mayAct() && rows.length > 0 && listActions(rows, filter),
    h("section", {}, table(["", "Id, time (UTC)", "Route, type", "Verdict", "Delivery", "Why"], rows.map((it, at) => messageRow(it, at >= page.length)), empty, rows.map(keyOf))),
    page.length === PAGE && h("p", {}, link("messages", { ...filter, after: page[PAGE - 1].cursor }, "Older →")),
  ];
  thisVisit.redraw = () => hash === shownHash && show(content(), true);
  return content();
};
