// Elements are built from text alone, so nothing that an operator or a peer wrote can become markup.

// Control characters, and those that reorder text, are shown as the replacement character.
const unprintable = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

// fill gives a node its attributes and children. It leaves out children that are false, null, undefined or empty.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) node.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) {
    if (child instanceof Node) node.append(child);
    else if (child || child === 0) node.append(String(child).replace(unprintable, '\ufffd'));
  }
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// show makes an element hold these children. It changes only what differs, which keeps the focus and the selection.
export function show(id, ...children) {
  patchChildren(document.getElementById(id), html('div', {}, children));
}

function patchChildren(node, wanted) {
  const children = [...wanted.childNodes];
  for (const [i, child] of children.entries()) {
    if (i < node.childNodes.length) patch(node.childNodes[i], child);
    else node.append(child);
  }
  while (node.childNodes.length > children.length) node.lastChild.remove();
}

// patch makes node equal to wanted. It replaces the node only if it is text, or another kind of element.
function patch(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeName !== wanted.nodeName || !(node instanceof Element)) {
    node.replaceWith(wanted);
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) node.setAttribute(name, value);
  patchChildren(node, wanted);
}
