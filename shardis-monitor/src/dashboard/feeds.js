// @ts-check
// Draws the change feeds. Served in one module with script.js, which calls `drawFeeds`.

/**
 * @typedef {{
 *   shard: string, phase: string, status: string | null, reason: string | null,
 *   consecutive_failures: number, last_failure_unix_ms: number | null, last_error: string | null,
 *   last_outage_start_unix_ms: number | null, last_outage_end_unix_ms: number | null,
 *   lag_ms: number, lagging: boolean, stale: boolean, events: number, events_per_second: number,
 *   unacknowledged: number,
 * }} Stream
 * @typedef {{
 *   name: string, cluster: string, instance: string, status: string, description: string,
 *   store_error: string | null, lag_ms: number, events_per_second: number, streams: Stream[],
 * }} Feed
 */

/** The streams beyond these are reached through the search box. */
const MOST_STREAMS = 50;
const STREAM_COLUMNS = ["Shard", "Status", "Lag", "Events/s", "Events", "Unacknowledged", "Notes"];
/** @type {Record<string, string>} */
const STREAM_REASONS = {
  active_failing: "Failing",
  active_recovering: "Recovering",
  active_stale: "Silent since it failed",
  terminated_retrying: "Ended, will resubscribe",
  terminated_stale: "Ended, still not back",
  paused: "Paused: its lease has run out",
  stalled: "Stalled: the consumer acknowledges nothing",
};

/** @param {number} perSecond */
const eventRate = (perSecond) =>
  perSecond.toLocaleString("en", { maximumFractionDigits: perSecond < 100 ? 1 : 0 });

/** @param {Stream} stream */
const streamStatus = ({ status, phase }) =>
  status ?? (phase === "unsubscribed" ? "not read here" : "ended");

/** Lower is worse. A gap or lag counts even where the status is healthy. @param {Stream} stream */
function streamRank({ status, stale, lagging }) {
  if (status === "unhealthy") return 0;
  if (status === "degraded") return 1;
  if (stale || lagging) return 2;
  return status === null ? 4 : 3;
}

/** @param {Stream} stream @param {number} now */
function streamNotes(stream, now) {
  const { last_outage_start_unix_ms: began, last_outage_end_unix_ms: ended } = stream;
  const { consecutive_failures: failures, last_error: error } = stream;
  /** @param {number | null} then */
  const since = (then) => duration(Math.max(1000, now - (then ?? now)));
  // The start of an outage is kept after it, and after the shard has gone to another instance.
  const isDown = began !== null && ended === null && stream.phase !== "unsubscribed";
  const trouble = joined([
    stream.reason !== "healthy" && (STREAM_REASONS[stream.reason ?? ""] ?? stream.reason),
    isDown && `Down for ${since(began)}`,
    failures > 0 && `${count(failures)} ${failures === 1 ? "failure" : "failures"} in a row`,
    stream.stale && "Gap: resync not yet acknowledged",
    stream.lagging && "Lagging",
  ]);
  const history = joined([
    began !== null && ended !== null &&
      `Back ${since(ended)} ago, after ${duration(ended - began)}`,
    error !== null && `Last error, ${since(stream.last_failure_unix_ms)} ago: ${error}`,
  ]);
  return [
    trouble ? el("p", "outage", trouble) : null,
    history ? el("p", failures > 0 ? "why" : "why muted", history) : null,
  ];
}

/** @param {Stream} stream @param {number} now */
function streamRow(stream, now) {
  const { status } = stream;
  const tone = streamRank(stream) === 2 ? "degraded" : (status ?? "unknown");
  const view = el("tr", `stream ${tone}`, [
    el("th", "", stream.shard),
    el("td", "", [status ? badge(status) : el("small", "muted", streamStatus(stream))]),
    el("td", "", status || stream.lagging ? duration(stream.lag_ms) : "–"),
    el("td", "", status ? eventRate(stream.events_per_second) : "–"),
    el("td", "", count(stream.events)),
    el("td", "", count(stream.unacknowledged)),
    el("td", "", streamNotes(stream, now)),
  ]);
  view.dataset.stream = stream.shard;
  return view;
}

