// Buttons, forms and dialogs.

/** The controls whose work is under way. @type {Set<EventTarget | null>} */
const working = new Set();

/** Does a control's work, ignoring a double click, and reports its failure. @param {Event} event @param {() => unknown} work */
async function attempt({ currentTarget }, work) {
  if (working.has(currentTarget)) return;
  working.add(currentTarget);
  try {
    await work();
  } catch (error) {
    notify(causeOf(error), true);
  } finally {
    working.delete(currentTarget);
  }
}

/** @param {string} label @param {() => unknown} press */
function button(label, press) {
  const element = h("button", { type: "button", "data-key": label }, label);
  element.onclick = (event) => attempt(event, press);
  return element;
}

/** A button that changes something, unless the token may only read. @param {string} verb @param {() => unknown} press */
const commandButton = (verb, press) => mayAct() && button(`${verb}…`, press);

/** Buttons of which one is down. @param {string[]} labels @param {string} current @param {(label: string) => unknown} pick */
const tabs = (labels, current, pick) =>
  h("div", { class: "tabs" }, ...labels.map((label) => fill(button(label, () => pick(label)), { "aria-pressed": `${label === current}` }, [])));

/** @param {string} label @param {boolean} checked @param {(checked: boolean) => void} change */
function checkBox(label, checked, change) {
  const box = h("input", { type: "checkbox", "aria-label": label });
  box.checked = checked;
  box.onchange = (event) => change(/** @type {HTMLInputElement} */ (event.currentTarget).checked);
  return box;
}

/** @param {string} label @param {string} name @param {Values} attributes */
const field = (label, name, attributes = {}) => h("label", {}, label, h("input", { name, ...attributes }));

/** @param {string} label @param {string} name @param {string[]} options The empty one stands for any. */
function choice(label, name, options, current = "") {
  const items = options.map((value) => h("option", value === current ? { value, selected: "" } : { value }, value || "any"));
  return h("label", {}, label, h("select", { name }, ...items));
}

/** @param {HTMLFormElement} form @param {(values: Values) => unknown} submit */
function onSubmit(form, submit) {
  form.onsubmit = (event) => {
    event.preventDefault();
    const entries = [...new FormData(/** @type {HTMLFormElement} */ (event.currentTarget))];
    attempt(event, () => submit(Object.fromEntries(entries.map(([name, value]) => [name, String(value)]))));
  };
  return form;
}

/** Fields in a row, and their button. @param {string} verb @param {Child[]} fields @param {(values: Values) => unknown} submit */
const rowForm = (verb, fields, submit) =>
  onSubmit(h("form", { class: "row", "aria-label": verb }, ...fields, h("button", { class: "primary" }, verb)), submit);

/** Asks before acting. Resolves to the values of the fields in `content`, or to null if the person backs out.
 * @param {string} verb @param {string} question @param {...Child} content @returns {Promise<Values | null>} */
function ask(verb, question, ...content) {
  const dialog = h("dialog", { "aria-label": question });
  const buttons = row(h("button", { class: "primary" }, verb), button("Back", () => dialog.close()));
  /** @type {Values | null} */
  let answer = null;
  const form = onSubmit(h("form", {}, h("h2", {}, question), ...content, buttons), (values) => {
    answer = values;
    dialog.close();
  });
  document.body.append(fill(dialog, {}, [form]));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(answer);
    };
  });
}

/** The same, resolving to a note for the audit trail. @param {string} verb @param {string} question @param {...Child} content */
async function askWhy(verb, question, ...content) {
  const answer = await ask(verb, question, ...content, field("Why, for the record", "note", { maxlength: "300" }));
  return answer && `in the console${answer.note && `: ${answer.note}`}`;
}

/** @param {string} text */
function notify(text, bad = false) {
  the("#notice").textContent = inReadingOrder(text);
  the("#notice").className = bad ? "bad" : "";
}
