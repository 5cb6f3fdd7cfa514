// browser.js URL TOKEN OPEN_URL OPEN_PID OPEN_CONFIG: works the dashboard in Chromium. The second
// Muster has no token. Each step goes on from the one before.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { readFileSync, writeFileSync } = require("node:fs");
const { chromium } = require("playwright-core");

const [url, token, openUrl, openPid, openConfig] = process.argv.slice(2);
const PATIENCE_MS = 90_000;
const MARKUP = `<img src=x onerror="document.title='run'">`;
const LONG_ADDRESS = `"><script>document.title='run'</script>${"w".repeat(200)}`;

let page;
const requests = [];
const complaints = [];

async function api(method, path, body) {
  const headers = { authorization: `Bearer ${token}` };
  const response = await fetch(`${url}/v1/${path}`, {
    method,
    headers,
    body: JSON.stringify(body),
  });
  assert(response.ok, `${method} ${path}: ${response.status}`);
  return response.json();
}

const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const focusOn = (selector) => page.locator(`${selector}:focus`).waitFor();
const names = () => page.locator("#pool-rows a").allTextContents();
const overrideOf = async (pool) => (await api("GET", `pools/${pool}`)).override;

async function enter(text) {
  await page.keyboard.type(text);
  await page.keyboard.press("Enter");
}

async function tabTo(selector, key = "Tab") {
  for (let presses = 0; presses < 20; presses++) {
    await page.keyboard.press(key);
    if (await page.locator(`${selector}:focus`).count()) return;
  }
  assert.fail(`${key} never reached ${selector}`);
}

/** Waits until the page has drawn an answer that is newer than this call. */
async function refreshed() {
  const before = await page.locator("#freshness").textContent();
  await page.locator("#freshness", { hasText: "Updated", hasNotText: before }).waitFor();
}

/** Chromium logs each refused call. This takes away those that a step has caused on purpose. */
function excuse(pattern) {
  const others = complaints.splice(0).filter((text) => !pattern.test(text));
  complaints.push(...others);
}

