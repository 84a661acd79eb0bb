// Polls /status and draws it. Rates are the difference between two polls.
// Peers choose some of the text, so it enters the page only as text nodes, never as markup.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const SHORTEST_PLOT_SECONDS = 30;
const LONGEST_PLOT_SECONDS = 300;
// A refused emergency request stays on the first tile for this long.
const ALARM_SECONDS = 60;
const MAX_CLIENTS = 100;
const MAX_WAYS = 20;
const CLASSES = { emergency: "Emergency", priority: "Priority and MPS", ordinary: "Ordinary" };
const STATE_TONES = { up: "good", connecting: "warn", suspect: "warn", draining: "warn", ejected: "bad", unused: "bad", down: "bad" };
const BALANCES = { load: "by load", identity: "by identity", failover: "in order" };
// Whom a rate report's allowance is for (RFC 8582 §6.3).
const RATE_HOLDERS = { host: " per client", realm: " per realm", peer: "" };
const APPLICATIONS = { 16777216: "Cx", 16777217: "Sh", 16777251: "S6a" };

const byId = (id) => document.getElementById(id);
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const whole = (value) => Math.round(value).toLocaleString("en");
const perSecond = (value) => `${value > 0 && value < 0.5 ? "<1" : whole(value)}/s`;
const percent = (ratio) => `${Math.round(100 * ratio)}%`;
const bytes = (count) => (count < 2 ** 20 ? `${whole(count / 1024)} KiB` : `${whole(count / 2 ** 20)} MiB`);
const words = (label) => label.replaceAll("_", " ");
const allServers = (status) => [...status.pools.flatMap((pool) => pool.servers), ...status.instances];
const stateOf = (server) => (server.state === "up" && server.unused_because ? "unused" : server.state);
const refusedCount = (level) => sum(level.refused, (refusals) => refusals.count);

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

const pill = (tone, text) => element("span", `pill ${tone}`, text);
const toned = (tone, value, text) => (value > 0 ? element("span", `figure ${tone}`, text) : text);

function gauge(ratio, tone, text) {
  const bar = element("span", tone);
  bar.style.width = percent(Math.min(1, ratio));
  return element("span", "", text, element("span", "gauge", bar));
}

// The change from one status to the next.
class Step {
  constructor(before, now) {
    this.before = before;
    this.now = now;
    this.seconds = now.uptime_seconds - before.uptime_seconds;
    this.levels = now.priorities.map((level) => this.level(level));
    this.servers = new Map(allServers(before).map((server) => [server.name, server]));
    this.clients = new Map(before.clients.map((client) => [client.remote, client]));
  }

  rate(now, before = now) {
    return this.seconds > 0 ? Math.max(0, now - before) / this.seconds : 0;
  }

  level(now) {
    const before = this.before.priorities.find((old) => old.level === now.level);
    const reasons = now.refused.map(({ reason, cause, count }) => {
      const rate = this.rate(count, before?.refused.find((old) => old.reason === reason)?.count ?? 0);
      return { reason, cause, rate };
    });
    return {
      total: now,
      class: now.class,
      served: this.rate(now.served + now.redirected, before ? before.served + before.redirected : 0),
      refused: sum(reasons, ({ rate }) => rate),
      reasons: reasons.filter(({ rate }) => rate > 0),
    };
  }

  // What the plots and the first tile remember of it.
  point() {
    const rates = (name) => {
      const levels = this.levels.filter((level) => level.class === name);
      return [name, { served: sum(levels, (level) => level.served), refused: sum(levels, (level) => level.refused) }];
    };
    const marked = this.levels.filter((level) => level.class !== "ordinary").flatMap((level) => level.reasons);
    const failed = this.seconds * sum(marked.filter(({ cause }) => cause !== "request"), ({ rate }) => rate);
    return { at: this.now.uptime_seconds, failed, ...Object.fromEntries(Object.keys(CLASSES).map(rates)) };
  }
}

// The reasons of these levels, the most frequent first.
function why(levels) {
  const rates = new Map();
  for (const { reason, rate } of levels.flatMap((level) => level.reasons)) {
    rates.set(reason, (rates.get(reason) ?? 0) + rate);
  }
  return [...rates].sort((a, b) => b[1] - a[1]).map(([reason]) => words(reason));
}

