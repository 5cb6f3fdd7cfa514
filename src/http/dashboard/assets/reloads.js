// The warning that Muster has refused a new config.

import { html } from "./dom.js";
import { time } from "./format.js";

/**
 * One warning for each replica whose last reload was refused.
 * @param {RefusedReload[]} [refused]
 */
export const reloadWarnings = (refused = []) =>
  refused.map(({ at, error, replica }) =>
    html(
      "p",
      {},
      html("b", {}, `Reload refused${replica ? ` by ${replica}` : ""} at ${time(at)}.`),
      " The old config is still in use. Fix this, then reload Muster again:",
      html("samp", {}, error),
    ),
  );
