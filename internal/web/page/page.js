// Fetches the overview from the daemon every second, and shows it. An overview holds one page of each list.
import { html, show } from './dom.js';
import { count, memberHeads, memberRow, peerHeads, peerRow, pseudowireRow, switchRow, table } from './rows.js';

// Times are in milliseconds.
const refreshEvery = 1000;
const typingPause = 150;
const showWaitingAfter = 4000;
const requestTimeout = 20000;

const filter = document.getElementById('filter');
const expanded = new Set(); // the names of the pseudowires whose details are shown
let offsets = {}; // the first row to show of each list
let latest; // the last overview
let receivedAt; // when it arrived
let timer; // starts the next refresh
let request; // the AbortController of the last request

const total = (list) => Object.values(list.states).reduce((a, b) => a + b, 0);

// tileBadge shows a count of rows. If it has a filter, a click on it applies that.
function tileBadge({ n, word, tone, filter: words }) {
  const text = `${count(n)} ${word}`;
  if (words) return html('button', { class: `badge ${tone}`, 'data-filter': words }, text);
  return html('span', { class: `badge ${tone}` }, text);
}

// tile shows "value of outOf word", and those badges whose counts are not zero. The first of them gives it its colour.
function tile({ title, value, outOf, word, section, badges = [] }) {
  const shown = badges.filter((badge) => badge.n > 0);
  return html('div', { class: `tile ${shown[0]?.tone ?? ''}` },
    html('h2', {}, section && outOf > 0 ? html('a', { href: `#${section}` }, title) : title),
    html('p', { class: 'figure' }, html('b', {}, count(value)), ` of ${count(outOf)} ${word}`),
    html('p', {}, shown.map(tileBadge)));
}

function listTile(title, list) {
  const inState = (state) => ({ n: list.states[state], word: state, tone: state, filter: state });
  const unprotected = { n: list.unprotected, word: 'unprotected', tone: 'unprotected', filter: 'up unprotected' };
  const impaired = Object.entries(list.impaired ?? {}).map(([cause, n]) => ({ n, word: cause, tone: 'impaired', filter: cause }));
  const badges = [inState('down'), unprotected, ...impaired, inState('standby'), inState('disabled')];
  return tile({ title, value: list.states.up, outOf: total(list), word: 'up', section: title.toLowerCase(), badges });
}

function membersTile(members) {
  const alive = members.filter((member) => member.alive).length;
  const badges = [{ n: members.length - alive, word: 'not heard', tone: 'down' }];
  return tile({ title: 'Members', value: alive, outOf: members.length, word: 'alive', section: 'members', badges });
}

// faultButton shows how many rows a fault affects. A click on it filters for them.
function faultButton(fault) {
  const words = fault.at ? `${fault.cause} at:${fault.at}` : fault.cause;
  return html('button', { 'data-filter': words }, html('b', {}, count(fault.count)), ` ${fault.cause}`, fault.at && ` at ${fault.at}`);
}

// showList fills a section with one page of a list. The section stays empty if the PE has no such objects.
function showList(id, title, list, content) {
  if (total(list) === 0) {
    show(id);
    return;
  }
  const { offset, size, matched } = list;
  const paged = matched > size;
  const range = paged ? `${count(offset + 1)}–${count(Math.min(offset + size, matched))} of ${count(matched)}` : count(matched);
  const pageButton = (text, to) => html('button', { 'data-list': id, 'data-offset': to, disabled: to < 0 || to >= matched }, text);
  show(id,
    html('div', { class: 'head' },
      html('h2', {}, title),
      html('span', { class: 'range' }, range, matched < total(list) && ` matching, of ${count(total(list))}`),
      paged && html('nav', { 'aria-label': title }, pageButton('Previous', offset - size), pageButton('Next', offset + size))),
    matched > 0 && html('div', { class: 'card' }, content));
}

