// The API token, which lasts as long as the tab.

const KEY = "muster-token";

/** Null where the browser forbids storage. The token then lasts until a reload. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

let token = storage()?.getItem(KEY) ?? "";

export const hasToken = () => token !== "";

/** @param {string} value Empty to forget it. */
export function setToken(value) {
  token = value;
  if (value) storage()?.setItem(KEY, value);
  else storage()?.removeItem(KEY);
}

/** @returns {Record<string, string>} */
export function authorization() {
  // A header is bytes, and `fetch` refuses a character that is not one.
  const bytes = Array.from(new TextEncoder().encode(token), (byte) => String.fromCharCode(byte));
  return token ? { authorization: `Bearer ${bytes.join("")}` } : {};
}
