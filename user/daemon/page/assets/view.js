// Turns the document into elements. `context` has the document as `data`, the `query` that it
// answers, `link()` to change that, and `rates()` for a counter's history.
import {amount, bar, colour, count, duration, element as e, percent, ring, sparkline}
  from "./draw.js";

function badge(tone, text) {
  return e(`span.badge.${tone}`, text);
}

export function identity({data}) {
  return [e("bdi.node", data.node), data.not_ready ? badge("bad", "not ready") : badge("good", "ready"),
    e("span.quiet", `version ${data.version}`)];
}

function tile(title, figure, ...more) {
  return e("section.tile", e("h2", title), e("p.figure", figure), more);
}

function rateTile(title, rates) {
  return tile(title, [amount(rates.at(-1)), " ", e("small", "packets/s")], sparkline(rates));
}

function tiles({data, rates}) {
  const {totals, states} = data, dropped = Object.values(totals.drops).reduce((a, b) => a + b, 0);
  return e("div.tiles",
    rateTile("Forwarded", rates("forwarded", totals.forwarded)),
    totals.returned && rateTile("Replies", rates("returned", totals.returned)),
    rateTile("Dropped", rates("dropped", dropped)),
    tile("Backends", [count(states.up), e("small", " up")], e("p.badges",
      states.down && badge("bad", `${count(states.down)} down`),
      states.draining && badge("warn", `${count(states.draining)} draining`),
      e("span.quiet", `in ${count(data.service_count, "service")}`))),
    tile("Flows on record", count(totals.flows), e("p.quiet", `of ${count(totals.max_flows)}`)));
}

function panel(id, title, rows) {
  return rows.length && e("section.panel", {id}, e("h2", title),
    e("ul", rows.map(([name, ...rest]) => e("li", e("bdi", name), e("span.badges", rest)))));
}

function peerRow(peer) {
  const state = !peer.connected ? badge("bad", "not connected")
    : peer.in_sync ? badge("good", "in sync") : badge("warn", "catching up");
  return [peer.address, peer.connected && peer.lag >= 0 &&
    e("span.quiet", `lag ${Math.round(peer.lag * 1000)} ms`), state];
}

function fleetRow(fleet) {
  return [`revision ${fleet.revision}`, fleet.errors && badge("warn", count(fleet.errors, "error")),
    fleet.connected ? badge("good", "connected") : badge("bad", "not connected")];
}

function panels({data, rates}) {
  const drops = Object.entries(data.totals.drops)
    .map(([reason, total]) => [reason, total, rates(`drop ${reason}`, total).at(-1)])
    .filter(([, total]) => total).map(([reason, total, rate]) =>
      [reason, e("span.quiet", `${count(total)} in all`), badge(rate ? "bad" : "plain", `${amount(rate)}/s`)]);
  return e("div.panels",
    panel("interfaces", "Interfaces", data.interfaces.map(({name, mode, problem}) =>
      [name, e("span.quiet", `${mode} XDP`), problem ? badge("bad", problem) : badge("good", "up")])),
    panel("drops", "Drops by reason", drops.length ? drops : [["None"]]),
    panel("peers", "Peers", (data.peers ?? []).map(peerRow)),
    panel("etcd", "etcd", data.fleet ? [fleetRow(data.fleet)] : []));
}

export function overview(context) {
  const {not_ready, warnings = []} = context.data;
  return [e("div", not_ready && e("p.notice.bad", `Not ready for traffic: ${not_ready}`),
    warnings.slice(0, 5).map(text => e("p.notice", text)),
    warnings.length > 5 && e("p.notice", `ringlb status lists ${warnings.length - 5} more warnings.`)),
  tiles(context), panels(context)];
}

function drainText({waits_for, flows, clients, left: seconds}) {
  const left = `${duration(1000 * seconds)} left`;
  return {
    table: "Still takes new flows",
    count: "Counting its flows",
    flows: `${count(flows, "open flow")}; ${left} if they stay silent`,
    clients: `${count(clients, "persistent client")}; ${left} if they stay silent`,
    watch: `Silent connections may be open; ${left}`,
    unrecorded: `Had packets lately; ${left}`,
    nothing: "Empty: no connection can be open",
  }[waits_for];
}

function notes(backend, now) {
  const age = backend.state === "down" && backend.since &&
    ` (for ${duration(1000 * (now - backend.since))})`;
  return [backend.drain && drainText(backend.drain), backend.reason && backend.reason + (age || ""),
    backend.next_hop_problem, backend.guest && "Listed only by a peer; gets no new flows",
    backend.state === "down" && !backend.reason && "Waiting for its first check"]
    .filter(Boolean).map(text => e("p.note", text));
}

const COLUMNS = ["Weight", "Records", "New/s", "Bits/s", "Packets/s"];