/** @param {Feed} feed @param {string} wanted @param {number} now */
function streamTable(feed, wanted, now) {
  /** @param {Stream} stream */
  const rank = (stream) => (stream.shard.toLowerCase() === wanted ? -1 : streamRank(stream));
  const streams = feed.streams
    .filter((stream) => stream.shard.toLowerCase().includes(wanted))
    .sort((a, b) => rank(a) - rank(b));
  if (streams.length === 0) return [wanted ? el("p", "muted", "No stream matches.") : null];
  const table = el("div", "streams", [
    el("table", "", [
      el("thead", "", [el("tr", "", STREAM_COLUMNS.map((title) => el("th", "muted", title)))]),
      el("tbody", "", streams.slice(0, MOST_STREAMS).map((stream) => streamRow(stream, now))),
    ]),
  ]);
  // Without this, some browsers give the keyboard no way to scroll it.
  table.tabIndex = 0;
  const more = `The worst ${MOST_STREAMS} of ${count(streams.length)}. Search to see any other.`;
  return [table, streams.length > MOST_STREAMS ? el("small", "more muted", more) : null];
}

/** @param {Stream[]} streams */
function streamCounts(streams) {
  const words = streams.flatMap((stream) => [
    streamStatus(stream),
    stream.stale && "with a gap",
    stream.lagging && "lagging",
  ]);
  const order = [...WORST_FIRST, "ended", "not read here", "with a gap", "lagging"];
  const counts = order.map((word) => {
    const n = words.filter((other) => other === word).length;
    return n > 0 && `${count(n)} ${word}`;
  });
  return joined(counts) || "none";
}

/** @param {Feed} feed @param {string} wanted @param {number} now */
function feedView(feed, wanted, now) {
  const { store_error: storeError } = feed;
  /** @param {string} value @param {string} unit */
  const figure = (value, unit) => el("p", "", [el("b", "", value), el("span", "muted", unit)]);
  const origin = joined([`Feed of ${feed.cluster}`, feed.instance && `instance ${feed.instance}`]);
  const view = el("section", `card feed ${feed.status}`, [
    el("div", "summary", [
      el("div", "", [
        el("div", "row", [el("h2", "", feed.name), badge(feed.status)]),
        feed.cluster ? el("p", "muted", origin) : null,
      ]),
      el("div", "figures", [
        figure(duration(feed.lag_ms), " lag"),
        figure(eventRate(feed.events_per_second), " events/s"),
      ]),
    ]),
    el("p", "description", feed.description),
    storeError === null ? null : el("p", "store unhealthy", `✕ Checkpoint store: ${storeError}`),
    el("p", "counts muted", `Streams: ${streamCounts(feed.streams)}`),
    ...streamTable(feed, wanted, now),
  ]);
  view.dataset.feed = feed.name;
  return view;
}

/**
 * @param {Feed[]} feeds
 * @param {string} wanted What the search box holds, in lower case.
 * @param {number} now
 */
// eslint-disable-next-line no-unused-vars -- script.js calls it.
function drawFeeds(feeds, wanted, now) {
  // A large cluster pushes the feeds out of sight, so the header links to them.
  const worst = WORST_FIRST.find((status) => feeds.some((feed) => feed.status === status));
  const n = feeds.filter((feed) => feed.status === worst).length;
  const link = byId("to-feeds");
  patch(link, worst ? [badge(worst, `${n} ${n === 1 ? "feed" : "feeds"} ${worst}`)] : []);
  link.hidden = byId("feeds").hidden = feeds.length === 0;
  patch(byId("feeds"), feeds.map((feed) => feedView(feed, wanted, now)));
}
