"use strict";
// Everything from the gateway goes into the page as textContent, never as markup.

const POLL_MS = 500;
const EVENTS_MS = 1000;
const OUTCOME_MS = 8000;
const TIMEOUT_MS = 12000;
const POLL_TIMEOUT_MS = 5000;
const EVENTS_A_PAGE = 30;
const OPEN_UP_TO_READERS = 3;
const TONES = {
  ok: "good", online: "good", connected: "good",
  degraded: "fair", paused: "fair", idle: "fair", behind: "fair", "token needed": "fair",
};
const FAULTS = {
  antenna: "antenna fault", radio: "radio fault", heat: "overheated", supply: "low supply",
  setting: "setting not met",
};
const ACCESS = {
  off: "The controls are off. Start the gateway with NUR_HTTP_TOKEN to pause readers and set their power here.",
  missing: "To use the controls, enter the token that the gateway has in NUR_HTTP_TOKEN.",
  wrong: "That token is wrong. Enter the one that the gateway has in NUR_HTTP_TOKEN.",
};

const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en");
const joined = (...parts) => parts.filter(Boolean).join(" · ");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
let latest = null;
let access = null;
let token = sessionStorage.getItem("token");
let search = newSearch({});

// Returns the answer's fields and `code`, its status, which is 0 if there was no answer.
async function ask(path, fields, timeout = TIMEOUT_MS) {
  const headers = { "X-Requested-With": "fetch", "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const request = fields ? { method: "POST", body: JSON.stringify(fields) } : {};
  // Relative, so that a proxy can add a prefix; and without any credentials of the page's own URL.
  const address = new URL(`api/${path}`, location.origin + location.pathname);
  try {
    const response = await fetch(address, { ...request, headers, signal: AbortSignal.timeout(timeout) });
    const answer = { ...(await response.json()), code: response.status };
    if (answer.code === 401) showAccess(answer.error.includes("is wrong") ? "wrong" : "missing");
    return answer;
  } catch {
    return { code: 0, error: "The gateway did not answer." };
  }
}

function put(root, selector, text) {
  const element = root.querySelector(selector);
  if (element.textContent !== (text || "")) element.textContent = text || "";
  return element;
}

function badge(root, selector, word) {
  put(root, selector, word).className = `badge ${TONES[word] ?? "bad"}`;
}

// A row stays with its item's key, so that what someone is typing, has chosen or has opened
// survives each update and never passes to another item.
function rows(parent, template, items, keyOf, fill) {
  const keys = new Set(items.map(keyOf));
  const kept = new Map();
  for (const row of [...parent.children]) {
    if (keys.has(row.key) && !kept.has(row.key)) kept.set(row.key, row);
    else row.remove();
  }
  items.forEach((item, index) => {
    const key = keyOf(item, index);
    const isNew = !kept.has(key);
    const row = kept.get(key) ?? byId(template).content.firstElementChild.cloneNode(true);
    kept.delete(key);
    row.key = key;
    if (parent.children[index] !== row) parent.insertBefore(row, parent.children[index] ?? null);
    fill(row, item, isNew);
  });
}

function place(item) {
  return item.antenna === null ? item.reader : `${item.reader} / ${item.antenna}`;
}

function when(time) {
  const moment = new Date(time);
  const isToday = moment.toDateString() === new Date(latest.time).toDateString();
  return isToday ? moment.toLocaleTimeString() : moment.toLocaleString();
}

// By the gateway's clock, since a phone's may differ.
function since(time) {
  const seconds = Math.max(0, (new Date(latest.time) - new Date(time)) / 1000);
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([one]) => seconds >= 2 * one) ?? [1, "s"];
  return `since ${when(time)} (${Math.floor(seconds / size)} ${unit})`;
}

function problemsOf(part, name) {
  return latest.problems.filter((one) => one.part === part && one.name === name);
}

function stateOf(reader) {
  const [problem] = problemsOf("reader", reader.name);
  if (problem) return FAULTS[problem.kind] ?? problem.kind;
  return reader.paused ? "paused" : "online";
}

function showAccess(verdict) {
  access = verdict;
  byId("access").hidden = verdict === "right";
  byId("unlock").hidden = verdict === "off";
  put(document, "#access-text", ACCESS[verdict]).className = verdict === "wrong" ? "error" : "";
  if (latest) show();
}

async function checkAccess() {
  const answer = await ask("access");
  if (answer.token) showAccess(answer.token);
}

