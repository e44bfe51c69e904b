// Asks the daemon for one bounded overview at a time, and shows it.
import { html, show } from './dom.js';
import { count, memberHeads, memberRow, peerHeads, peerRow, pseudowireRow, switchRow, table } from './rows.js';

const refreshEvery = 1000;
const typingPause = 150;
const slow = 4000;
const patience = 20000;

const filter = document.getElementById('filter');
const opened = new Set(); // the pseudowires whose details are shown
let offsets = {};
let latest, heard, timer, request;

const total = (list) => Object.values(list.states).reduce((a, b) => a + b, 0);

function tile(title, value, of, ...remarks) {
  const said = remarks.filter(([n]) => n > 0);
  return html('div', { class: `tile ${said[0]?.[2] ?? ''}` },
    html('h2', {}, of.list && of.n > 0 ? html('a', { href: `#${of.list}` }, title) : title),
    html('p', { class: 'figure' }, html('b', {}, count(value)), ` of ${count(of.n)} ${of.word}`),
    html('p', {}, said.map(([n, word, tone, words]) => (words
      ? html('button', { class: `badge ${tone}`, 'data-filter': words }, `${count(n)} ${word}`)
      : html('span', { class: `badge ${tone}` }, `${count(n)} ${word}`)))));
}

function listTile(title, list) {
  const state = (word) => [list.states[word], word, word, word];
  return tile(title, list.states.up, { n: total(list), word: 'up', list: title.toLowerCase() },
    state('down'), [list.unprotected, 'unprotected', 'unprotected', 'up unprotected'], state('standby'), state('disabled'));
}

function showList(id, title, list, content) {
  if (total(list) === 0) return show(id);
  const { offset, size, matched } = list;
  const range = matched > size ? `${count(offset + 1)}–${count(Math.min(offset + size, matched))} of ${count(matched)}` : count(matched);
  const turn = (text, to) => html('button', { 'data-list': id, 'data-offset': to, disabled: to < 0 || to >= matched }, text);
  return show(id,
    html('div', { class: 'head' }, html('h2', {}, title),
      html('span', { class: 'range' }, range, matched < total(list) && ` matching, of ${count(total(list))}`),
      matched > size && html('nav', { 'aria-label': title }, turn('Previous', offset - size), turn('Next', offset + size))),
    matched > 0 && html('div', { class: 'card' }, content));
}

function render() {
  const { status, members, faults, pseudowires, switches, peers } = latest;
  const self = status.router_id, alive = members.filter((m) => m.alive).length;
  const down = [pseudowires, switches, peers].reduce((n, list) => n + (list.states.down ?? 0), 0);
  document.title = `${down ? `(${count(down)} down) ` : ''}${self} · mspw`;
  show('title', self);
  show('member', [status.as && `AS ${status.as}`, status.role, `${status.dataplane} data plane`].filter(Boolean).join(' · '));
  show('tiles', listTile('Pseudowires', pseudowires), listTile('Switches', switches), listTile('Peers', peers),
    tile('Members', alive, { n: members.length, word: 'alive', list: 'members' }, [members.length - alive, 'not heard', 'down']),
    tile('Labels', status.labels_used, { n: status.labels_total, word: 'used' }));
  show('faults', faults.length > 0 && [html('h2', {}, 'Faults'), faults.map((f) =>
    html('button', { 'data-filter': f.at ? `${f.cause} at:${f.at}` : f.cause }, html('b', {}, count(f.count)), ` ${f.cause}`, f.at && ` at ${f.at}`))]);
  showList('pseudowires', 'Pseudowires', pseudowires, pseudowires.rows.map((p) => pseudowireRow(p, self, opened.has(p.name))));
  showList('switches', 'Switches', switches, switches.rows.map((x) => switchRow(x, self)));
  showList('peers', 'Peers', peers, table(peerHeads, peers.rows.map((p) => peerRow(p, status.as))));
  show('members', html('div', { class: 'head' }, html('h2', {}, 'Members')), html('div', { class: 'card' }, table(memberHeads, members.map(memberRow))));
}

// setState says how far the page can be trusted: it is live, waiting, stale or lost.
function setState(state, warning) {
  document.body.className = state;
  show('live', state);
  show('banner', warning);
}

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const mine = (request = new AbortController());
  const late = setTimeout(() => document.body.className === 'live' && setState('waiting'), slow);
  try {
    const response = await fetch(`page.json?${new URLSearchParams({ q: filter.value, ...offsets })}`,
      { signal: AbortSignal.any([mine.signal, AbortSignal.timeout(patience)]) });
    if (!response.ok) throw new Error((await response.text()).trim() || response.statusText);
    [latest, heard] = [await response.json(), new Date()];
    render();
    const { stale, ready, reason } = latest.status;
    if (stale) setState('stale', `No leader is in reach, so this is from this member's own records and may be out of date (${reason}).`);
    else setState('live', !ready && `This member is not ready: ${reason}.`);
  } catch (error) {
    if (mine.signal.aborted) return; // a newer request has taken over
    setState('lost', [`The daemon does not answer (${error.message}).`, heard && ` This is how it was at ${heard.toLocaleTimeString('sv')}.`]);
  } finally {
    clearTimeout(late);
  }
  if (!document.hidden) timer = setTimeout(refresh, refreshEvery);
}

// The filter is kept in the address, so that a view can be passed on.
function filterChanged(pause) {
  offsets = {};
  history.replaceState(null, '', filter.value ? `?${new URLSearchParams({ q: filter.value })}` : location.pathname);
  clearTimeout(timer);
  request?.abort();
  timer = setTimeout(refresh, pause);
}

document.addEventListener('click', (event) => {
  const { toggle, filter: words, list, offset } = event.target.closest('button')?.dataset ?? {};
  if (toggle) {
    if (!opened.delete(toggle)) opened.add(toggle);
    render();
  } else if (words) {
    filter.value = filter.value === words ? '' : words;
    filterChanged(0);
  } else if (list) {
    offsets[list] = offset;
    refresh();
  }
});
document.addEventListener('visibilitychange', () => document.hidden || refresh());
filter.addEventListener('input', () => filterChanged(typingPause));
filter.value = new URLSearchParams(location.search).get('q') ?? '';
refresh();
