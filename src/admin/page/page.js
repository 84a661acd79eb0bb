// Polls /status and draws it. Rates are the difference between two polls.
// Peers choose some of the text, so it enters the page only as text nodes, never as markup.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const SHORTEST_PLOT_SECONDS = 30;
const LONGEST_PLOT_SECONDS = 300;
// A failed emergency request keeps the first tile red for this long, and any failure is listed for that long.
const ALARM_SECONDS = 60;
const RECENT_SECONDS = 300;
// More would push the tiles off a phone's screen.
const MAX_NOTICES = 4;
const MAX_TROUBLE_ROWS = 8;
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
const perSecond = (value) => (Number.isNaN(value) ? "–" : `${value > 0 && value < 0.5 ? "<1" : whole(value)}/s`);
const percent = (ratio) => `${Math.round(100 * ratio)}%`;
const bytes = (count) => (count < 2 ** 20 ? `${whole(count / 1024)} KiB` : `${whole(count / 2 ** 20)} MiB`);
const words = (label) => label.replaceAll("_", " ");
const allServers = (status) => [...status.pools.flatMap((pool) => pool.servers), ...status.instances];
const stateOf = (server) => (server.state === "up" && server.unused_because ? "unused" : server.state);
const isOut = (server) => stateOf(server) !== "up";
const isDead = (pool) => Boolean(pool.balance) && pool.servers.every(isOut);
const allFailures = (classes) => classes.flatMap((one) => one.failures.map((failure) => ({ ...failure, class: one.class })));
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
    this.classes = now.classes.map((one, index) => this.class(one, before.classes[index]));
    this.servers = new Map(allServers(before).map((server) => [server.name, server]));
    this.clients = new Map(before.clients.map((client) => [client.remote, client]));
  }

  // Not a number until there are two statuses, so that the first paint cannot claim a calm.
  rate(now, before = now) {
    return this.seconds > 0 ? Math.max(0, now - before) / this.seconds : NaN;
  }

  class(now, before) {
    const earlier = (reason) => before.failures.find((old) => old.reason === reason)?.count ?? 0;
    return {
      class: now.class,
      served: this.rate(now.succeeded, before.succeeded),
      refused: this.rate(now.failed, before.failed),
      registrations: this.rate(now.registrations, before.registrations),
      failures: now.failures.map((failure) => ({ ...failure, rate: this.rate(failure.count, earlier(failure.reason)) })),
    };
  }

  level(now) {
    const before = this.before.priorities.find((old) => old.level === now.level);
    const reasons = now.refused.map(({ reason, count }) => {
      const rate = this.rate(count, before?.refused.find((old) => old.reason === reason)?.count ?? 0);
      return { reason, rate };
    });
    return {
      total: now,
      class: now.class,
      served: this.rate(now.served + now.redirected, before ? before.served + before.redirected : 0),
      refused: this.rate(refusedCount(now), before ? refusedCount(before) : 0),
      reasons: reasons.filter(({ rate }) => rate > 0),
    };
  }

  // What the plots remember of it.
  point() {
    const rates = this.classes.map(({ class: name, served, refused }) => [name, { served, refused }]);
    return { at: this.now.uptime_seconds, ...Object.fromEntries(rates) };
  }
}

