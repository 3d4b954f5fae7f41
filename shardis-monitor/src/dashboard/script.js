// @ts-check
// Draws the document at `health`.
/// <reference path="feeds.js" />
export {};

/**
 * @typedef {{
 *   node: string, address: string | null, status: string, reason: string, description: string,
 *   role: string | null, lag_ms: number | null, last_error: string | null,
 *   last_failure_unix_ms: number | null, outage_ms: number | null, next_trial_ms: number | null,
 *   recent_probes_ms: number[], probe_duration_ms: number | null, load: {queued: number},
 * }} NodeReport
 * @typedef {{id: string, status: string, nodes: NodeReport[]}} Shard
 * @typedef {{complete: number, partial: number, failed: number}} Totals
 * @typedef {{
 *   node: string, previous: string, status: string, description: string, at_unix_ms: number,
 * }} Change
 * @typedef {{
 *   name: string, status: string, shards: Shard[], queries: Totals, events: Change[],
 * }} Cluster
 * @typedef {{
 *   version: string, uptime_ms: number, now_unix_ms: number, ready: boolean,
 *   unready_reasons: string[], clusters: Cluster[], feeds: Feed[],
 * }} Report
 */

/** A cluster with more shards than this shows tiles only for ill ones, and chips for the rest. */
const MOST_TILES = 24;
const MOST_CHANGES = 40;
const WINDOW_MS = 60_000;

const filter = /** @type {HTMLInputElement} */ (byId("filter"));
/** @type {Report[]} The last minute's reports, without their shards, oldest first. */
let past = [];
/** @type {Report | undefined} */
let latest;

/** @param {Shard | Feed} part */
const isIll = ({ status }) => status === "unhealthy" || status === "degraded";
const searched = () => filter.value.trim().toLowerCase();

/** @param {number[]} probes */
function sparkline(probes) {
  const space = "http://www.w3.org/2000/svg";
  const svg = document.createElementNS(space, "svg");
  const line = document.createElementNS(space, "polyline");
  // The floor keeps the jitter of a fast node from looking like trouble.
  const top = Math.max(1, ...probes);
  const points = probes.map((ms, i) => `${(56 * i) / (probes.length - 1)},${17 - (16 * ms) / top}`);
  line.setAttribute("points", points.join(" "));
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", `Recent probes took up to ${duration(Math.max(...probes))}`);
  svg.append(line);
  return svg;
}

/** @param {NodeReport} node */
function outage({ outage_ms: length, next_trial_ms: trial }) {
  return joined([
    length !== null && `Down for ${duration(length)}`,
    trial !== null && (trial > 0 ? `next trial in ${duration(trial)}` : "trial due"),
  ]);
}

/** @param {NodeReport} node @param {number} now */
function nodeView(node, now) {
  const { last_error: error, lag_ms: lag, probe_duration_ms: probe } = node;
  const why = node.status === "healthy" ? "" : node.description;
  const ago = duration(Math.max(1000, now - (node.last_failure_unix_ms ?? now)));
  const facts = joined([
    node.role,
    lag !== null && `lag ${duration(lag)}`,
    node.load.queued > 0 && `${node.load.queued} queued`,
    node.address,
  ]);
  const sign = el("span", "sign", `${glyph(node.status)} `);
  sign.title = node.status;
  return el("div", `node ${node.status}`, [
    el("div", "row", [
      el("span", "who", [sign, el("span", "", node.node)]),
      node.recent_probes_ms.length > 1 ? sparkline(node.recent_probes_ms) : null,
      probe === null ? null : el("small", "probe muted", duration(probe)),
    ]),
    facts ? el("p", "muted", facts) : null,
    outage(node) ? el("p", "outage", outage(node)) : null,
    node.reason === "misconfigured" ? el("p", "outage", "Misconfigured: needs a person") : null,
    why ? el("p", "why", why) : null,
    error && !why.includes(error) ? el("p", "why muted", `Last error, ${ago} ago: ${error}`) : null,
  ]);
}

/** @param {Shard} shard @param {number} now */
function tile(shard, now) {
  const view = el("article", `card tile ${shard.status}`, [
    el("div", "row", [el("h3", "", shard.id), badge(shard.status)]),
    ...shard.nodes.map((node) => nodeView(node, now)),
  ]);
  view.dataset.shard = shard.id;
  return view;
}

/** @param {Shard} shard */
function chip(shard) {
  const view = el("button", `chip ${shard.status}`, `${glyph(shard.status)} ${shard.id}`);
  view.title = `${shard.id}: ${shard.status}`;
  view.dataset.shard = shard.id;
  return view;
}

/**
 * The share of complete answers: of late, since an outage barely moves a long-running total.
 * @param {Cluster} cluster
 */