function drawHeader(status) {
  document.title = `${status.host} · diagate`;
  byId("host").textContent = status.host;
  byId("readiness").replaceChildren(status.ready ? pill("good", "ready") : pill("warn", "shutting down"));
  byId("facts").textContent = [
    `version ${status.version}`,
    `up ${duration(status.uptime_seconds)}`,
    `busiest worker ${percent(Math.max(0, ...status.worker_load))}`,
    ...(status.resident_bytes === null ? [] : [bytes(status.resident_bytes)]),
  ].join(" · ");
  const notices = [
    status.last_reload_failed && ["bad", "The last reload failed, so the previous configuration is in force. The log says why."],
    status.needs_restart.length && ["warn", `A restart is needed to apply: ${status.needs_restart.join(", ")}.`],
    ...status.tables.map((table) => table.stale && ["bad", `The table ${table.name} cannot follow its source.`]),
  ];
  drawNotices(notices.filter(Boolean));
}

function drawNotices(notices) {
  // A screen reader speaks them whenever they are replaced.
  if (byId("notices").textContent !== notices.map(([, text]) => text).join("")) {
    byId("notices").replaceChildren(...notices.map(([tone, text]) => element("p", `notice ${tone}`, text)));
  }
}

function drawTile(name, tone, headline, detail) {
  const tile = byId(`tile-${name}`);
  tile.className = tone;
  tile.querySelector("strong").textContent = headline;
  tile.querySelector("p").textContent = tile.querySelector("p").title = detail;
}

function drawTiles({ now, levels }, points) {
  const marked = now.priorities.filter((level) => level.class !== "ordinary");
  const everFailed = sum(marked.flatMap((level) => level.refused), ({ cause, count }) => (cause === "request" ? 0 : count));
  const failed = sum(points.filter(({ at }) => at > now.uptime_seconds - ALARM_SECONDS), (point) => point.failed);
  const since = `${whole(sum(marked, (level) => level.served))} served, ${whole(everFailed)} refused in all`;
  if (failed > 0) {
    drawTile("emergency", "bad", `${whole(failed)} refused`, "within the last minute");
  } else {
    drawTile("emergency", everFailed ? "warn" : "good", everFailed ? "None refused now" : "None refused", since);
  }

  const servers = now.pools.flatMap((pool) => pool.servers);
  const out = servers.filter((server) => stateOf(server) !== "up");
  const isOverloaded = (server) => server.queued > 0 || now.reports.some((report) => report.server === server.name);
  const overloaded = servers.filter((server) => server.state === "up" && isOverloaded(server));
  const short = (server) => server.name.split(".")[0];
  const trouble = out.map((server) => `${short(server)} ${stateOf(server)}`);
  if (overloaded.length) trouble.push(`overloaded: ${overloaded.map(short).join(", ")}`);
  const poolIsOut = now.pools.some((pool) => pool.balance && pool.servers.every((server) => stateOf(server) !== "up"));
  const tone = poolIsOut ? "bad" : trouble.length ? "warn" : "good";
  drawTile("servers", tone, `${servers.length - out.length} of ${servers.length} up`, trouble.join(" · ") || "all have room");

  const [served, refused] = [sum(levels, (level) => level.served), sum(levels, (level) => level.refused)];
  drawTile("served", "", perSecond(served), `${whole(now.in_flight)} in flight`);
  const detail = refused ? `${percent(refused / (served + refused))} of requests, mostly ${why(levels)[0]}` : "nothing is being refused";
  drawTile("refused", refused ? "warn" : "", perSecond(refused), detail);
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}

// Refused requests are stacked on the served ones, so the top edge is what was offered.
function drawPlot(name, points) {
  const plot = byId(`plot-${name}`);
  const last = points.at(-1);
  const span = Math.max(SHORTEST_PLOT_SECONDS, last.at - points[0].at);
  const served = (point) => point[name].served;
  const offered = (point) => point[name].served + point[name].refused;
  const top = roundUp(Math.max(10, ...points.map(offered)));
  const place = (point, value) => `${100 - (100 * (last.at - point.at)) / span},${100 - (100 * value(point)) / top}`;
  const trace = (value) => points.map((point) => place(point, value));
  for (const [series, lower, upper] of [["served", () => 0, served], ["refused", served, offered]]) {
    plot.querySelector(`.${series}.area`).setAttribute("d", `M${[...trace(upper), ...trace(lower).reverse()].join("L")}Z`);
    plot.querySelector(`.${series}.line`).setAttribute("d", `M${trace(upper).join("L")}`);
    plot.querySelector(`.legend .${series}`).textContent = `${series} ${perSecond(last[name][series])}`;
  }
  plot.querySelector(".top").textContent = perSecond(top);
  plot.querySelector(".middle").textContent = perSecond(top / 2);
  plot.querySelector(".since").textContent = `${duration(span)} ago`;
}

