// Builds the rows of the page's lists.
import { html } from './dom.js';
import { drawPaths, drawSwitch, isImpaired } from './draw.js';

export const count = (n) => (n ?? 0).toLocaleString('en');

const badge = (text, tone = text) => html('span', { class: `badge ${tone}` }, text);

// tone names the colour of a condition.
const tone = (condition) => (isImpaired(condition) ? 'impaired' : condition.state);

const stateBadge = (condition) =>
  badge(isImpaired(condition) ? `${condition.state} (${condition.cause})` : condition.state, tone(condition));

// watchText says what would find a silent failure, and how soon.
function watchText({ watched_by: watchers, detection_ms: ms }) {
  if (!ms) return 'nothing';
  return `${watchers?.join(' and ') || "LDP's timers only"}, in ${ms < 1000 ? `${ms} ms` : `${ms / 1000} s`}`;
}

// note returns a line of small print. It leaves out empty parts, and puts dots between the rest.
const note = (...parts) =>
  html('div', { class: 'note' }, parts.filter(Boolean).map((part, i) => [i > 0 && ' · ', html('bdi', {}, part)]));

// reason returns a paragraph with a condition's reason, if it has one.
const reason = (condition, prefix) =>
  condition.reason && html('p', { class: `reason ${tone(condition)}` }, prefix, condition.reason);

const tableRow = (cells, tag = 'td') => html('tr', {}, cells.map((cell) => html(tag, {}, cell)));

export const table = (heads, rows) =>
  html('div', { class: 'scroll' }, html('table', {}, html('thead', {}, tableRow(heads, 'th')), html('tbody', {}, rows)));

function rate(bits) {
  const power = Math.min(4, Math.floor(Math.log10(bits || 1) / 3));
  return `${Number((bits / 1000 ** power).toPrecision(4))} ${['', 'k', 'M', 'G', 'T'][power]}bit/s`;
}

// time formats a time in the browser's zone. The Swedish locale gives the order of ISO 8601.
function time(text) {
  const at = new Date(text);
  return `${at.toLocaleDateString('sv')} ${at.toLocaleTimeString('sv')}`;
}

export function pseudowireRow(pw, self, expanded) {
  const { config } = pw;
  const attachment = config.vlan ? `${config.interface} vlan ${config.vlan}` : config.interface;
  // The reason of a failed or impaired path is shown unless the pseudowire gives the same one.
  const pathReason = (path, i) =>
    (path.state === 'down' || isImpaired(path)) && path.reason !== pw.reason && reason(path, i === 0 ? 'Primary: ' : 'Backup: ');
  return html('article', { class: `row ${tone(pw)}`, 'data-name': pw.name },
    html('div', { class: 'about' },
      html('div', {},
        html('button', { class: 'name', 'data-toggle': pw.name, 'aria-expanded': String(expanded) }, html('bdi', {}, pw.name)),
        stateBadge(pw),
        pw.state === 'up' && pw.protection && badge(pw.protection)),
      config.description && note(config.description),
      note(attachment, config.signaling ?? 'ms-pw', config.id && `ID ${config.id}`, config.bandwidth && rate(config.bandwidth))),
    html('div', { class: 'picture' },
      html('div', { class: 'scroll' }, drawPaths(pw, self)),
      reason(pw),
      pw.paths.map(pathReason)),
    expanded && pseudowireDetails(pw));
}