function drawHeader(status) {
  document.title = `${status.host} · diagate`;
  byId("host").textContent = status.host;
  const readiness = status.obstacles.length ? pill("bad", "not ready for traffic") : pill("good", "ready");
  byId("readiness").replaceChildren(status.ready ? readiness : pill("warn", "shutting down"));
  byId("facts").textContent = [
    `version ${status.version}`,
    `up ${duration(status.uptime_seconds)}`,
    `busiest worker ${percent(Math.max(0, ...status.worker_load))}`,
    ...(status.resident_bytes === null ? [] : [bytes(status.resident_bytes)]),
  ].join(" · ");
  const notices = status.troubles.map(({ critical, text }) => [critical ? "bad" : "warn", `${text}.`]);
  const more = notices.length > MAX_NOTICES ? notices.splice(MAX_NOTICES - 1) : [];
  if (more.length) notices.push([more[0][0], `And ${more.length} more, which "diagate status" lists.`]);
  drawNotices(notices);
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

function drawEmergencyTile(status) {
  const marked = status.classes.filter((one) => one.class !== "ordinary");
  const [latest] = allFailures(marked).sort((a, b) => a.seconds_since_last - b.seconds_since_last);
  const [succeeded, failed] = [sum(marked, (one) => one.succeeded), sum(marked, (one) => one.failed)];
  const threat = status.troubles.find((trouble) => trouble.critical)?.text ?? status.obstacles[0];
  const last = latest && `the last ${duration(latest.seconds_since_last)} ago: ${latest.description}`;
  if (latest?.seconds_since_last < ALARM_SECONDS) {
    drawTile("emergency", "bad", `${whole(failed)} failed`, last);
  } else if (threat) {
    drawTile("emergency", "warn", "At risk", threat);
  } else if (latest) {
    drawTile("emergency", "warn", `${whole(failed)} failed earlier`, last);
  } else {
    drawTile("emergency", succeeded ? "good" : "", succeeded ? "None failed" : "None seen", `${whole(succeeded)} succeeded since the start`);
  }
}

function drawServersTile(status) {
  const servers = status.pools.flatMap((pool) => pool.servers);
  const isOverloaded = (server) => server.queued > 0 || status.reports.some((report) => report.server === server.name);
  const short = (server) => server.name.split(".")[0];
  const dead = status.pools.filter(isDead);
  const elsewhere = status.pools.filter((pool) => !isDead(pool)).flatMap((pool) => pool.servers);
  const overloaded = elsewhere.filter((server) => !isOut(server) && isOverloaded(server));
  const trouble = [
    ...dead.map((pool) => `pool ${pool.name} is out`),
    ...elsewhere.filter(isOut).map((server) => `${short(server)} ${stateOf(server)}`),
    ...(overloaded.length ? [`overloaded: ${overloaded.map(short).join(", ")}`] : []),
    ...(servers.length ? [] : ["none is configured"]),
  ];
  const headline = `${servers.length - servers.filter(isOut).length} of ${servers.length} up`;
  drawTile("servers", dead.length ? "bad" : trouble.length ? "warn" : "good", headline, trouble.join(" · ") || "all have room");
}

function drawRateTiles({ now, classes, seconds }) {
  if (!seconds) return ["served", "refused"].forEach((name) => drawTile(name, "", "–", "measuring"));
  const [served, failed] = [sum(classes, (one) => one.served), sum(classes, (one) => one.refused)];
  const succeeded = `${perSecond(served)} requests succeed, ${whole(now.in_flight)} in flight`;
  drawTile("served", "", perSecond(sum(classes, (one) => one.registrations)), succeeded);
  const [commonest] = allFailures(classes).sort((a, b) => b.rate - a.rate);
  const detail = failed ? `${percent(failed / (served + failed))} of requests, mostly ${commonest.description}` : "no request is failing";
  drawTile("refused", failed ? "warn" : "", perSecond(failed), detail);
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}

// Failed requests are stacked on the successful ones, so the top edge is what was offered.
function drawPlot(name, points) {
  const plot = byId(`plot-${name}`);
  const last = points.at(-1);
  if (!last) return;
  const span = Math.max(SHORTEST_PLOT_SECONDS, last.at - points[0].at);
  const served = (point) => point[name].served;
  const offered = (point) => point[name].served + point[name].refused;
  const top = roundUp(Math.max(10, ...points.map(offered)));
  const place = (point, value) => `${100 - (100 * (last.at - point.at)) / span},${100 - (100 * value(point)) / top}`;
  const trace = (value) => points.map((point) => place(point, value));
  for (const [series, lower, upper] of [["served", () => 0, served], ["refused", served, offered]]) {
    plot.querySelector(`.${series}.area`).setAttribute("d", `M${[...trace(upper), ...trace(lower).reverse()].join("L")}Z`);
    plot.querySelector(`.${series}.line`).setAttribute("d", `M${trace(upper).join("L")}`);
    plot.querySelector(`.legend .${series}`).textContent = `${series === "served" ? "succeeded" : "failed"} ${perSecond(last[name][series])}`;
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
    made.dataset.heading = heading.replace("#", "");
    made.classList.toggle("blank", ["", "–"].includes(made.textContent));
    made.classList.toggle("labelled", heading.endsWith(" by") || heading.endsWith(" through"));
    if (made.textContent.length > 20) made.title = made.textContent;
    return made;
  };
  const line = (cells) => element("tr", "", ...Object.entries(columns).map(cells));
  table.replaceChildren(
    element("thead", "", line(([heading]) => cell("th", heading, heading.replace("#", "")))),
    element("tbody", "", ...rows.map((row) => line(([heading, fill]) => cell("td", heading, fill(row))))),
  );
}

const statePill = (server) => pill(STATE_TONES[stateOf(server)], stateOf(server));
const troubleOf = (server) => server.unused_because || (server.state !== "up" && server.last_error);
// Dead pools first, then those with a server out of use. Others keep their order.
const troubleFirst = (pools) => pools.toSorted((a, b) => isDead(b) - isDead(a) || b.servers.some(isOut) - a.servers.some(isOut));

function drawTrouble(step) {
  const out = troubleFirst(step.now.pools).flatMap((pool) => pool.servers.filter(isOut).map((server) => ({ ...server, pool })));
  byId("out").parentElement.hidden = !out.length;
  byId("out-count").textContent = `(${out.length > MAX_TROUBLE_ROWS ? `${MAX_TROUBLE_ROWS} of ` : ""}${out.length})`;
  drawTable("out", out.slice(0, MAX_TROUBLE_ROWS), "", {
    State: statePill,
    Pool: ({ pool }) => toned("bad", isDead(pool), pool.name),
    Server: (server) => server.name,
    Why: (server) => element("span", "faint", troubleOf(server) || ""),
  });
  const recent = (failure) => failure.seconds_since_last < RECENT_SECONDS;
  const byClass = step.classes.map((one) => ({ ...one, failures: one.failures.filter(recent).sort((a, b) => b.count - a.count) }));
  const failures = allFailures(byClass).slice(0, MAX_TROUBLE_ROWS);
  byId("failures").parentElement.hidden = !failures.length;
  drawTable("failures", failures, "", {
    Class: (failure) => pill(failure.class === "ordinary" ? "warn" : "bad", failure.class),
    "#Now": (failure) => perSecond(failure.rate),
    "#In all": (failure) => whole(failure.count),
    "#Last": (failure) => `${duration(failure.seconds_since_last)} ago`,
    Cause: (failure) => failure.description,
  });
}

function drawServers(step) {
  const below = (text) => (text ? element("div", "faint", text) : "");
  const groups = [...troubleFirst(step.now.pools), { name: "other instances", servers: step.now.instances }];
  const rows = groups.flatMap((pool) =>
    pool.servers.toSorted((a, b) => isOut(b) - isOut(a)).map((server, index) => ({ ...server, pool: index ? null : pool, before: step.servers.get(server.name) ?? server })),
  );
  drawTable("servers", rows, "No pool is configured.", {
    Pool: ({ pool }) => (pool ? element("span", "", pool.name, " ", element("span", "faint", BALANCES[pool.balance] ?? ""), below(pool.alias && `as ${pool.alias}`)) : ""),
    State: statePill,
    Server: ({ name, host }) => element("span", "", name, below(name !== host && host)),
    "#Answers": (row) => perSecond(step.rate(row.answers, row.before.answers)),
    "#Mean latency": ({ answers, latency_seconds, before }) =>
      answers > before.answers ? `${((1000 * (latency_seconds - before.latency_seconds)) / (answers - before.answers)).toFixed(1)} ms` : "–",
    "#Pending / limit": (row) => gauge(row.pending / row.limit, row.queued ? "warn" : "good", `${whole(row.pending)} / ${whole(row.limit)}`),
    "#Queued": (row) => toned("warn", row.queued, whole(row.queued)),
    "#Capacity": ({ capacity }) => (capacity === null ? "–" : perSecond(capacity)),
    "Held by": ({ bound }) => (bound === "nothing" ? "–" : bound),
    "#Its load": ({ reported_load: load }) => (load === null ? "–" : percent(load)),
    "#Timeouts": (row) => toned("bad", row.events.timeout - row.before.events.timeout, whole(row.events.timeout)),
    "Address or trouble": (row) => element("span", "faint", troubleOf(row) || (row.address ?? "dials in")),
  });
}

function drawLists(step) {
  const { now } = step;
  drawTable("priorities", step.levels, "", {
    Level: (level) => element("span", "", `${level.total.level} `, element("span", "faint", level.class)),
    "#Served": (level) => perSecond(level.served),
    "#Refused": (level) => toned(level.class === "ordinary" ? "warn" : "bad", level.refused, perSecond(level.refused)),
    "#In all": (level) => whole(refusedCount(level.total)),
    Why: (level) => level.reasons.sort((a, b) => b.rate - a.rate).map(({ reason }) => words(reason)).join(", "),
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
  if (step.seconds) points = [...points, step.point()].filter(({ at }) => at >= status.uptime_seconds - LONGEST_PLOT_SECONDS);
  previous = status;
  drawHeader(status);
  drawEmergencyTile(status);
  drawServersTile(status);
  drawRateTiles(step);
  drawTrouble(step);
  for (const name of Object.keys(CLASSES)) drawPlot(name, points);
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
    byId("readiness").replaceChildren(pill("bad", "no answer"));
    for (const name of ["emergency", "servers", "refused", "served"]) drawTile(name, "", "–", "not known");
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
  plot.querySelector("svg").ariaLabel = `${title}: requests that succeeded and failed, per second`;
  byId("plots").append(plot);
}
poll();
