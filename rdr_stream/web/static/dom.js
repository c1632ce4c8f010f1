// Building and updating elements. Names from plant files only ever become text nodes or attribute
// values: nothing on the page or in the report is parsed as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child || child === 0);
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function byId(id) {
  return document.getElementById(id);
}

/** Make `parent` hold these children, changing only what differs, so that an update does not take
 *  away the focus, a scroll position or a click in progress. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const existing = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = existing[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) alter(old, node);
  });
  for (const extra of existing.slice(wanted.length)) extra.remove();
}

function alter(old, node) {
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, ...node.childNodes);
}

/** Call back with the value of `attribute` when an element that has it is clicked or activated. */
export function onChoice(container, attribute, callback) {
  const choose = (event) => {
    const target = event.target.closest(`[${attribute}]`);
    if (target) callback(target.getAttribute(attribute));
  };
  container.addEventListener("click", choose);
  // Shapes in a drawing do not turn keys into clicks as buttons do.
  container.addEventListener("keydown", (event) => {
    if (event.target.matches("g[role=button]") && (event.key === "Enter" || event.key === " ")) {
      event.preventDefault();
      choose(event);
    }
  });
}

/** Let the arrow keys walk through a long list that takes only one stop of the Tab key. */
export function walkWithArrows(container, selector) {
  const steps = { ArrowDown: 1, ArrowRight: 1, ArrowUp: -1, ArrowLeft: -1, End: 1e9, Home: -1e9 };
  container.addEventListener("keydown", (event) => {
    const items = [...container.querySelectorAll(selector)];
    const at = items.indexOf(event.target);
    if (at < 0 || !(event.key in steps) || event.altKey) return;
    event.preventDefault();
    items[clamp(at + steps[event.key], 0, items.length - 1)].focus();
  });
}

export function onWidthChange(element, callback) {
  let width = element.clientWidth;
  new ResizeObserver(() => {
    if (element.clientWidth === width) return;
    width = element.clientWidth;
    requestAnimationFrame(callback);
  }).observe(element);
}

const ruler = document.createElement("canvas").getContext("2d");
const family = getComputedStyle(document.body).fontFamily;

/** In pixels, in the page's typeface. `style` is a weight and a size, as in "600 12px". */
export function textWidth(text, style) {
  ruler.font = `${style} ${family}`;
  return Math.ceil(ruler.measureText(text).width);
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