function showOverview() {
  const { readers, problems } = latest;
  const well = readers.filter((reader) => stateOf(reader) === "online").length;
  put(document, "#summary", `${well} of ${counted(readers.length, "reader")} reading without a fault`);
  const chips = readers.length > 1 ? readers : [];
  rows(byId("chips"), "chip-row", chips, (reader) => reader.name, (chip, reader) => {
    const state = stateOf(reader);
    const text = state === "online" ? reader.name : `${reader.name}: ${state}`;
    if (chip.textContent !== text) chip.textContent = text;
    chip.className = `badge ${TONES[state] ?? "bad"}`;
  });
  rows(byId("problems"), "problem-row", problems, (_, index) => index, (row, problem) => {
    put(row, ".name", problem.name).className = "name bad";
    put(row, ".message", problem.message);
    put(row, ".since", since(problem.since));
  });
}

function showAntenna(row, antenna, top, reader) {
  const rates = antenna.reads_per_second;
  const points = rates.map((rate, x) => `${x},${100 - (100 * rate) / top}`).join(" ");
  const isFaulty = antenna.antenna !== null
    && problemsOf("reader", reader.name).some((one) => one.antenna === antenna.antenna);
  const isSilent = reader.online && !reader.paused && !rates.some(Boolean);
  put(row, ".label", antenna.antenna === null ? "Antenna" : `Antenna ${antenna.antenna}`);
  put(row, ".power", antenna.power_dbm !== null && `${antenna.power_dbm} dBm`);
  put(row, ".note", isFaulty ? "fault" : isSilent && "hears nothing").className = `note ${isFaulty ? "bad" : "fair"}`;
  put(row, ".rate", number(rates.at(-1)));
  put(row, ".scale", `scale 0 to ${number(top)}`);
  row.querySelector("polyline").setAttribute("points", points);
  row.querySelector("polygon").setAttribute("points", `0,100 ${points} ${rates.length - 1},100`);
}

function showControls(form, reader) {
  form.hidden = access !== "right";
  form.reader = reader;
  // Two buttons, so that a second tap cannot undo the first.
  form.querySelector(".pause").disabled = reader.paused;
  form.querySelector(".resume").disabled = !reader.paused;
  const { antenna, dbm } = form.elements;
  const known = reader.max_power_dbm !== null;
  dbm.placeholder = known ? `${reader.min_power_dbm} to ${reader.max_power_dbm} dBm` : "dBm";
  // Options are only added, so the choice stays even while its reader is away.
  if (!antenna.length) antenna.add(new Option("Whole reader", ""));
  for (const { antenna: one } of reader.has_antenna_power ? reader.antennas : []) {
    const options = [...antenna.options].slice(1);
    if (one !== null && !options.some((option) => +option.value === one)) {
      antenna.add(new Option(`Antenna ${one}`, one), options.find((option) => +option.value > one));
    }
  }
}

function showReader(row, reader, isNew) {
  if (isNew) row.open = latest.readers.length <= OPEN_UP_TO_READERS;
  const total = reader.antennas.reduce((sum, one) => sum + one.reads_per_second.at(-1), 0);
  const problems = problemsOf("reader", reader.name).map((one) => `${one.message}, ${since(one.since)}`);
  put(row, ".name", reader.name);
  put(row, ".brief", reader.online && `${number(total)} reads/s`);
  badge(row, ".badge", stateOf(reader));
  put(row, ".model", joined(
    reader.model, reader.serial, reader.firmware,
    reader.power_dbm !== null && `${reader.power_dbm} dBm`,
    reader.online && `connected ${since(reader.since)}`,
  ));
  put(row, ".error", problems.join("\n") || reader.error);
  // One scale for all of a reader's antennas, so that they can be compared.
  const top = Math.max(1, ...reader.antennas.flatMap((one) => one.reads_per_second));
  rows(row.querySelector(".antennas"), "antenna-row", reader.antennas, (one) => one.antenna,
    (figure, antenna) => showAntenna(figure, antenna, top, reader));
  showControls(row.querySelector("form"), reader);
}

// The gateway filters before it picks the strongest. This narrows them until its next answer.
function showTags() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const digits = wanted.replace(/\b0x|[\s:-]/g, "");
  const matches = (tag) => (digits && tag.epc.toLowerCase().includes(digits))
    || joined(tag.epc, tag.meaning, ...tag.antennas.map(place)).toLowerCase().includes(wanted);
  const tags = latest.tags.filter(matches)
    .sort((a, b) => a.epc.localeCompare(b.epc));  // by strength, rows would jump about
  const read = `${number(latest.in_view)} read`;
  const matching = latest.matching < latest.in_view && `${number(latest.matching)} matching`;
  const cut = latest.matching > latest.tags.length && `the strongest ${latest.tags.length} shown`;
  const present = `${number(latest.present)} present`;
  put(document, "#tag-count", joined(read, matching, cut, present));
  byId("tags").dataset.empty = latest.in_view
    ? "No tag matches the filter." : "No tag was read in the last 3 seconds.";
  rows(byId("tags"), "tag-row", tags, (tag) => tag.epc, (row, tag) => {
    put(row, ".epc", tag.epc || "(empty EPC)");
    put(row, ".meaning", tag.meaning);
    rows(row.querySelector(".heard"), "heard-row", tag.antennas, place, (line, heard) => {
      put(line, ".place", joined(place(heard), `${heard.reads_per_second} reads/s`));
      put(line, ".rssi", heard.rssi !== null && `${heard.rssi} dBm`);
      Object.assign(line.querySelector("meter"), { hidden: heard.rssi === null, value: heard.rssi ?? 0 });
    });
  });
}

