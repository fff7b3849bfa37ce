"use strict";
// Everything from the gateway goes into the page as textContent, never as markup.

const POLL_MS = 500;
const TIMEOUT_MS = 5000;
const TONES = {
  ok: "good", online: "good", connected: "good",
  degraded: "fair", paused: "fair", idle: "fair",
};

const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en");
const joined = (...parts) => parts.filter(Boolean).join(" · ");
let latest = null;

// Relative, so that a proxy can add a prefix; and without any credentials of the page's own URL.
function address(path) {
  return new URL(path, location.origin + location.pathname);
}

function put(root, selector, text) {
  const element = root.querySelector(selector);
  if (element.textContent !== (text ?? "")) element.textContent = text ?? "";
  return element;
}

function badge(root, selector, word) {
  put(root, selector, word).className = `badge ${TONES[word] ?? "bad"}`;
}

// Rows are reused, so that what someone is typing or pressing survives each update.
function rows(parent, template, items, fill) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  items.forEach((item, index) => {
    const row = parent.children[index]
      ?? parent.appendChild(byId(template).content.firstElementChild.cloneNode(true));
    fill(row, item);
  });
}

function place(item) {
  return item.antenna === null ? item.reader : `${item.reader} / ${item.antenna}`;
}

function showAntenna(row, antenna, top) {
  const rates = antenna.reads_per_second;
  const points = rates.map((rate, x) => `${x},${100 - (100 * rate) / top}`).join(" ");
  put(row, ".label", antenna.antenna === null ? "Antenna" : `Antenna ${antenna.antenna}`);
  put(row, ".rate", number(rates.at(-1)));
  put(row, ".scale", `scale 0 to ${number(top)}`);
  row.querySelector("polyline").setAttribute("points", points);
  row.querySelector("polygon").setAttribute("points", `0,100 ${points} ${rates.length - 1},100`);
}

function showControls(form, reader) {
  form.hidden = !latest.allows_changes;
  form.reader = reader;
  put(form, ".pause", reader.paused ? "Resume" : "Pause");
  const { antenna, dbm } = form.elements;
  const known = reader.max_power_dbm !== null;
  dbm.placeholder = known ? `${reader.min_power_dbm} to ${reader.max_power_dbm} dBm` : "dBm";
  const numbers = reader.has_antenna_power ? reader.antennas.map((one) => one.antenna) : [];
  if (antenna.options.length !== numbers.length + 1) {
    const each = numbers.map((one) => new Option(`Antenna ${one}`, one));
    antenna.replaceChildren(new Option("Whole reader", ""), ...each);
  }
}

function showReader(row, reader) {
  put(row, ".name", reader.name);
  badge(row, ".badge", !reader.online ? "offline" : reader.paused ? "paused" : "online");
  put(row, ".model", joined(reader.model, reader.serial, reader.firmware));
  put(row, ".error", reader.error);
  // One scale for all of a reader's antennas, so that they can be compared.
  const top = Math.max(1, ...reader.antennas.flatMap((one) => one.reads_per_second));
  rows(row.querySelector(".antennas"), "antenna-row", reader.antennas,
    (figure, antenna) => showAntenna(figure, antenna, top));
  showControls(row.querySelector("form"), reader);
}

// The gateway filters before it picks the strongest. This narrows them until its next answer.
function showTags() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const tags = latest.tags
    .filter((tag) => joined(tag.epc, tag.meaning, place(tag)).toLowerCase().includes(wanted))
    .sort((a, b) => a.epc.localeCompare(b.epc));  // by strength, rows would jump about
  const read = `${number(latest.in_view)} read`;
  const matching = latest.matching < latest.in_view && `${number(latest.matching)} matching`;
  const cut = latest.matching > latest.tags.length && `the strongest ${latest.tags.length} shown`;
  const present = `${number(latest.present)} present`;
  put(document, "#tag-count", joined(read, matching, cut, present));
  byId("tags").dataset.empty = latest.in_view
    ? "No tag matches the filter." : "No tag was read in the last 3 seconds.";
  rows(byId("tags"), "tag-row", tags, (row, tag) => {
    put(row, ".epc", tag.epc || "(empty EPC)");
    put(row, ".rssi", tag.rssi === null ? "" : `${tag.rssi} dBm`);
    put(row, ".meaning", tag.meaning);
    put(row, ".place", joined(place(tag), `${tag.reads_per_second} reads/s`));
    Object.assign(row.querySelector("meter"), { hidden: tag.rssi === null, value: tag.rssi ?? 0 });
  });
}

