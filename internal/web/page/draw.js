// Draws the paths of a pseudowire, and the segments of a cross-connect, as SVG.
import { svg } from './dom.js';

// Sizes are in pixels. Each PE is a box, and each path of a pseudowire has a horizontal lane.
const box = { width: 124, height: 26 };
const laneHeight = 52;
const labelHeight = 12;
const minWidth = 768;
const minGap = 30;

// The daemon reports an address that it does not know as this.
const noAddress = '0.0.0.0';

// isImpaired says whether something is amiss with a row or a path that is neither down nor disabled.
export const isImpaired = ({ state, cause }) => Boolean(cause) && (state === 'up' || state === 'standby');

// farEnd returns the address of the pseudowire's other end.
function farEnd(pw) {
  // An AII is written global:prefix:id, and its prefix is the PE's address.
  const fromTAII = pw.config.taii?.match(/^\d+:([\d.]+):\d+$/)?.[1];
  return pw.remote.address || pw.config.remote || fromTAII || '?';
}

// pathPEs returns the S-PEs of a path, and the PE where it ends.
function pathPEs(pw, path, self) {
  const hopsKnown = path.hops?.length > 0;
  let far = farEnd(pw);
  if (pw.config['backup-remote'] && !hopsKnown && path.peer !== noAddress) {
    far = path.peer; // a provisioned backup may end at another PE
  }
  const hops = (path.hops ?? []).filter((hop) => hop !== far);
  const add = (hop) => {
    if (hop && ![self, far, noAddress, ...hops].includes(hop)) hops.push(hop);
  };
  // Until the far end answers, we know only the first hop and the PE that refused the path.
  if (hops.length === 0) add(path.peer);
  if (path.state === 'down' && !hopsKnown) add(path.at);
  return { hops, far };
}

const carriesTraffic = (pw, path) => path.active && pw.state === 'up';

function laneStyle(pw, path) {
  if (path.state === 'down') return 'down';
  if (carriesTraffic(pw, path)) return 'active';
  if (path.state === 'disabled') return 'absent';
  return 'standby';
}

function laneLabel(pw, path, index) {
  let state = path.state;
  if (carriesTraffic(pw, path)) state = 'active';
  else if (path.state === 'up') state = 'idle';
  if (isImpaired(path)) state += ` (${path.cause})`;
  if (pw.paths.length === 1 && !pw.protection) return state;
  return `${index === 0 ? 'primary' : 'backup'} · ${state}`;
}

// lanesOf returns a lane for each path. It adds one that shows a missing path, or a missing backup.
function lanesOf(pw, self) {
  const lanes = pw.paths.map((path, i) =>
    ({ ...pathPEs(pw, path, self), style: laneStyle(pw, path), impaired: isImpaired(path), label: laneLabel(pw, path, i) }));
  if (lanes.length === 0) {
    // The pseudowire stands in for the path, since it too has a state and a PE at fault.
    lanes.push({ ...pathPEs(pw, pw, self), style: pw.state === 'down' ? 'down' : 'absent', label: 'no path' });
  } else if (lanes.length === 1 && pw.protection) {
    lanes.push({ hops: [], far: lanes[0].far, style: 'absent', label: 'no backup' });
  }
  return lanes;
}

// drawPE draws a PE's box around x and y, with a mark if its address is among the faults.
function drawPE(x, y, address, faults, style) {
  const faulty = faults.includes(address);
  return svg('g', { class: `node ${faulty ? 'fault' : style}`, 'data-address': address, transform: `translate(${x} ${y})` },
    svg('rect', { x: -box.width / 2, y: -box.height / 2, ...box, rx: style === 'end' ? 5 : 13 }),
    svg('text', { y: 4 }, address),
    faulty && svg('g', { class: 'mark', transform: `translate(${box.width / 2 - 4} ${-box.height / 2})` },
      svg('title', {}, 'the fault is at or next to this PE'),
      svg('circle', { r: 8 }),
      svg('path', { d: 'M-3-3 3 3M3-3-3 3' })));
}

