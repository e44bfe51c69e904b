// The rows of the page's lists.
import { html } from './dom.js';
import { drawPaths, drawSwitch } from './draw.js';

export const count = (n) => (n ?? 0).toLocaleString('en');
const badge = (text, tone = text) => html('span', { class: `badge ${tone}` }, text);
const note = (...parts) => html('div', { class: 'note' }, parts.filter(Boolean).map((part, i) => [i > 0 && ' · ', html('bdi', {}, part)]));
const reason = (c, prefix) => c.reason && html('p', { class: `reason ${c.state}` }, prefix, c.reason);
const cells = (tag, list) => html('tr', {}, list.map((cell) => html(tag, {}, cell)));

export const table = (heads, rows) =>
  html('div', { class: 'scroll' }, html('table', {}, html('thead', {}, cells('th', heads)), html('tbody', {}, rows)));

function rate(bits) {
  const power = Math.min(4, Math.floor(Math.log10(bits || 1) / 3));
  return `${Number((bits / 1000 ** power).toPrecision(4))} ${['', 'k', 'M', 'G', 'T'][power]}bit/s`;
}

function time(text) {
  const at = new Date(text);
  return `${at.toLocaleDateString('sv')} ${at.toLocaleTimeString('sv')}`; // the ISO order, in the browser's zone
}

export function pseudowireRow(p, self, open) {
  const c = p.config;
  return html('article', { class: `row ${p.state}`, 'data-name': p.name },
    html('div', { class: 'about' },
      html('div', {},
        html('button', { class: 'name', 'data-toggle': p.name, 'aria-expanded': String(open) }, html('bdi', {}, p.name)),
        badge(p.state), p.state === 'up' && p.protection && badge(p.protection)),
      c.description && note(c.description),
      note(c.vlan ? `${c.interface} vlan ${c.vlan}` : c.interface, c.signaling ?? 'ms-pw', c.id && `ID ${c.id}`, c.bandwidth && rate(c.bandwidth))),
    html('div', { class: 'picture' },
      html('div', { class: 'scroll' }, drawPaths(p, self)),
      reason(p),
      p.paths.map((path, i) => path.state === 'down' && path.reason !== p.reason && reason(path, i === 0 ? 'Primary: ' : 'Backup: '))),
    open && pseudowireDetails(p));
}

function pseudowireDetails(p) {
  const end = (name, get) => cells('td', [name, ...[p.local, p.remote].map((e) => get(e) || '–')]);
  const n = p.counters;
  const traffic = (name, way) => cells('td', [name, ...['packets', 'bytes', 'drops'].map((what) => count(n[`${way}_${what}`]))]);
  return html('div', { class: 'details' },
    table(['Signalled', 'Local', 'Remote'], [
      end('Label', (e) => e.label), end('Type', (e) => e.type), end('MTU', (e) => e.mtu),
      end('Control word', (e) => e.label && (e.control_word ? 'on' : 'off')), end('Status', (e) => e.status),
      end('Description', (e) => e.description && html('bdi', {}, e.description)),
    ]),
    n && table(['Traffic', 'Packets', 'Bytes', 'Drops'], [traffic('Sent', 'sent'), traffic('Received', 'received')]),
    table(['Last events', '', ''], (p.events ?? []).toReversed().map((e) => cells('td', [html('time', {}, time(e.time)), badge(e.state), e.reason]))));
}

export function switchRow(x, self) {
  return html('article', { class: `row ${x.state}`, 'data-name': x.name },
    html('div', { class: 'about' },
      html('div', {}, html('bdi', { class: 'name' }, x.name), badge(x.state)),
      note(x.signaling, x.id && `ID ${x.id}`),
      x.source && note(`${x.source} → ${x.target ?? '?'}`)),
    html('div', { class: 'picture' },
      html('div', { class: 'beside' }, html('div', { class: 'scroll' }, drawSwitch(x, self)),
        html('div', {}, (x.segments ?? []).map((s) =>
          note(s.peer, s.fec, `in ${s.local.label ?? '–'}, out ${s.remote.label ?? '–'}`, s.stale && 'stale')))),
      reason(x)));
}

export const peerHeads = ['Peer', 'State', 'AS', 'LDP session', 'BFD', 'Tunnel', 'Segments', 'Reserved'];

export function peerRow(p, ownAS) {
  const t = p.tunnel, s = p.session, ldp = p.config.ldp !== 'off';
  return cells('td', [
    [html('span', { class: 'name' }, p.address), p.config.description && note(p.config.description)],
    [badge(p.state), p.helping && badge('restarting', 'standby'), reason(p)],
    p.config.as ?? ownAS ?? '–',
    ldp ? [s.state, note(s.state === 'operational' && `since ${time(s.since)}`, s.flaps > 0 && `flaps: ${count(s.flaps)}`, s.md5 && 'MD5')] : 'off',
    p.bfd ? [p.bfd, note(p.config.bfd)] : '–',
    t.interface ? [html('bdi', {}, t.interface), note(t.next_hop, t.labels && `labels ${t.labels.join(', ')}`)] : '–',
    count(p.segments),
    [rate(p.reserved), p.config.bandwidth && note(`of ${rate(p.config.bandwidth)}`)],
  ]);
}

export const memberHeads = ['Member', 'State', 'Role', 'Address'];

export const memberRow = (m) => cells('td', [
  html('bdi', { class: 'name' }, m.name),
  m.alive ? badge('alive', 'up') : badge('not heard', 'down'),
  m.leader ? 'leader' : m.voter ? 'voter' : 'catching up',
  m.address || '–',
]);
