// Calls to Muster's API. Paths are relative, so that a proxy may serve it under a prefix.

import { authorization } from "./token.js";

const TIMEOUT_MS = 30_000;

/** A call that failed. Its message is a sentence for the operator. */
export class Problem extends Error {
  /**
   * @param {string} message
   * @param {number} [status] 0 if no answer came.
   * @param {string} [field] The field at fault.
   */
  constructor(message, status = 0, field = "") {
    super(message);
    this.status = status;
    this.field = field;
  }
}

/** @param {string} name */
export const poolPath = (name) => `v1/pools/${encodeURIComponent(name)}`;

/**
 * @template T
 * @param {string} path
 * @param {{ method?: string, body?: object, signal?: AbortSignal }} options
 * @returns {Promise<T>}
 */
export async function call(path, { method, body, signal }) {
  const timeout = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(path, {
    method,
    body: JSON.stringify(body),
    headers: authorization(),
    cache: "no-store",
    signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
  }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  if (!response) throw new Problem("Muster is unreachable.");
  if (response.ok && answer) return answer;
  if (answer?.detail) throw new Problem(`${answer.detail}.`, response.status, answer.field);
  throw new Problem(`Muster is unreachable: an unreadable answer came (HTTP ${response.status}).`);
}