// picture returns an SVG image. A screen reader says its description.
function picture(width, height, description, ...children) {
  return svg('svg', { class: 'paths', width, height, viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': description }, children);
}

// drawPaths draws a pseudowire's paths, from this PE on the left to the far end on the right.
export function drawPaths(pw, self) {
  const lanes = lanesOf(pw, self);
  const faults = [pw, ...pw.paths].filter((c) => c.state === 'down' && c.at).map((c) => c.at);
  const mostHops = Math.max(...lanes.map((lane) => lane.hops.length));
  const width = Math.max(minWidth, (mostHops + 2) * (box.width + minGap));
  const height = lanes.length * laneHeight;
  // The boxes of the two ends are centred on left and right, and the lines run between their edges.
  const left = box.width / 2 + 2;
  const right = width - box.width / 2 - 6;
  const from = left + box.width / 2;
  const to = right - box.width / 2;
  const middle = (height + labelHeight) / 2;
  const bend = minGap;
  const oneFarEnd = lanes.every((lane) => lane.far === lanes[0].far);

  function drawLane(lane, i) {
    const y = i * laneHeight + (laneHeight + labelHeight) / 2;
    const endY = oneFarEnd ? middle : y;
    const gap = (to - from - lane.hops.length * box.width) / (lane.hops.length + 1);
    const hopX = (n) => from + (n + 1) * gap + (n + 0.5) * box.width;
    // The line curves from this PE into its lane, runs along it, and curves to the far end.
    const line = `M${from} ${middle}C${from + bend / 2} ${middle} ${from + bend / 2} ${y} ${from + bend} ${y}` +
      `H${to - bend}C${to - bend / 2} ${y} ${to - bend / 2} ${endY} ${to} ${endY}`;
    // A healthy standby path shows no fault, even at a PE that it shares with a failed path.
    const hopFaults = lane.style === 'standby' && pw.state !== 'down' ? [] : faults;
    return svg('g', { class: `lane ${lane.style}${lane.impaired ? ' impaired' : ''}` },
      svg('path', { class: 'line', d: line }),
      svg('text', { class: 'label', x: from + bend + 4, y: y - (lane.hops.length ? 18 : 8) }, lane.label),
      lane.hops.map((hop, n) => drawPE(hopX(n), y, hop, hopFaults, 'hop')),
      !oneFarEnd && drawPE(right, y, lane.far, faults, 'end'));
  }

  const description = lanes.map((lane) => `${lane.label}: ${[self, ...lane.hops, lane.far].join(', ')}`).join('; ');
  return picture(width, height, description,
    lanes.map(drawLane),
    drawPE(left, middle, self, faults, 'end'),
    oneFarEnd && drawPE(right, middle, lanes[0].far, faults, 'end'));
}

// drawSwitch draws a cross-connect in three columns: the upstream peer, this PE, and the downstream peers.
export function drawSwitch(crossConnect, self) {
  const segments = crossConnect.segments;
  const [upstream, ...others] = [...new Set((segments ?? []).map((segment) => segment.peer))];
  // If both segments run to one peer, it is drawn on both sides.
  const downstream = others.length > 0 || segments?.length < 2 ? others : [upstream];
  const faults = crossConnect.state === 'down' ? [crossConnect.at] : [];
  const columnWidth = box.width + minGap;
  const rowHeight = box.height + 10;
  const width = 3 * columnWidth - minGap + 8;
  const height = Math.max(1, downstream.length) * rowHeight + 8;
  const [left, centre, right] = [0, 1, 2].map((column) => box.width / 2 + 2 + column * columnWidth);
  const middle = height / 2 + 2;
  const rowY = (i) => (i + 0.5) * rowHeight + 6;
  const branches = downstream.map((_, i) => `M${centre + box.width / 2} ${middle}L${right - box.width / 2} ${rowY(i)}`);
  const style = { up: 'active', down: 'down' }[crossConnect.state] ?? 'absent';
  const description = [upstream, self, downstream.join(' and ')].join(', ');
  return picture(width, height, description,
    svg('g', { class: `lane ${style}${isImpaired(crossConnect) ? ' impaired' : ''}` },
      svg('path', { class: 'line', d: `M${left} ${middle}H${centre}` + branches.join('') }),
      upstream && drawPE(left, middle, upstream, faults, 'hop'),
      downstream.map((peer, i) => drawPE(right, rowY(i), peer, faults, 'hop'))),
    drawPE(centre, middle, self, faults, 'end'));
}
