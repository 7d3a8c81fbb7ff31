// Builds and updates elements. A string only ever becomes a text node, so it cannot become markup.

const SVG = "http://www.w3.org/2000/svg";

/** `h("a.button", {href, onclick}, "text", child)`. The attributes are optional. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return fill(document.createElement(tag), classes, rest);
}

/** As `h`, for drawings. */
export function svg(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return fill(document.createElementNS(SVG, tag), classes, rest);
}

function fill(element, classes, rest) {
  const hasAttributes = rest[0]?.constructor === Object;
  for (const [name, value] of Object.entries(hasAttributes ? rest[0] : {})) {
    if (typeof value === "function") {
      element.addEventListener(name.slice("on".length), value);
    } else if (isPresent(value)) {
      element.setAttribute(name, value === true ? "" : value);
    }
  }
  if (classes.length) element.classList.add(...classes);
  for (const child of nodesOf(hasAttributes ? rest.slice(1) : rest)) element.append(child);
  return element;
}

/** Leaving these out lets a caller write `condition && child`. */
function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}

function nodesOf(children) {
  return children.flat(Infinity).filter(isPresent);
}

export function setChildren(container, ...children) {
  container.replaceChildren(...nodesOf(children));
}

/**
 * As `setChildren`, for what is drawn again and again: whatever looks the same stays in place, with
 * its focus, selection, scroll position and listeners.
 */
export function redraw(container, ...children) {
  const focused = container.contains(document.activeElement) ? document.activeElement : null;
  patchChildren(container, h("div", children));
  if (focused && !focused.isConnected) {
    const twins = [...container.getElementsByTagName(focused.tagName)];
    twins.find((each) => each.isEqualNode(focused))?.focus({ preventScroll: true });
  }
}

function patchChildren(old, fresh) {
  const [before, after] = [[...old.childNodes], [...fresh.childNodes]];
  for (const [index, node] of after.entries()) {
    const previous = before[index];
    if (previous?.open && node.tagName === "DETAILS") node.open = true; // the user's doing
    if (!previous) old.append(node);
    else if (previous.isEqualNode(node)) continue;
    else if (isSameContainer(previous, node)) patchChildren(previous, node);
    else previous.replaceWith(node);
  }
  for (const node of before.slice(after.length)) node.remove();
}

/** A button with another label does something else, so it must come with its own listener. */
function isSameContainer(old, fresh) {
  const isContainer = old instanceof Element && old.tagName !== "BUTTON";
  return isContainer && old.cloneNode().isEqualNode(fresh.cloneNode());
}
