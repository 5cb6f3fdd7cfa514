// Chooses the view from the URL, asks for a token when one is needed, and says how fresh the data is.

import { Problem } from "./api.js";
import { byId, fill } from "./dom.js";
import { time } from "./format.js";
import { overview } from "./overview.js";
import { Poller } from "./poller.js";
import { poolView } from "./pool.js";
import { hasToken, setToken } from "./token.js";

const freshness = byId("freshness", HTMLElement);
const trouble = byId("trouble", HTMLElement);
const signIn = byId("sign-in", HTMLFormElement);
const token = byId("token", HTMLInputElement);
const tokenError = byId("token-error", HTMLElement);
const forget = byId("forget", HTMLButtonElement);

let view = overview;
/** When the view last got its data, or 0 if it has none yet. */
let updated = 0;

const poller = new Poller({
  fresh() {
    updated = Date.now();
    tell("live", `Updated ${time(updated)}`);
    forget.hidden = !hasToken();
    if (view.element.hidden) {
      view.element.hidden = false;
      view.element.querySelector("h1")?.focus();
    }
  },
  late: () => warn("Muster is slow to answer."),
  failed(error) {
    if (!(error instanceof Problem)) {
      warn("The dashboard cannot show Muster's answer; try a reload.");
      reportError(error);
    } else if (error.status === 401 || error.field === "Authorization") {
      askForToken(error);
    } else {
      warn(error.status === 0 ? `${error.message} Trying again.` : error.message);
    }
  },
});

/**
 * @param {"waiting" | "live" | "stale"} state
 * @param {string} label
 */
function tell(state, label, alert = "") {
  document.body.dataset.state = state;
  fill(freshness, label);
  fill(trouble, alert);
}

/** @param {string} message */
function warn(message) {
  if (updated) tell("stale", "Stale", `${message} What you see is from ${time(updated)}.`);
  else tell("stale", "No data", message);
}

/** @param {Problem} problem */
function askForToken({ status }) {
  const why =
    status === 401
      ? "Muster does not know that token."
      : "That is the events token, which cannot read pools.";
  poller.follow(null);
  fill(tokenError, hasToken() && why);
  setToken("");
  tell("waiting", "");
  view.element.hidden = true;
  forget.hidden = true;
  signIn.hidden = false;
  token.focus();
}

function route() {
  const name = /^#\/pools\/(.+)/.exec(location.hash)?.[1];
  view.element.hidden = true;
  signIn.hidden = true;
  view = name ? poolView(name, () => poller.refresh()) : overview;
  forget.hidden = true;
  updated = 0;
  document.title = `${view.title} · Muster`;
  tell("waiting", "Loading");
  poller.follow(view);
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(token.value.trim());
  signIn.reset();
  route();
});
forget.addEventListener("click", () => {
  setToken("");
  location.reload();
});
addEventListener("hashchange", route);
route();
