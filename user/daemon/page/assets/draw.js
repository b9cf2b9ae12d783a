// Elements, numbers and pictures. Text only ever enters the page as a text node or an attribute's
// value, never as markup.

const SVG_TAGS = new Set(["svg", "circle", "path", "rect", "text", "title"]);
const COLOURS = 12, SPARK_POINTS = 60;

// element("td.number", {title: "..."}, children...). The attributes are optional, and children that
// are false, null or empty are left out.
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  made.classList.add(...classes);
  if (children[0]?.constructor === Object)
    for (const [name, value] of Object.entries(children.shift()))
      made.setAttribute(name, value);
  made.append(...children.flat(Infinity).filter(Boolean));
  return made;
}

function patchNode(old, fresh) {
  if (old.nodeName !== fresh.nodeName) {
    old.replaceWith(fresh);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data)
      old.data = fresh.data;
  } else {
    for (const name of old.getAttributeNames())
      if (!fresh.hasAttribute(name))
        old.removeAttribute(name);
    for (const {name, value} of fresh.attributes)
      if (old.getAttribute(name) !== value)
        old.setAttribute(name, value);
    patch(old, [...fresh.childNodes]);
  }
}

// Makes a parent's children equal to `nodes` in place, so that a selection and the focus stay.
export function patch(parent, nodes) {
  const old = [...parent.childNodes], fresh = nodes.flat().filter(Boolean);
  fresh.forEach((node, i) => old[i] ? patchNode(old[i], node) : parent.append(node));
  old.slice(fresh.length).forEach(node => node.remove());
}

const WHOLE = new Intl.NumberFormat("en");

function unbroken(text) {
  return text.replaceAll(" ", "\u00a0");
}

export function count(number, noun) {
  return WHOLE.format(number) + (noun ? ` ${noun}${number === 1 ? "" : "s"}` : "");
}

export function amount(number) {
  if (number === undefined)
    return "–";
  const step = number < 999.5 ? 0 : Math.min(4, Math.floor(Math.log10(number / 0.9995) / 3));
  const scaled = number / 1000 ** step;
  return scaled.toFixed(scaled && scaled < 9.95 ? 1 : 0) + unbroken(["", " k", " M", " G", " T"][step]);
}

export function percent(part, whole) {
  return part && part / whole < 0.001 ? "<0.1%" : `${(100 * part / whole).toFixed(1)}%`;
}

export function duration(milliseconds) {
  const seconds = Math.max(0, Math.ceil(milliseconds / 1000));
  for (const [size, unit, part, partUnit] of
    [[86400, "d", 3600, "h"], [3600, "h", 60, "min"], [60, "min", 1, "s"]])
    if (seconds >= size)
      return unbroken(
        `${Math.floor(seconds / size)} ${unit} ${Math.floor(seconds % size / part)} ${partUnit}`);
  return unbroken(`${seconds} s`);
}

export function colour(backend) {
  return `c${backend.index % COLOURS}`;
}

// The rates from zero to their peak, the latest on the right. A short history is stretched a little.
export function sparkline(rates) {
  const peak = Math.max(...rates, 1e-9), step = SPARK_POINTS / Math.max(rates.length - 1, 10);
  const xs = rates.map((_, i) => (SPARK_POINTS - step * (rates.length - 1 - i)).toFixed(1));
  const line = rates.map((rate, i) => `${xs[i]} ${(19 - 17 * rate / peak).toFixed(1)}`).join("L");
  return element("svg.spark", {viewBox: `0 0 ${SPARK_POINTS} 20`, preserveAspectRatio: "none"},
    element("title", `Peak ${amount(peak < 1e-6 ? 0 : peak)} a second`),
    rates.length > 1 && [element("path.area", {d: `M${line}V20H${xs[0]}Z`}),
      element("path.line", {d: `M${line}`})]);
}

export function bar(backend, size) {
  return element("svg.bar", {viewBox: "0 0 100 6", preserveAspectRatio: "none", "aria-hidden": true},
    element(`rect.${colour(backend)}`, {width: 100 * backend.slots / size, height: 6}));
}

// `from` and `length` are fractions of the circle, clockwise from the top.
function arc(classes, radius, from, length, title) {
  const whole = 2 * Math.PI * radius;
  return element(`circle.${classes}`, {r: radius, transform: `rotate(${360 * from - 90})`,
    "stroke-dasharray": `${whole * length} ${whole}`}, title && element("title", title));
}

// Outside, each listed backend's share. Inside, the owners of evenly spaced slots of the table.
export function ring(service) {
  const listed = new Map(service.backends.map(backend => [backend.index, backend]));
  const step = 1 / service.ring.length;
  let from = 0;
  const shares = service.backends.filter(backend => backend.slots)
    .sort((a, b) => a.index - b.index).map(backend => {
      const length = backend.slots / service.size;
      from += length;
      return arc(`share.${colour(backend)}`, 53, from - length, length,
        `${backend.address}: ${percent(backend.slots, service.size)}`);
    });
  const slots = service.ring.map((owner, i) =>
    listed.has(owner) && arc(`slot.${colour(listed.get(owner))}`, 39, i * step, 0.8 * step));
  return element("svg.ring", {viewBox: "-60 -60 120 120", role: "img",
    "aria-label": `The ring: ${count(service.size, "slot")} on ${count(service.active, "backend")}`},
  arc("share.rest", 53, 0, 1), arc("slot.rest", 39, 0, 1), shares, slots,
  element("text.figure", {y: 2}, `${service.active}/${service.backend_count}`),
  element("text", {y: 14}, "in use"));
}