const steps = {
  async "it asks for a token, and keeps it for the tab"() {
    await page.goto(url);
    await focusOn("#token");
    await enter("wrong ✓");
    await shows("#token-error", "does not know that token");
    await enter("only-events");
    await shows("#token-error", "events token");
    await enter(token);
    await shows("#totals", "1,202");
    await page.reload();
    await shows("#totals", "1,202");
    const kept = await page.evaluate(() => [Object.values(sessionStorage), localStorage.length]);
    assert.deepEqual(kept, [[token], 0]);
    excuse(/status of 40[13]/);
  },

  async "the overview puts trouble first, and pages, filters and searches"() {
    await api("PUT", "pools/webhooks/fake", { fault: "fail" });
    await api("POST", "events", { queue: "webhooks" });
    await shows("#pool-rows tr:first-child", /webhooks.*Degraded/);
    assert.equal((await names()).length, 50);
    await page.getByRole("button", { name: "Next" }).click();
    await shows("#pool-pager", "51–100 of 1,202");
    assert.equal((await names())[0], "tenant-49");
    await page.selectOption("#filter", "degraded");
    assert.deepEqual(await names(), ["webhooks"]);
    await page.selectOption("#filter", "all");
    await page.keyboard.press("/");
    await page.keyboard.type("REND");
    await refreshed();
    await page.keyboard.type("ers");
    assert.equal(await page.inputValue("#search"), "RENDers");
    assert.deepEqual(await names(), ["renders"]);
  },

  async "a pool's page opens by keyboard, and explains the count"() {
    await tabTo("#pool-rows a");
    await refreshed();
    await page.keyboard.press("Enter");
    await focusOn("#name");
    assert.equal(page.url(), `${url}/#/pools/renders`);
    await api("POST", "events", { queue: "renders", count: 100_000 });
    await shows("#reason", "max is 8");
    await shows("#layers", /Backlog.*Limited bythe pool's max/);
    await shows("#decision-rows", "Resize to 8");
    await shows("#charts .key.workers", "running 8");
    await shows("#figures", /Estimated spend\$[1-9]/);
    await shows(
      "#figures",
      /Waiting~[\d,]+estimated.*Longest wait~[\d.]+[sm]estimated, target\s4s/,
    );
    await shows("#layers", /Task time.*only the config's guess/);
    await shows("#charts .mark.out");
    await tabTo("#charts");
    await page.keyboard.press("PageUp");
    await shows("#marked", "Resize to 8");
  },

  async "it pauses, pins and resumes by keyboard, and says what is wrong"() {
    await tabTo("#pause", "Shift+Tab");
    await page.keyboard.press("Enter");
    await shows("#badges", "Paused");
    assert.deepEqual(await overrideOf("renders"), { pause: true, count: null, until: null });

    await tabTo("#count", "Shift+Tab");
    await enter("30");
    await shows("#override-error", "The count is above the pool's max of 8");
    await refreshed();
    await page.keyboard.press("Backspace");
    await tabTo("#for");
    await enter("soon");
    await shows("#override-error", "The duration");
    await page.keyboard.press("ControlOrMeta+A");
    await enter("1h");
    await shows("#reason", "Pinned at 3 workers for");
    const { count, until } = await overrideOf("renders");
    assert(count === 3 && Date.parse(until) > Date.now());
    assert.equal(await page.textContent("#override-error"), "");

    await tabTo("#resume");
    await page.keyboard.press("Space");
    await shows("#badges", "At ceiling");
    assert.equal(await overrideOf("renders"), null);
    await focusOn("#resume");
    excuse(/status of 400/);
  },

  async "what a worker says of itself stays text, and fits a phone"() {
    const beat = { address: LONG_ADDRESS, metrics: { "<b>cpu</b>": 65 } };
    await api("PUT", `pools/renders/workers/${encodeURIComponent(MARKUP)}`, beat);
    for (const text of [MARKUP, LONG_ADDRESS, "<b>cpu</b> 65"]) await shows("#worker-rows", text);
    assert.equal(await page.locator("#worker-rows :is(img, script, b)").count(), 0);
    assert.equal(await page.title(), "renders · Muster");

    const width = () => page.evaluate(() => document.documentElement.scrollWidth);
    await page.setViewportSize({ width: 320, height: 640 });
    assert.equal(await width(), 320);
    await page.goBack();
    await page.fill("#search", "");
    await shows("#pool-rows", "webhooks");
    assert.equal(await width(), 320);
  },

  async "it follows the system's light or dark"() {
    const reds = async (colorScheme) => {
      await page.emulateMedia({ colorScheme });
      return page.evaluate(() => {
        const { backgroundColor, color } = getComputedStyle(document.body);
        return [backgroundColor, color].map((rgb) => Number(/\d+/.exec(rgb)) > 128);
      });
    };
    assert.deepEqual(await reds("light"), [true, false]);
    assert.deepEqual(await reds("dark"), [false, true]);
  },

  async "it names a pool that does not exist, and marks a call that failed"() {
    await page.goto(`${url}/#/pools/webhook`);
    await shows("#trouble", /does not exist.*webhooks/);
    await page.goto(`${url}/#/pools/webhooks`);
    await shows("#decision-rows", "Failed");
    await shows("#charts .mark.failed");
    excuse(/status of 404/);
  },

  async "it says what is wrong with a pool whose reason is something else"() {
    await page.click("#pause");
    await shows("#reason", "Paused");
    await shows("#pool-trouble", "told to fail");
    await page.click("#resume");
    await page.locator("#badges", { hasNotText: "Paused" }).waitFor();
  },

  async "a sample's levels hold until the next, and its arrivals spread over its own span"() {
    const sample = { in_flight: 0, desired: 0, workers: 0 };
    const samples = [
      { ...sample, at: 0, seconds: 100, arrivals: 300, waiting: 7 },
      { ...sample, at: 1001, seconds: 1, arrivals: 50, waiting: 90 },
      { ...sample, at: 1002, seconds: 1, arrivals: 0, waiting: 2 },
    ];
    const spans = await page.evaluate(
      async (history) => (await import("./assets/spans.js")).spansOf(history, [], 3600),
      { now: 3600, samples },
    );
    const drawn = [90, 100, 1000, 3600].map((at) => spans.find((span) => span.at === at).levels);
    assert.deepEqual(
      drawn.map(({ waiting }) => waiting),
      [7, 7, 90, 2],
    );
    assert.deepEqual(
      drawn.map(({ rate }) => rate),
      [3, 0, 5, 0],
    );
  },

  async "it says when Muster is unreachable or slow, and recovers"() {
    await page.context().setOffline(true);
    await shows("#trouble", /unreachable.*What you see is from/);
    await page.click("#pause");
    await shows("#override-error", "may not have been made");
    await page.context().setOffline(false);
    await shows("#freshness", "Updated");
    excuse(/ERR_INTERNET_DISCONNECTED/);

    const held = [];
    await page.route("**/history", (route) => held.push(route));
    await shows("#trouble", "slow to answer");
    await Promise.all(held.map((route) => route.continue()));
    await page.unroute("**/history");
    await shows("#freshness", "Updated");
  },

  async "it asks for nothing while the tab is hidden"() {
    // A headless tab is never hidden, so the page is told that it is, and its calls are counted.
    const hide = (hidden) =>
      page.evaluate((value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
      }, hidden);
    await page.clock.install();
    await page.reload();
    await shows("#name", "webhooks");
    await hide(true);
    const fetches = await page.evaluateHandle(() => {
      const [seen, original] = [[], fetch];
      window.fetch = (...args) => seen.push(args) && original(...args);
      return seen;
    });
    await page.clock.runFor(120_000);
    assert.equal(await fetches.evaluate((seen) => seen.length), 0);
    await hide(false);
    assert((await fetches.evaluate((seen) => seen.length)) > 0);
  },

  async "it forgets the token when asked"() {
    await page.click("#forget");
    await focusOn("#token");
    assert.equal(await page.evaluate(() => sessionStorage.length), 0);
    assert(await page.isHidden("#forget"));
    excuse(/status of 401/);
  },

  async "with no token set it asks for none, and its changes pass the check of Origin"() {
    await page.goto(`${openUrl}/#/pools/emails`);
    await page.click("#pause");
    await shows("#badges", "Paused");
  },

  async "it warns of a refused reload, in plain text, until one succeeds"() {
    const good = readFileSync(openConfig, "utf8");
    const reload = (config) => {
      writeFileSync(openConfig, config);
      process.kill(Number(openPid), "SIGHUP");
    };
    for (const path of ["pools/emails", ""]) {
      await page.goto(`${openUrl}/#/${path}`);
      await shows(path ? "#name" : "#pool-rows", "emails");
      const warning = page.locator(".reloads:visible");
      assert.equal(await warning.count(), 0);
      reload(`${good}\n"<img src=x>" = 1`);
      await shows(".reloads:visible", /Reload refused at .*muster\.toml:3.*<img src=x>/);
      assert.equal(await warning.locator("img").count(), 0);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);
      reload(good);
      await warning.waitFor({ state: "hidden" });
    }
  },
};

async function main() {
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? `${execFileSync("which", ["chromium"])}`.trim(),
    // Playwright turns off the browser's own traffic. This leaves it no name to look up either.
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
  try {
    page = await browser.newPage();
    page.setDefaultTimeout(PATIENCE_MS);
    page.on("request", (request) => requests.push(request.url()));
    page.on("pageerror", (error) => complaints.push(`${error}`));
    page.on("console", (message) => {
      if (["error", "warning"].includes(message.type())) complaints.push(message.text());
    });
    for (const [name, step] of Object.entries(steps)) {
      console.error(name);
      await step();
      assert.deepEqual(complaints, []);
      const own = `${new URL(page.url()).origin}/`;
      const strays = requests.splice(0).filter((to) => !to.startsWith(own) || to.includes(token));
      assert.deepEqual(strays, []);
    }
    console.log("every step passed");
  } finally {
    await browser.close();
  }
}

main();