// `columns` maps each heading to the function that fills its cells. A leading # marks a column of numbers.
function drawTable(id, rows, whenEmpty, columns) {
  const table = byId(id);
  // Redrawing would take away the text that someone is copying.
  if (!getSelection().isCollapsed && table.contains(getSelection().anchorNode)) return;
  if (!rows.length) return table.replaceChildren(element("caption", "faint", whenEmpty));
  const cell = (tag, heading, content) => {
    const made = element(tag, heading.startsWith("#") ? "number" : "", content);
    if (made.textContent.length > 20) made.title = made.textContent;
    return made;
  };
  const line = (cells) => element("tr", "", ...Object.entries(columns).map(cells));
  table.replaceChildren(
    element("thead", "", line(([heading]) => cell("th", heading, heading.replace("#", "")))),
    element("tbody", "", ...rows.map((row) => line(([heading, fill]) => cell("td", heading, fill(row))))),
  );
}

function drawServers(step) {
  const below = (text) => (text ? element("div", "faint", text) : "");
  const groups = [...step.now.pools, { name: "other instances", servers: step.now.instances }];
  const rows = groups.flatMap((pool) =>
    pool.servers.map((server, index) => ({ ...server, pool: index ? null : pool, before: step.servers.get(server.name) ?? server })),
  );
  drawTable("servers", rows, "No pool is configured.", {
    Pool: ({ pool }) => (pool ? element("span", "", pool.name, " ", element("span", "faint", BALANCES[pool.balance] ?? ""), below(pool.alias && `as ${pool.alias}`)) : ""),
    Server: ({ name, host }) => element("span", "", name, below(name !== host && host)),
    State: (row) => pill(STATE_TONES[stateOf(row)], stateOf(row)),
    "#Answers": (row) => perSecond(step.rate(row.answers, row.before.answers)),
    "#Mean latency": ({ answers, latency_seconds, before }) =>
      answers > before.answers ? `${((1000 * (latency_seconds - before.latency_seconds)) / (answers - before.answers)).toFixed(1)} ms` : "–",
    "#Pending / limit": (row) => gauge(row.pending / row.limit, row.queued ? "warn" : "good", `${whole(row.pending)} / ${whole(row.limit)}`),
    "#Queued": (row) => toned("warn", row.queued, whole(row.queued)),
    "#Capacity": ({ capacity }) => (capacity === null ? "–" : perSecond(capacity)),
    "Held by": ({ bound }) => (bound === "nothing" ? "–" : bound),
    "#Its load": ({ reported_load: load }) => (load === null ? "–" : percent(load)),
    "#Timeouts": (row) => toned("bad", row.events.timeout - row.before.events.timeout, whole(row.events.timeout)),
    "Address or trouble": (row) => element("span", "faint", row.unused_because || (row.state !== "up" && row.last_error) || (row.address ?? "dials in")),
  });
}

