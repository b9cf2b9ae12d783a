// Asks the daemon for the document every second, keeps a minute of rates, and has the view redrawn.
// What is shown lives in the URL's fragment, so links and the back button work.
import {duration, patch} from "./draw.js";
import {identity, overview, services} from "./view.js";

const EVERY_MS = 1000, FIRST_MS = 400, TYPING_MS = 200, PATIENCE_MS = 4000, HISTORY = 60;
const byId = id => document.getElementById(id);

let counters = new Map(); // by key: the last reading, and the rates before it
let timer, asking, lastAnswer;

// Gives a function that turns a counter's reading into its rates, oldest first. Counters that a
// drawing does not ask for are forgotten, and one that went back starts anew.
function startRates(clock) {
  const before = counters;
  counters = new Map();
  return (key, value) => {
    const last = before.get(key), seconds = (clock - last?.clock) / 1000;
    if (seconds >= 0 && seconds < 0.25) {
      counters.set(key, last);
    } else {
      const rates = seconds > 0 && seconds < 10 && value >= last.value
        ? [...last.rates.slice(1 - HISTORY), (value - last.value) / seconds] : [];
      counters.set(key, {clock, value, rates});
    }
    return counters.get(key).rates;
  };
}

function query() {
  return new URLSearchParams(location.hash.slice(1));
}

// The fragment for the present query with some fields changed; an empty one is left out.
function link(changes) {
  const fields = query();
  for (const [key, value] of Object.entries(changes))
    value ? fields.set(key, value) : fields.delete(key);
  return `#${fields}`;
}

function show(data) {
  const context = {data, link, query: query(), rates: startRates(data.clock_ms)};
  document.title = `${data.node} · ringlb`;
  patch(byId("identity"), identity(context));
  patch(byId("overview"), overview(context));
  patch(byId("services"), services(context));
}

function showOutage(what) {
  const age = lastAnswer ? ` These figures are ${duration(Date.now() - lastAnswer)} old.` : "";
  byId("outage").textContent = what ? what + age : "";
  byId("outage").hidden = !what;
  document.body.classList.toggle("stale", Boolean(what));
}

async function ask(signal) {
  const response = await fetch(`page.json?${query()}`, {signal});
  if (response.ok)
    return {data: await response.json()};
  // One refusal for being busy is no news.
  if (response.status === 429 && Date.now() - lastAnswer < PATIENCE_MS)
    return {};
  if (response.status > 500 && response.status !== 503)
    throw new Error("a proxy cannot reach the daemon");
  return {trouble: `The daemon says: ${(await response.text()).trim().slice(0, 200)}.`};
}

async function refresh() {
  clearTimeout(timer);
  asking?.abort();
  const mine = asking = new AbortController(), first = !lastAnswer;
  const patience = setTimeout(() => mine.abort(), PATIENCE_MS);
  const {data, trouble} = await ask(mine.signal).catch(() => ({
    trouble: "The daemon is not answering: it is gone, or cannot be reached from here. " +
      "Without it, forwarding goes on but health checks do not."}));
  clearTimeout(patience);
  if (mine !== asking)
    return;
  if (!document.hidden)
    timer = setTimeout(refresh, first && data ? FIRST_MS : EVERY_MS);
  if (data)
    lastAnswer = Date.now();
  showOutage(trouble);
  if (data)
    show(data);
}

function followFragment() {
  byId("search").value = query().get("search") ?? "";
  byId("trouble").checked = query().has("trouble");
  refresh();
}

function filter() {
  const search = byId("search").value.trim(), trouble = byId("trouble").checked && "1";
  history.replaceState(null, "", link({search, trouble, page: ""}));
  clearTimeout(timer);
  timer = setTimeout(refresh, TYPING_MS);
}

byId("search").addEventListener("input", filter);
byId("trouble").addEventListener("change", filter);
addEventListener("hashchange", () => {
  followFragment();
  if (byId("search").getBoundingClientRect().top < 0)
    byId("search").scrollIntoView();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
followFragment();