function backendRow({data, rates}, service, backend) {
  const rate = field => rates(JSON.stringify([service.name, backend.address, field]), backend[field]);
  const packets = rate("packets"), bits = rate("bytes").map(bytes => 8 * bytes);
  const recorded = service.recording || service.translates || backend.flows;
  const figures = [count(backend.weight), recorded ? count(backend.flows) : "–",
    amount(rate("connections").at(-1)), amount(bits.at(-1)), amount(packets.at(-1))];
  const tone = backend.next_hop_problem ? "bad" : {up: "good", down: "bad", draining: "warn"}[backend.state];
  return e("tr",
    e("th.backend", {scope: "row"}, e(`span.swatch.${colour(backend)}`), backend.address,
      backend.name && e("bdi.name", backend.name)),
    e("td.state", e("span.badges", badge(tone, backend.state), backend.backup && badge("plain", "backup")),
      notes(backend, data.time)),
    e("td.share", bar(backend, service.size), percent(backend.slots, service.size)),
    figures.map((text, i) => e("td.number", {"data-label": COLUMNS[i]}, text)),
    e("td.history", sparkline(packets)));
}

function backendTable(context, service) {
  return service.backends.length && e("table",
    e("thead", e("tr", e("th", "Backend"), e("th", "State"), e("th", "Share"),
      COLUMNS.map(title => e("th.number", title)), e("th.history", "History"))),
    e("tbody", service.backends.map(backend => backendRow(context, service, backend))));
}

function matchText(service) {
  const list = (items, total) =>
    items.join(", ") + (total > items.length ? ` and ${count(total - items.length)} more` : "");
  const ports = service.ports.map(([first, last]) =>
    first === last ? first : last - first === 65535 ? "any" : `${first}-${last}`);
  return [list(service.addresses, service.address_count),
    `${["tcp", "udp"].filter(name => service[name]).join(", ")} port ${list(ports, service.port_count)}`,
    service.forward].join(" · ");
}

function serviceBadges(service) {
  return [!service.active && badge("bad", "no backend for new flows"),
    service.active && !service.healthy && badge("bad", "no backend is healthy"),
    service.watched_slots && badge("plain", `watching ${percent(service.watched_slots, service.size)}` +
      (service.watch_left_ms ? `, ${duration(service.watch_left_ms)} left` : ""))];
}

function serviceRates({rates}, service) {
  const rate = field => rates(JSON.stringify([service.name, field]), service[field]);
  const packets = rate("packets"), dropped = rate("dropped").at(-1), bytes = rate("bytes").at(-1);
  const replies = rate("reply_bytes").at(-1);
  const figure = (value, unit) => e("span", e("b", amount(value)), ` ${unit}`);
  return e("p.rates", dropped && badge("bad", `${amount(dropped)} dropped/s`),
    figure(rate("connections").at(-1), "new/s"), figure(bytes && 8 * bytes, "bits/s"),
    service.translates && figure(replies && 8 * replies, "bits/s back"),
    figure(packets.at(-1), "packets/s"), sparkline(packets));
}

function pager({link}, {page, page_size, matches}, noun) {
  const first = page * page_size, last = Math.min(first + page_size, matches);
  const step = (text, rel, to, possible) =>
    possible ? e("a", {rel, href: link({page: to})}, text) : e("span.quiet", text);
  return matches > page_size && e("nav", {"aria-label": `Pages of ${noun}s`},
    step("Previous", "prev", page - 1, page > 0),
    e("span", `${count(first + 1)} to ${count(last)} of ${count(matches, noun)}`),
    step("Next", "next", page + 1, last < matches));
}

function serviceCard(context, service) {
  const alone = context.query.get("service"), hidden = service.matches - service.backends.length;
  const own = changes => context.link({service: service.name, page: "", search: "", ...changes});
  return e("article.service",
    e("header", e("div", e("h2", e("a", {href: own({trouble: ""})}, e("bdi", service.name)),
      serviceBadges(service)), e("p.quiet", matchText(service))), serviceRates(context, service)),
    ring(service),
    e("div.members", backendTable(context, service) || e("p.quiet", "No backends to show."),
      alone ? pager(context, service, "backend")
        : hidden && e("nav", e("a", {href: own({})}, `${count(hidden, "more backend")}`))));
}

export function services(context) {
  const {data, link, query} = context, alone = query.get("service");
  const none = alone ? "There is no such service."
    : data.service_count ? "Nothing matches." : "There are no services.";
  return [alone ? e("nav", e("a", {href: link({service: "", page: "", search: ""})}, "All services"))
    : pager(context, data, "service") || e("nav"),
  e("div", data.services.map(service => serviceCard(context, service)),
    !data.services.length && e("p.none", none)),
  !alone && pager(context, data, "service")];
}
