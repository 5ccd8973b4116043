// Why a message waits, and errors. The words are the server's: only it knows enough to say.

/** @typedef {{code: string, is_fault: boolean, sentence: string, remedy: string, behind: string | null}} Waiting */

/** Characters that a list shows of each end of a long text. */
const END_LENGTH = 130;

/** Both ends of a long text: an error names its cause first, or as in Python last. @param {string} text */
function shortened(text) {
  const characters = [...text];
  if (characters.length <= 2 * END_LENGTH + 3) return text;
  return `${characters.slice(0, END_LENGTH).join("")} … ${characters.slice(-END_LENGTH).join("")}`;
}

/** The server spells out an error's line breaks and tabs. Each `\n` stays in sight, since it may also be part of `C:\new`.
 * @param {string} text */
const inLines = (text) => text.split(/(\\[nt])/).map((part, at) => at % 2 ? h("span", { class: part === "\\n" ? "line-end" : "indent" }, part) : part);

/** A text that may be long, and may hold a stack trace. @param {string} text @param {boolean} whole */
function prose(text, whole) {
  const isTrace = whole && text.includes("\\n");
  return isTrace ? h("p", { class: "prose trace" }, ...inLines(text)) : h("p", { class: "prose" }, whole ? text : shortened(text));
}

/** @param {Waiting} waiting @param {string | null} peer @param {boolean} whole */
function explanation({ code, is_fault, sentence, remedy, behind }, peer, whole) {
  return h(
    "div",
    { class: "why" },
    h("code", { class: is_fault ? "bad" : "faint" }, code),
    behind && h("span", {}, " → ", link("message", { side: "outbox", peer, id: behind }, behind)),
    prose(sentence, whole),
    h("p", { class: "prose remedy" }, ...remedy.split("`").map((part, at) => at % 2 ? h("code", {}, part) : part)),
  );
}
