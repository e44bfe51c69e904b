// Draws a pseudowire's paths, from this PE on the left to the far end on the right.
import { svg } from './dom.js';

const box = { width: 124, height: 26 };
const laneHeight = 52;
const labelHeight = 12;
const leastWidth = 768;
const leastGap = 30;

// An AII is written global:prefix:id, and its prefix is the far end.
const farEnd = (p) => p.remote.address || p.config.remote || p.config.taii?.match(/^\d+:([\d.]+):\d+$/)?.[1] || '?';

// lane lists the PEs of a path after this one. The far end is last.
function lane(p, path, self) {
  let far = farEnd(p);
  if (p.config['backup-remote'] && !path.hops?.length && path.peer !== '0.0.0.0') far = path.peer;
  const hops = (path.hops ?? []).filter((hop) => hop !== far);
  // Before the far end answers, only the first hop and the one that refused are known.
  for (const hop of [hops.length ? null : path.peer, path.state === 'down' && !path.hops?.length && path.at]) {
    if (hop && ![self, far, '0.0.0.0', ...hops].includes(hop)) hops.push(hop);
  }
  return { hops, far };
}

function lanes(p, self) {
  const list = p.paths.map((path, i) => {
    const carrying = path.active && p.state === 'up';
    const name = p.paths.length > 1 || p.protection ? (i === 0 ? 'primary · ' : 'backup · ') : '';
    const style = path.state === 'down' ? 'down' : carrying ? 'active' : path.state === 'disabled' ? 'absent' : 'standby';
    return { ...lane(p, path, self), style, label: name + (carrying ? 'active' : path.state === 'up' ? 'idle' : path.state) };
  });
  if (list.length === 0) {
    list.push({ ...lane(p, p, self), style: p.state === 'down' ? 'down' : 'absent', label: 'no path' });
  } else if (list.length === 1 && p.protection) {
    list.push({ hops: [], far: list[0].far, style: 'absent', label: 'no backup' });
  }
  return list;
}

function node(x, y, address, faults, style) {
  const faulty = faults.includes(address);
  return svg('g', { class: `node ${faulty ? 'fault' : style}`, 'data-address': address, transform: `translate(${x} ${y})` },
    svg('rect', { x: -box.width / 2, y: -box.height / 2, ...box, rx: style === 'end' ? 5 : 13 }),
    svg('text', { y: 4 }, address),
    faulty && svg('g', { class: 'mark', transform: `translate(${box.width / 2 - 4} ${-box.height / 2})` },
      svg('title', {}, 'the fault is at or next to this PE'), svg('circle', { r: 8 }), svg('path', { d: 'M-3-3 3 3M3-3-3 3' })));
}

export function drawPaths(p, self) {
  const list = lanes(p, self);
  const faults = [p, ...p.paths].filter((c) => c.state === 'down' && c.at).map((c) => c.at);
  const width = Math.max(leastWidth, (Math.max(...list.map((l) => l.hops.length)) + 2) * (box.width + leastGap));
  const height = list.length * laneHeight;
  const left = box.width / 2 + 2, right = width - box.width / 2 - 6;
  const middle = (height + labelHeight) / 2;
  const oneFarEnd = list.every((l) => l.far === list[0].far);

  const drawn = list.map((l, i) => {
    const y = i * laneHeight + (laneHeight + labelHeight) / 2, endY = oneFarEnd ? middle : y;
    const from = left + box.width / 2, to = right - box.width / 2, bend = leastGap;
    const spare = (to - from - l.hops.length * box.width) / (l.hops.length + 1);
    const xs = l.hops.map((_, n) => from + (n + 1) * spare + (n + 0.5) * box.width);
    const line = `M${from} ${middle}C${from + bend / 2} ${middle} ${from + bend / 2} ${y} ${from + bend} ${y}` +
      `H${to - bend}C${to - bend / 2} ${y} ${to - bend / 2} ${endY} ${to} ${endY}`;
    return svg('g', { class: `lane ${l.style}` },
      svg('path', { class: 'line', d: line }),
      svg('text', { class: 'label', x: from + bend + 4, y: y - (xs.length ? 18 : 8) }, l.label),
      l.hops.map((hop, n) => node(xs[n], y, hop, l.style === 'standby' && p.state !== 'down' ? [] : faults, 'hop')),
      !oneFarEnd && node(right, y, l.far, faults, 'end'));
  });
  const said = list.map((l) => `${l.label}: ${[self, ...l.hops, l.far].join(', ')}`).join('; ');
  return svg('svg', { class: 'paths', width, height, viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': said },
    drawn, node(left, middle, self, faults, 'end'), oneFarEnd && node(right, middle, list[0].far, faults, 'end'));
}

// drawSwitch draws a cross-connect: the upstream peer, this PE, and the downstream peers.
export function drawSwitch(x, self) {
  const [upstream, ...others] = [...new Set((x.segments ?? []).map((s) => s.peer))];
  const downstream = others.length || x.segments?.length < 2 ? others : [upstream];
  const faults = x.state === 'down' ? [x.at] : [];
  const pitch = box.width + leastGap, step = box.height + 10;
  const width = 3 * pitch - leastGap + 8, height = Math.max(1, downstream.length) * step + 8;
  const [a, b, c] = [0, 1, 2].map((i) => box.width / 2 + 2 + i * pitch), middle = height / 2 + 2;
  const ys = downstream.map((_, i) => (i + 0.5) * step + 6);
  const style = { up: 'active', down: 'down' }[x.state] ?? 'absent';
  const said = [upstream, self, downstream.join(' and ')].join(', ');
  return svg('svg', { class: 'paths', width, height, viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': said },
    svg('g', { class: `lane ${style}` },
      svg('path', { class: 'line', d: `M${a} ${middle}H${b}` + ys.map((y) => `M${b + box.width / 2} ${middle}L${c - box.width / 2} ${y}`).join('') }),
      upstream && node(a, middle, upstream, faults, 'hop'), downstream.map((peer, i) => node(c, ys[i], peer, faults, 'hop'))),
    node(b, middle, self, faults, 'end'));
}