function drawLists(step) {
  const { now } = step;
  drawTable("priorities", step.levels, "", {
    Level: (level) => element("span", "", `${level.total.level} `, element("span", "faint", level.class)),
    "#Served": (level) => perSecond(level.served),
    "#Refused": (level) => toned(level.class === "ordinary" ? "warn" : "bad", level.refused, perSecond(level.refused)),
    "#In all": (level) => whole(refusedCount(level.total)),
    Why: (level) => why([level]).join(", "),
  });
  drawTable("reports", now.reports, "No server asks for less traffic.", {
    From: (report) => report.server,
    Scope: (report) => `${report.scope}, ${APPLICATIONS[report.application] ?? report.application}`,
    "#Asks for": (report) =>
      report.max_rate === null
        ? `${whole(report.reduction_percent)}% less`
        : `at most ${perSecond(report.max_rate)}${RATE_HOLDERS[report.scope]}`,
    "#Ends in": (report) => duration(report.seconds_left),
  });
  const some = now.client_count > now.clients.length ? `the busiest ${now.clients.length} of ` : "";
  byId("client-count").textContent = `(${some}${whole(now.client_count)})`;
  const rate = (client, field) => step.rate(client[field], step.clients.get(client.remote)?.[field]);
  drawTable("clients", now.clients.toSorted((a, b) => a.host.localeCompare(b.host)), "No client is connected.", {
    Client: (client) => client.host,
    From: (client) => element("span", "faint", client.remote),
    "#Connected": (client) => duration(client.connected_seconds),
    "#Requests": (client) => perSecond(rate(client, "requests")),
    "#Refused": (client) => toned("warn", rate(client, "refused"), perSecond(rate(client, "refused"))),
    "#Pending": (client) => whole(client.pending),
    "#Asked for": (client) => (client.asked_reduction_percent ? `${client.asked_reduction_percent}% less` : "–"),
  });
  const closed = Object.entries(now.connections_closed).map(([reason, count]) => `${whole(count)} ${words(reason)}`);
  byId("closed").textContent = closed.length ? `Connections closed since the start: ${closed.join(", ")}.` : "";
  const ways = now.ways.slice(0, MAX_WAYS).sort((a, b) => a.host.localeCompare(b.host));
  byId("ways").parentElement.hidden = !ways.length;
  byId("way-count").textContent = `(${now.way_count > ways.length ? `the latest ${ways.length} of ` : ""}${whole(now.way_count)})`;
  drawTable("ways", ways, "", {
    Node: (way) => way.host,
    "Reached through": (way) => way.via,
    "#Idle": (way) => duration(way.idle_seconds),
  });
  byId("rewrites").parentElement.hidden = !now.rewrites.length;
  drawTable("rewrites", now.rewrites, "", {
    Rule: (rewrite) => rewrite.rule,
    "#Changed": (rewrite) => whole(rewrite.changed),
    "#Skipped": (rewrite) => toned("warn", rewrite.skipped, whole(rewrite.skipped)),
  });
  byId("tables").parentElement.hidden = !now.tables.length;
  drawTable("tables", now.tables, "", {
    Table: (table) => table.name,
    "#Rows": (table) => whole(table.rows),
    "#Memory": (table) => bytes(table.bytes),
    "#Age": (table) => toned("bad", table.stale, duration(table.age_seconds)),
    "#Hits": (table) => whole(table.hits),
    "#Misses": (table) => whole(table.misses),
  });
}

let previous = null;
let points = [];

function draw(status) {
  if (previous && status.uptime_seconds < previous.uptime_seconds) {
    // The relay has restarted, and its counts with it.
    [previous, points] = [null, []];
  }
  const step = new Step(previous ?? status, status);
  if (previous) points = [...points, step.point()].filter(({ at }) => at >= status.uptime_seconds - LONGEST_PLOT_SECONDS);
  previous = status;
  drawHeader(status);
  drawTiles(step, points);
  for (const name of Object.keys(CLASSES)) drawPlot(name, points.length ? points : [step.point()]);
  drawServers(step);
  drawLists(step);
}

async function fetchStatus() {
  const reply = await fetch(`status?clients=${MAX_CLIENTS}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!reply.ok) throw new Error(`HTTP ${reply.status}`);
  return reply.json();
}

async function poll() {
  const status = await fetchStatus().catch((error) => {
    drawNotices([["bad", `The relay does not answer (${error.message}). What follows is out of date.`]]);
  });
  // The first status gives no rates, so the second follows soon.
  setTimeout(poll, status && !previous ? POLL_MS / 4 : POLL_MS);
  document.querySelector("main").classList.toggle("stale", !status);
  if (status) draw(status);
}

for (const [name, title] of Object.entries(CLASSES)) {
  const plot = byId("plot").content.firstElementChild.cloneNode(true);
  plot.id = `plot-${name}`;
  plot.querySelector("h2").textContent = title;
  plot.querySelector("svg").ariaLabel = `${title}: requests served and refused per second`;
  byId("plots").append(plot);
}
poll();
