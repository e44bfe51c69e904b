// Builds the rows of the page's lists.
import { html } from './dom.js';
import { drawPaths, drawSwitch } from './draw.js';

export const count = (n) => (n ?? 0).toLocaleString('en');

const badge = (text, tone = text) => html('span', { class: `badge ${tone}` }, text);

// note returns a line of small print. It leaves out empty parts, and puts dots between the rest.
const note = (...parts) =>
  html('div', { class: 'note' }, parts.filter(Boolean).map((part, i) => [i > 0 && ' · ', html('bdi', {}, part)]));

// reason returns a paragraph with a condition's reason, if it has one.
const reason = (condition, prefix) =>
  condition.reason && html('p', { class: `reason ${condition.state}` }, prefix, condition.reason);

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
  // A failed path's reason is shown unless the pseudowire gives the same one.
  const pathReason = (path, i) =>
    path.state === 'down' && path.reason !== pw.reason && reason(path, i === 0 ? 'Primary: ' : 'Backup: ');
  return html('article', { class: `row ${pw.state}`, 'data-name': pw.name },
    html('div', { class: 'about' },
      html('div', {},
        html('button', { class: 'name', 'data-toggle': pw.name, 'aria-expanded': String(expanded) }, html('bdi', {}, pw.name)),
        badge(pw.state),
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
  const eventRow = (event) => tableRow([html('time', {}, time(event.time)), badge(event.state), event.reason]);
  return html('div', { class: 'details' },
    table(['Signalled', 'Local', 'Remote'], [
      bothEnds('Label', (end) => end.label),
      bothEnds('Type', (end) => end.type),
      bothEnds('MTU', (end) => end.mtu),
      bothEnds('Control word', (end) => end.label && (end.control_word ? 'on' : 'off')),
      bothEnds('Status', (end) => end.status),
      bothEnds('Description', (end) => end.description && html('bdi', {}, end.description)),
    ]),
    pw.counters && table(['Traffic', 'Packets', 'Bytes', 'Drops'], [traffic('Sent', 'sent'), traffic('Received', 'received')]),
    table(['Last events', '', ''], (pw.events ?? []).toReversed().map(eventRow)));
}

function segmentNote(segment) {
  const labels = `in ${segment.local.label ?? '–'}, out ${segment.remote.label ?? '–'}`;
  return note(segment.peer, segment.fec, labels, segment.stale && 'stale');
}

export function switchRow(crossConnect, self) {
  const { name, state, signaling, id, source, target, segments } = crossConnect;
  return html('article', { class: `row ${state}`, 'data-name': name },
    html('div', { class: 'about' },
      html('div', {}, html('bdi', { class: 'name' }, name), badge(state)),
      note(signaling, id && `ID ${id}`),
      source && note(`${source} → ${target ?? '?'}`)),
    html('div', { class: 'picture' },
      html('div', { class: 'beside' },
        html('div', { class: 'scroll' }, drawSwitch(crossConnect, self)),
        html('div', {}, (segments ?? []).map(segmentNote))),
      reason(crossConnect)));
}

export const peerHeads = ['Peer', 'State', 'AS', 'LDP session', 'BFD', 'Tunnel', 'Segments', 'Reserved'];

function sessionCell({ state, since, flaps, md5 }) {
  return [state, note(state === 'operational' && `since ${time(since)}`, flaps > 0 && `flaps: ${count(flaps)}`, md5 && 'MD5')];
}

function tunnelCell(tunnel) {
  if (!tunnel.interface) return '–';
  return [html('bdi', {}, tunnel.interface), note(tunnel.next_hop, tunnel.labels && `labels ${tunnel.labels.join(', ')}`)];
}

export function peerRow(peer, ownAS) {
  const { config } = peer;
  return tableRow([
    [html('span', { class: 'name' }, peer.address), config.description && note(config.description)],
    [badge(peer.state), peer.helping && badge('restarting', 'standby'), reason(peer)],
    config.as ?? ownAS ?? '–',
    config.ldp === 'off' ? 'off' : sessionCell(peer.session),
    peer.bfd ? [peer.bfd, note(config.bfd)] : '–',
    tunnelCell(peer.tunnel),
    count(peer.segments),
    [rate(peer.reserved), config.bandwidth && note(`of ${rate(config.bandwidth)}`)],
  ]);
}

export const memberHeads = ['Member', 'State', 'Role', 'Address'];

function memberRole(member) {
  if (member.leader) return 'leader';
  return member.voter ? 'voter' : 'catching up';
}

export const memberRow = (member) => tableRow([
  html('bdi', { class: 'name' }, member.name),
  member.alive ? badge('alive', 'up') : badge('not heard', 'down'),
  memberRole(member),
  member.address || '–',
]);
