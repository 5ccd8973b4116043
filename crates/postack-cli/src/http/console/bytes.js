// Payloads, answers and the bodies of issues.

/** Someone's bytes, as JSON, text or hex. @param {string} title @param {string} base64 */
function bytesCard(title, base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  if (!bytes.length) return card(title, faint("Empty."));
  /** @type {Record<string, () => string>} */
  const forms = {};
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
    forms.Text = () => text;
    JSON.parse(text);
    if (text.length <= SHOWN) forms.JSON = () => indented(text);
  } catch {
    // It is shown in the forms that it has.
  }
  forms.Hex = () => hex(bytes.subarray(0, SHOWN));
  const names = ["JSON", "Text", "Hex"].filter((name) => forms[name]);
  const current = visit.forms[title] ?? names[0];
  const text = forms[current]();
  const shown = text.length > SHOWN ? `${text.slice(0, SHOWN)}\n… of ${bytes.length} bytes in all` : text;
  const picker = tabs(names, current, (name) => {
    visit.forms[title] = name;
    return render();
  });
  return h("section", { "data-key": title }, picker, h("h2", {}, title), h("pre", { tabindex: "0" }, shown));
}

/** Characters of a payload that are shown. */
const SHOWN = 100_000;

/** Indents JSON without parsing it, so that no number is rounded. @param {string} json */
function indented(json) {
  let depth = 0;
  const line = () => "\n" + "  ".repeat(Math.max(0, Math.min(depth, 40)));
  return json.replace(/"(?:[^"\\]|\\.)*"?|\s+|\{\s*\}|\[\s*\]|[{}[\],:]/g, (token) => {
    if (token === "{" || token === "[") return (depth++, token + line());
    if (token === "}" || token === "]") return (depth--, line() + token);
    return token === "," ? token + line() : token === ":" ? ": " : token.trim();
  });
}

/** @param {Uint8Array} bytes */
function hex(bytes) {
  const pairs = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0"));
  return pairs.map((pair, at) => at % 16 ? ` ${pair}` : `\n${at.toString(16).padStart(6, "0")}  ${pair}`).join("").trim();
}