function render() {
  const { status, members, faults, pseudowires, switches, peers } = latest;
  const self = status.router_id;
  const down = [pseudowires, switches, peers].reduce((n, list) => n + (list.states.down ?? 0), 0);
  document.title = `${down ? `(${count(down)} down) ` : ''}${self} · mspw`;
  show('title', self);
  show('member', [status.as && `AS ${status.as}`, status.role, `${status.dataplane} data plane`].filter(Boolean).join(' · '));
  show('tiles',
    listTile('Pseudowires', pseudowires),
    listTile('Switches', switches),
    listTile('Peers', peers),
    membersTile(members),
    tile({ title: 'Labels', value: status.labels_used, outOf: status.labels_total, word: 'used' }));
  show('faults', faults.length > 0 && [html('h2', {}, 'Faults'), faults.map(faultButton)]);
  showList('pseudowires', 'Pseudowires', pseudowires, pseudowires.rows.map((pw) => pseudowireRow(pw, self, expanded.has(pw.name))));
  showList('switches', 'Switches', switches, switches.rows.map((crossConnect) => switchRow(crossConnect, self)));
  showList('peers', 'Peers', peers, table(peerHeads, peers.rows.map((peer) => peerRow(peer, status.as))));
  show('members',
    html('div', { class: 'head' }, html('h2', {}, 'Members')),
    html('div', { class: 'card' }, table(memberHeads, members.map(memberRow))));
}

// setState shows how current the page is: live, waiting (for a slow answer), stale (no leader) or lost (no answer).
function setState(state, warning) {
  document.body.className = state;
  show('live', state);
  show('banner', warning);
}

async function fetchOverview(abortSignal) {
  const query = new URLSearchParams({ q: filter.value, ...offsets });
  const signal = AbortSignal.any([abortSignal, AbortSignal.timeout(requestTimeout)]);
  const response = await fetch(`page.json?${query}`, { signal });
  if (!response.ok) {
    const message = await response.text();
    throw new Error(message.trim() || response.statusText);
  }
  return response.json();
}

function cancelRefresh() {
  clearTimeout(timer);
  request?.abort();
}

async function refresh() {
  cancelRefresh();
  request = new AbortController();
  const { signal } = request;
  const slowTimer = setTimeout(() => {
    if (document.body.className === 'live') setState('waiting');
  }, showWaitingAfter);
  try {
    latest = await fetchOverview(signal);
    receivedAt = new Date();
    render();
    const { stale, ready, reason } = latest.status;
    if (stale) setState('stale', `No leader is in reach, so this is from this member's own records and may be out of date (${reason}).`);
    else setState('live', !ready && `This member is not ready: ${reason}.`);
  } catch (error) {
    if (signal.aborted) return; // a newer request has replaced this one
    const age = receivedAt && ` This is how it was at ${receivedAt.toLocaleTimeString('sv')}.`;
    setState('lost', [`The daemon does not answer (${error.message}).`, age]);
  } finally {
    clearTimeout(slowTimer);
  }
  if (!document.hidden) timer = setTimeout(refresh, refreshEvery);
}

// filterChanged goes back to the first pages, and refreshes after a pause.
// It also puts the filter into the URL, so that a link to the page shows the same rows.
function filterChanged(pause) {
  offsets = {};
  history.replaceState(null, '', filter.value ? `?${new URLSearchParams({ q: filter.value })}` : location.pathname);
  cancelRefresh();
  timer = setTimeout(refresh, pause);
}

// One listener serves every button. A button's data attributes say what it does.
document.addEventListener('click', (event) => {
  const { toggle, filter: words, list, offset } = event.target.closest('button')?.dataset ?? {};
  if (toggle) {
    if (expanded.has(toggle)) expanded.delete(toggle);
    else expanded.add(toggle);
    render();
  } else if (words) {
    filter.value = filter.value === words ? '' : words;
    filterChanged(0);
  } else if (list) {
    offsets[list] = offset;
    refresh();
  }
});
document.addEventListener('visibilitychange', () => {
  if (!document.hidden) refresh();
});
filter.addEventListener('input', () => filterChanged(typingPause));
filter.value = new URLSearchParams(location.search).get('q') ?? '';
refresh();
