// Calling the API, and what the token allows.

class Unauthorized extends Error {}
class BadRequest extends Error {}

/** @param {unknown} error */
const causeOf = (error) => error instanceof Error ? error.message : String(error);

/** A read that never ended would stop the refreshes unnoticed. */
const READ_LIMIT_MS = 60_000;

/** The paths are relative, so that the console works under a proxy's prefix.
 * @param {string} path @param {Query} query @param {RequestInit} request */
async function api(path, query = {}, request = { signal: AbortSignal.timeout(READ_LIMIT_MS) }) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(url(`v1/${path}`, query), { ...request, headers: token ? { authorization: `Bearer ${token}` } : {} });
  if (response.status === 401) throw new Unauthorized(token ? "That is not the token." : "The token is needed.");
  if (response.ok) return response.json();
  // A proxy's refusal is no problem document.
  const problem = await response.json().catch(() => ({}));
  if (response.status === 400) throw new BadRequest(problem.detail);
  throw new Error(problem.detail ?? `The server answered with status ${response.status}.`);
}

/** @param {string} path @param {Query} query @param {string} [body] */
const post = (path, query, body) => api(path, query, { method: "POST", body });

/** @type {{read_only: boolean} | null} */
let access = null;

const mayAct = () => access?.read_only === false;

/** @param {Unauthorized} refusal */
function signIn(refusal) {
  const form = rowForm("Sign in", [field("Token", "token", { type: "password", required: "", pattern: "[!-~]+" })], ({ token }) => {
    sessionStorage.setItem("token", token);
    return render();
  });
  return [h("h1", {}, "This instance asks for its token"), form, sessionStorage.getItem("token") && h("p", { class: "bad" }, refusal.message)];
}

function signOut() {
  sessionStorage.removeItem("token");
  access = null;
  return render();
}