function showDestination(row, one) {
  const [problem] = problemsOf("destination", one.name);
  put(row, ".name", one.name);
  put(row, ".address", one.address);
  badge(row, ".badge", problem?.kind ?? (one.connected ? "connected" : "idle"));
  put(row, ".error", problem && `${problem.message}, ${since(problem.since)}`);
  put(row, ".counts", joined(
    `${number(one.pending)} waiting`,
    one.oldest_age >= 1 && `oldest ${number(Math.round(one.oldest_age))} s`,
    `${number(one.published)} delivered`,
    one.dropped && `${number(one.dropped)} dropped`,
    // A spool keeps them, and says below how many are still refused.
    one.refused && !latest.spool && `${number(one.refused)} refused and lost`,
  ));
}

function showSpool(spool) {
  const megabytes = (bytes) => number(Math.round(bytes / 1e5) / 10);
  let text = latest.destinations.length ? "No spool: a crash loses what waits." : "";
  if (spool) text = `Spool: ${megabytes(spool.used_bytes)} of ${megabytes(spool.limit_bytes)} MB`;
  put(document, "#spool", spool?.error ?? text).className = spool?.error ? "error" : "quiet";
  const count = spool?.set_aside;
  put(document, "#set-aside", count && `Refused events that are set aside: ${number(count)}`);
  byId("resend").hidden = !(count && access === "right");
}

function meaningOf(gs1) {
  if (!gs1) return "no GS1 meaning";
  if (gs1.gtin) return joined(`GTIN ${gs1.gtin}`, gs1.serial && `serial ${gs1.serial}`);
  return gs1.sscc ? `SSCC ${gs1.sscc}` : gs1.uri;
}

function showEvent(row, event, isNew) {
  if (!isNew) return;
  const isInput = event.event === "input";
  const level = isInput && (event.high ? "high" : "low");
  put(row, ".kind", [event.event, event.direction, level].filter(Boolean).join(" "));
  put(row, ".place", isInput ? `${event.reader}, pin ${event.pin}` : event.portal ?? event.zone ?? place(event));
  put(row, "time", when(event.time));
  put(row, ".epc", event.epc).hidden = !event.epc;
  put(row, ".meaning", "epc" in event && meaningOf(event.gs1));
  if (!event.crossings) return;
  const details = row.querySelector("details");
  details.hidden = false;
  put(details, "summary", [counted(event.crossings.length, "tag"), ...event.problems ?? []].join("; "));
  details.addEventListener("toggle", () => {
    rows(details.querySelector("ul"), "event-row", event.crossings, (_, index) => index, showEvent);
  }, { once: true });
}

function newSearch(query) {
  return { query, events: [], next: null, recorded: null, askedAt: 0, isBusy: false, hasOlder: false };
}

function whereIs(tag) {
  if (tag.code !== 200) return tag.code === 404 ? tag.error : "";
  const spot = tag.zone ? `${tag.zone} (${place(tag)})` : place(tag);
  return `${tag.present ? "Present at" : "Not present. Last seen at"} ${spot}, read ${when(tag.last_seen)}.`;
}

async function loadEvents(older) {
  const asked = search;
  const query = { ...asked.query, limit: EVENTS_A_PAGE, ...(older && { before: asked.next }) };
  Object.assign(asked, { isBusy: true, askedAt: performance.now(), recorded: latest.history.recorded });
  const answer = await ask(`events?${new URLSearchParams(query)}`);
  const tag = query.epc && answer.events && await ask(`tags/${encodeURIComponent(query.epc)}`);
  asked.isBusy = false;
  if (asked !== search) return;
  if (answer.events) {
    asked.events = older ? [...asked.events, ...answer.events] : answer.events;
    asked.next = answer.next;
    asked.hasOlder ||= older;
  } else if (answer.code !== 400) {
    asked.recorded = null;  // so it is tried again
  }
  const damage = answer.damaged && `${counted(answer.damaged, "event")} could not be read from the spool.`;
  put(document, "#search-error", answer.error ?? damage);
  put(document, "#where", tag && whereIs(tag));
  byId("events").dataset.empty = answer.error ? "" : Object.keys(asked.query).length ? "No event matches." : "None yet.";
  byId("older").hidden = asked.next === null;
  rows(byId("events"), "event-row", asked.events, (event) => event.id, showEvent);
}