function pseudowireDetails(pw) {
  const bothEnds = (name, get) => tableRow([name, get(pw.local) || '–', get(pw.remote) || '–']);
  const traffic = (name, direction) =>
    tableRow([name, ...['packets', 'bytes', 'drops'].map((unit) => count(pw.counters[`${direction}_${unit}`]))]);
  const fragments = (n) => n > 0 && tableRow(['Received as fragments', '–', '–', count(n)]);
  const pathRow = (path, i) => tableRow([
    i === 0 ? 'Primary' : 'Backup',
    path.state === 'down' ? '–' : watchText(path),
    path.path_mtu ?? '–',
    path.vccv_bfd ? [path.vccv_bfd, note(path.vccv_bfd_reason)] : '–',
  ]);
  const eventRow = (event) => tableRow([
    html('time', {}, time(event.time)),
    [stateBadge(event), event.state === 'up' && event.protection && badge(event.protection)],
    event.reason,
  ]);
  return html('div', { class: 'details' },
    table(['Signalled', 'Local', 'Remote'], [
      bothEnds('Label', (end) => end.label),
      bothEnds('Type', (end) => end.type),
      bothEnds('MTU', (end) => end.mtu),
      bothEnds('Control word', (end) => end.label && (end.control_word ? 'on' : 'off')),
      bothEnds('Status', (end) => end.status),
      bothEnds('Description', (end) => end.description && html('bdi', {}, end.description)),
    ]),
    pw.counters && table(['Traffic', 'Packets', 'Bytes', 'Drops'],
      [traffic('Sent', 'sent'), traffic('Received', 'received'), fragments(pw.counters.received_fragments)]),
    pw.paths.length > 0 && table(['Path', 'Watched by', 'MTU', 'VCCV BFD'], pw.paths.map(pathRow)),
    table(['Last events', '', ''], (pw.events ?? []).toReversed().map(eventRow)));
}

function segmentNote(segment) {
  const labels = `in ${segment.local.label ?? '–'}, out ${segment.remote.label ?? '–'}`;
  return note(segment.peer, segment.fec, labels, segment.stale && 'stale');
}

export function switchRow(crossConnect, self) {
  const { name, signaling, id, source, target, segments } = crossConnect;
  return html('article', { class: `row ${tone(crossConnect)}`, 'data-name': name },
    html('div', { class: 'about' },
      html('div', {}, html('bdi', { class: 'name' }, name), stateBadge(crossConnect)),
      note(signaling, id && `ID ${id}`),
      source && note(`${source} → ${target ?? '?'}`)),
    html('div', { class: 'picture' },
      html('div', { class: 'beside' },
        html('div', { class: 'scroll' }, drawSwitch(crossConnect, self)),
        html('div', {}, (segments ?? []).map(segmentNote))),
      reason(crossConnect)));
}

export const peerHeads = ['Peer', 'State', 'AS', 'LDP session', 'Echo', 'BFD', 'Tunnel', 'Segments', 'Reserved'];

function sessionCell({ state, since, flaps, md5 }) {
  return [state, note(state === 'operational' && `since ${time(since)}`, flaps > 0 && `flaps: ${count(flaps)}`, md5 && 'MD5')];
}

function tunnelCell(tunnel) {
  if (!tunnel.interface) return '–';
  return [html('bdi', {}, tunnel.interface), note(tunnel.next_hop, tunnel.labels && `labels ${tunnel.labels.join(', ')}`)];
}

export function peerRow(peer, ownAS) {
  const { config } = peer;
  // The reason why the echo or BFD is not up is shown unless the peer's own reason holds it.
  const why = (text) => text && !peer.reason.includes(text) && html('p', { class: 'note why' }, text);
  return tableRow([
    [html('span', { class: 'name' }, peer.address), config.description && note(config.description)],
    [stateBadge(peer), peer.helping && badge('restarting', 'standby'), reason(peer), peer.state === 'up' && note(`watched by ${watchText(peer)}`)],
    config.as ?? ownAS ?? '–',
    config.ldp === 'off' ? 'off' : sessionCell(peer.session),
    peer.echo ? [peer.echo, why(peer.echo_reason)] : '–',
    peer.bfd ? [peer.bfd, note(config.bfd), why(peer.bfd_reason)] : '–',
    tunnelCell(peer.tunnel),
    count(peer.segments),
    [rate(peer.reserved), config.bandwidth && note(`of ${rate(config.bandwidth)}`)],
  ]);
}

export const memberHeads = ['Member', 'State', 'Role', 'Fitness', 'Address'];

function memberRole(member) {
  if (member.leader) return 'leader';
  if (!member.voter) return member.stopped ? 'stopped' : 'catching up';
  return member.witness ? 'witness' : 'voter';
}

function memberFitness({ fitness }) {
  if (!fitness) return '–';
  const { tunnels, ports } = fitness;
  return `${tunnels.up}/${tunnels.total} tunnels, ${ports.up}/${ports.total} ports`;
}

export const memberRow = (member) => tableRow([
  html('bdi', { class: 'name' }, member.name),
  member.alive ? badge('alive', 'up') : badge('not heard', 'down'),
  memberRole(member),
  memberFitness(member),
  member.address || '–',
]);