function showDestination(row, one) {
  put(row, ".name", one.name);
  put(row, ".address", one.address);
  badge(row, ".badge", one.error ? "failing" : one.connected ? "connected" : "idle");
  put(row, ".error", one.error);
  put(row, ".counts", joined(
    `${number(one.pending)} waiting`,
    one.oldest_age >= 1 && `oldest ${number(Math.round(one.oldest_age))} s`,
    `${number(one.published)} delivered`,
    one.dropped && `${number(one.dropped)} dropped`,
    one.refused && `${number(one.refused)} refused`,
  ));
}

function showSpool(spool) {
  const megabytes = (bytes) => number(Math.round(bytes / 1e5) / 10);
  let text = latest.destinations.length ? "No spool: a crash loses what waits." : "";
  if (spool) text = `Spool: ${megabytes(spool.used_bytes)} of ${megabytes(spool.limit_bytes)} MB`;
  put(document, "#spool", spool?.error ?? text).className = spool?.error ? "error" : "quiet";
  const count = spool?.set_aside;
  put(document, "#set-aside", count ? `Refused events that are set aside: ${number(count)}` : "");
  byId("resend").hidden = !(count && latest.allows_changes);
}

function showEvent(row, event) {
  put(row, ".kind", event.direction ? `${event.event} ${event.direction}` : event.event);
  put(row, ".place", event.portal ?? event.zone ?? place(event));
  put(row, "time", new Date(event.time).toLocaleTimeString());
  put(row, ".epc", event.epc ?? `${event.tags} tags`);
}

function show() {
  document.title = `${latest.gateway} · RFID gateway`;
  put(document, "#gateway", latest.gateway);
  badge(document, "#status", latest.status);
  rows(byId("readers"), "reader-row", latest.readers, showReader);
  showTags();
  rows(byId("destinations"), "destination-row", latest.destinations, showDestination);
  showSpool(latest.spool);
  rows(byId("events"), "event-row", latest.events, showEvent);
}

async function refresh() {
  const query = new URLSearchParams({ filter: byId("filter").value });
  const answer = await fetch(address(`api/state?${query}`), { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  document.body.classList.toggle("stale", !answer);
  if (answer) {
    latest = answer;
    show();
  } else {
    badge(document, "#status", "no connection");
  }
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

// The browser asks for the token, as a password, when the gateway first demands it.
async function command(card, name, fields, done) {
  const body = JSON.stringify(fields);
  const headers = { "Content-Type": "application/json" };
  const answer = await fetch(address(`api/${name}`), { method: "POST", headers, body })
    .then((response) => response.json())
    .catch(() => ({ error: "The gateway did not answer." }));
  const outcome = put(card, ".outcome", answer.error ?? done);
  outcome.className = `outcome ${answer.error ? "bad" : "good"}`;
}

byId("readers").addEventListener("click", ({ target }) => {
  if (!target.matches(".pause")) return;
  const { name, paused } = target.form.reader;
  command(target.closest(".card"), paused ? "resume" : "pause", { reader: name }, "");
});
byId("readers").addEventListener("submit", (event) => {
  event.preventDefault();
  const { antenna, dbm } = event.target.elements;
  const fields = {
    reader: event.target.reader.name,
    dbm: dbm.valueAsNumber,
    antenna: antenna.value === "" ? null : +antenna.value,
  };
  const done = `${antenna.selectedOptions[0].text} set to ${dbm.value} dBm.`;
  command(event.target.closest(".card"), "power", fields, done);
});
byId("resend").addEventListener("click", () => command(byId("backlog"), "resend", {}, ""));
byId("filter").addEventListener("input", () => latest && showTags());
// A long name wraps, and a link must still land below the header.
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.scrollPaddingTop = `${target.offsetHeight + 4}px`;
}).observe(document.querySelector("header"));
poll();