// The list follows new events, but holds still while someone reads older ones or a passage.
function showEvents() {
  const { history } = latest;
  const isHeld = search.hasOlder || byId("events").querySelector("details[open]");
  const isStale = history.recorded !== search.recorded;
  put(document, "#reach", joined(
    history.since && `${number(history.events)} kept since ${when(history.since)}`,
    history.missing && `${number(history.missing)} not recorded`,
    isHeld && isStale && "Search shows newer ones",
  ));
  const isDue = performance.now() - search.askedAt > EVENTS_MS || !search.askedAt;
  if ((isStale || search.query.epc) && isDue && !isHeld && !search.isBusy) loadEvents(false);
}

function show() {
  document.title = `${latest.gateway} · RFID gateway`;
  put(document, "#gateway", latest.gateway);
  badge(document, "#status", latest.status);
  put(document, "#status-since", `since ${when(latest.since)}`);
  showOverview();
  rows(byId("readers"), "reader-row", latest.readers, (reader) => reader.name, showReader);
  showTags();
  rows(byId("destinations"), "destination-row", latest.destinations, (one) => one.name, showDestination);
  showSpool(latest.spool);
  showEvents();
}

async function refresh() {
  const query = new URLSearchParams({ filter: byId("filter").value });
  const answer = await ask(`state?${query}`, null, POLL_TIMEOUT_MS);
  const wasStale = document.body.classList.contains("stale");
  document.body.classList.toggle("stale", answer.code !== 200);
  if (answer.code !== 200) {
    badge(document, "#status", answer.code === 401 ? "token needed" : "no connection");
    put(document, "#status-since", latest && `last heard ${when(latest.time)}`);
    return;
  }
  latest = answer;
  show();
  if (wasStale) search.recorded = null;
  if (wasStale || !access) await checkAccess();  // a restart may have brought another token
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

// What it says of the outcome goes after a while, since it may not stay true.
async function command(card, name, fields, describe = () => "") {
  put(card, ".outcome", "");
  const answer = await ask(name, fields);
  const outcome = put(card, ".outcome", answer.error ?? describe(answer));
  outcome.className = `outcome ${answer.error ? "bad" : "good"}`;
  clearTimeout(outcome.timer);
  outcome.timer = setTimeout(() => put(card, ".outcome", ""), OUTCOME_MS);
}

byId("readers").addEventListener("click", ({ target }) => {
  if (!target.matches(".pause, .resume")) return;
  command(target.closest(".card"), target.value, { reader: target.form.reader.name });
});
byId("readers").addEventListener("submit", (event) => {
  event.preventDefault();
  const { antenna, dbm } = event.target.elements;
  const subject = antenna.selectedOptions[0].text;
  const fields = {
    reader: event.target.reader.name,
    dbm: dbm.valueAsNumber,
    antenna: antenna.value === "" ? null : +antenna.value,
  };
  command(event.target.closest(".card"), "power", fields, ({ actual_dbm: actual }) => {
    if (actual === null) return `${subject} has a new power, but is not in use.`;
    const note = actual === fields.dbm ? "" : `, since the reader cannot give ${fields.dbm}`;
    return `${subject} set to ${actual} dBm${note}.`;
  });
});
byId("chips").addEventListener("click", ({ target }) => {
  const card = [...byId("readers").children].find((one) => one.key === target.key);
  if (!card) return;
  card.open = true;
  card.scrollIntoView();
});
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = byId("token").value.trim();
  event.target.reset();
  if (!/^[ -~]+$/.test(typed)) return showAccess("wrong");  // no header could carry it
  sessionStorage.setItem("token", token = typed);
  checkAccess();
});
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const { by, wanted, kind, since: from, until } = event.target.elements;
  const utc = (input) => input.value && new Date(input.value).toISOString();
  const given = { [by.value]: wanted.value.trim(), kind: kind.value, since: utc(from), until: utc(until) };
  search = newSearch(Object.fromEntries(Object.entries(given).filter(([, value]) => value)));
  if (latest) loadEvents(false);
});
document.querySelector("main").addEventListener("click", ({ target }) => {
  const epc = target.matches(".epc") && target.textContent;
  if (!/^[0-9A-F]+$/.test(epc)) return;
  byId("search").reset();
  byId("search").elements.wanted.value = epc;
  byId("search").requestSubmit();
});
byId("older").addEventListener("click", () => search.isBusy || loadEvents(true));
byId("resend").addEventListener("click", () => command(byId("backlog"), "resend", {}));
byId("filter").addEventListener("input", () => latest && showTags());
// A long name wraps, and a link must still land below the header.
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.scrollPaddingTop = `${target.offsetHeight + 4}px`;
}).observe(document.querySelector("header"));
poll();