function answers({ name, queries }) {
  const then = past[0]?.clusters.find((old) => old.name === name)?.queries ?? queries;
  /** @param {Totals} totals */
  const sum = (totals) => totals.complete + totals.partial + totals.failed;
  const recent = {
    complete: queries.complete - then.complete,
    partial: queries.partial - then.partial,
    failed: queries.failed - then.failed,
  };
  const totals = sum(recent) > 0 ? recent : queries;
  if (sum(totals) === 0) return el("div", "answers muted", "No queries yet");
  const span = duration((past.at(-1)?.uptime_ms ?? 0) - (past[0]?.uptime_ms ?? 0));
  // Rounded down, so that 100% means all.
  const share = Math.floor((1000 * totals.complete) / sum(totals)) / 10;
  const parts = { healthy: totals.complete, degraded: totals.partial, unhealthy: totals.failed };
  const segments = Object.entries(parts).map(([tone, n]) => {
    const segment = el("span", tone);
    segment.style.flexGrow = String(n);
    return n > 0 ? segment : null;
  });
  const when = totals === recent ? `in the last ${span}` : "since start";
  const numbers = Object.entries(totals).map(([outcome, n]) => `${count(n)} ${outcome}`);
  return el("div", "answers", [
    el("p", "", [el("b", "", `${share}%`), el("span", "", ` of answers complete ${when}`)]),
    el("div", "bar", segments),
    el("small", "muted", joined(numbers)),
  ]);
}

/** @param {Cluster} cluster @param {number} now */
function clusterView(cluster, now) {
  const counts = WORST_FIRST.map((status) => {
    const n = cluster.shards.filter((shard) => shard.status === status).length;
    return n > 0 && `${count(n)} ${status}`;
  });
  const wanted = searched();
  /** @param {Shard} shard */
  const isSought = (shard) => shard.id.toLowerCase() === wanted;
  /** @param {Shard} shard */
  const rank = (shard) => (isSought(shard) ? -1 : WORST_FIRST.indexOf(shard.status));
  const shards = cluster.shards
    .filter((shard) => shard.id.toLowerCase().includes(wanted))
    .sort((a, b) => rank(a) - rank(b));
  const notable = shards.filter((shard) => isIll(shard) || isSought(shard)).length;
  const cut = shards.length <= MOST_TILES ? shards.length : Math.min(notable, MOST_TILES);
  return el("section", "cluster", [
    el("div", "card summary", [
      el("div", "", [
        el("div", "row", [el("h2", "", cluster.name), badge(cluster.status)]),
        el("p", "counts muted", `Shards: ${joined(counts)}`),
      ]),
      answers(cluster),
    ]),
    cut > 0 ? el("div", "tiles", shards.slice(0, cut).map((shard) => tile(shard, now))) : null,
    cut < shards.length ? el("div", "card chips", shards.slice(cut).map(chip)) : null,
    shards.length === 0 ? el("p", "muted", "No shard matches.") : null,
  ]);
}

/** @param {Cluster[]} clusters */
function timeline(clusters) {
  const changes = clusters
    .flatMap(({ name, events }) => events.map((event) => ({ ...event, name })))
    // Every node does this at start, which would bury all else.
    .filter((change) => change.previous !== "unknown" || change.status !== "healthy")
    .reverse()
    .sort((a, b) => b.at_unix_ms - a.at_unix_ms)
    .slice(0, MOST_CHANGES);
  if (changes.length === 0) return [el("li", "muted", "None yet.")];
  return changes.map(({ name, node, previous, status, description, at_unix_ms }) => {
    const at = new Date(at_unix_ms);
    const isToday = at.toDateString() === new Date().toDateString();
    const when = isToday ? at.toLocaleTimeString() : at.toLocaleDateString();
    const view = el("li", `event ${status}`, [
      el("div", "row", [
        el("b", "", clusters.length > 1 ? `${name}: ${node}` : node),
        el("time", "muted", when),
      ]),
      el("p", "", [el("span", "muted", `${previous} → `), el("span", "sign", status)]),
      status === "healthy" ? null : el("p", "detail muted", description),
    ]);
    view.title = `${at.toLocaleString()}: ${description}`;
    return view;
  });
}

function draw() {
  if (!latest) return;
  const { clusters, feeds, ready, now_unix_ms: now } = latest;
  const ill = [...clusters.flatMap((cluster) => cluster.shards), ...feeds].filter(isIll).length;
  document.title = joined([ill > 0 && `${count(ill)} ill`, "shardis"]);
  patch(byId("ready"), [ready ? badge("healthy", "ready") : badge("unhealthy", "not ready")]);
  byId("about").textContent = `version ${latest.version} · up ${duration(latest.uptime_ms)}`;
  byId("reasons").hidden = ready;
  byId("reasons").textContent = latest.unready_reasons.join("\n");
  const views = clusters.map((cluster) => clusterView(cluster, now));
  patch(byId("clusters"), views.length > 0 ? views : [el("p", "muted", "No cluster is watched.")]);
  patch(byId("timeline"), timeline(clusters));
  document.body.classList.toggle("feeds-only", clusters.length === 0 && feeds.length > 0);
  drawFeeds(feeds, searched(), now);
}

filter.addEventListener("input", draw);
byId("clusters").addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  filter.value = target.dataset.shard ?? "";
  filter.focus();
  draw();
});

poll("health", (/** @type {Report} */ report) => {
  /** @param {Report} one */
  const started = (one) => one.now_unix_ms - one.uptime_ms;
  // Totals cannot be compared across a restart, or between instances behind one address.
  past = past.filter(
    (old) =>
      Math.abs(started(old) - started(report)) < 250 &&
      report.uptime_ms - old.uptime_ms <= WINDOW_MS,
  );
  const clusters = report.clusters.map((cluster) => ({ ...cluster, shards: [], events: [] }));
  past.push({ ...report, clusters, feeds: [] });
  latest = report;
  draw();
});
