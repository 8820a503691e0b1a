// Building the page. Strings only ever become text nodes or attribute values, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child != null));
  return node;
}

/** Leaves equal text alone, which keeps a selection and spares screen readers. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Brings the children of `parent` in line with `wanted`, in place, so that focus and scrolling survive.
 *  A node that is kept also keeps its listeners: they should read what varies from data attributes.
 *  A node with a `data-key` is kept only for that key, so it never becomes another under a pointer or the focus. */
export function patch(parent, wanted) {
  const keyOf = (node) => node.dataset?.key;
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.children]) if (keyOf(old) && !keys.has(keyOf(old))) old.remove();
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old || keyOf(old) !== keyOf(fresh)) parent.insertBefore(fresh, old ?? null);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old.nodeType === Node.TEXT_NODE) setText(old, fresh.data);
    else if (!old.isEqualNode(fresh)) {
      for (const name of old.getAttributeNames()) {
        if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      patch(old, [...fresh.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const options = (pairs) => pairs.map(([value, name]) => element("option", { value }, name));

export const button = (text, onclick, attributes = {}) => element("button", { type: "button", onclick, ...attributes }, text);

/** What the browser keeps under `key`. Where storage is switched off, nothing outlasts the page. */
export function recall(key) {
  try {
    return localStorage.getItem(`spinstop-${key}`);
  } catch {
    return null;
  }
}

/** Keeps `text` under `key`. An empty text is forgotten. */
export function remember(key, text) {
  try {
    if (text) localStorage.setItem(`spinstop-${key}`, text);
    else localStorage.removeItem(`spinstop-${key}`);
  } catch {
    // Storage is switched off or full.
  }
}
