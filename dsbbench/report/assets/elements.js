// The data, the address, and the parts that all views share.
// Text only ever enters the page as text nodes, never as markup.

const DATA = JSON.parse(document.getElementById("data").textContent);
const METHODS = new Map(DATA.methods.map((method) => [method.name, method]));
const METRICS = new Map(DATA.metrics.map((metric) => [metric.name, metric]));

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}
const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const aside = (...children) => html("p", { class: "aside" }, children);
const card = (...children) => html("div", { class: "card" }, children);

const unique = (items) => [...new Set(items)];
const least = (items, size) => items.reduce((a, b) => (size(b) < size(a) ? b : a), items[0]);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const firstSentence = (text) => text.split(/(?<=[^.]{5}\.)(?<! al\.) /)[0];
const between = (items, separator) => items.flatMap((item, i) => (i ? [separator, item] : [item]));

function figures(value, digits = 2) {
  const short = Number(value.toPrecision(digits));
  const extreme = Math.abs(short) >= 1e4 || (short !== 0 && Math.abs(short) < 1e-3);
  return extreme ? short.toExponential().replace("e+", "e") : String(short);
}
const scoreText = (metric, value) =>
  ["log_z", "elbo", "eubo", "c2st"].includes(metric) && Math.abs(value) < 1e6
    ? value.toFixed(3)
    : figures(value, 3);

const TIME_UNITS = [["days", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3], ["µs", 1e-6], ["ns", 1e-9]];
function duration(seconds) {
  const [unit, size] = TIME_UNITS.find(([, each]) => seconds >= 0.995 * each) ?? ["s", 1];
  return `${figures(seconds / size)} ${unit}`;
}

// The address holds the view and every choice in it, so that it can be sent.
const asked = () => new URLSearchParams(location.hash.slice(1));
const address = (fields) => `#${new URLSearchParams(fields)}`;
const oneOf = (name, allowed, usual = allowed[0]) =>
  allowed.includes(asked().get(name)) ? asked().get(name) : usual;

function remember(name, values, redraw = drawBody) {
  const fields = asked();
  fields.delete(name);
  for (const value of [values].flat()) fields.append(name, value);
  history.replaceState(null, "", address(fields));
  redraw();
}

function targetAddress(target, ...more) {
  const twin = DATA.targets.some((each) => each !== target && each.name === target.name);
  return address([["view", "target"], ["name", target.name], ...(twin ? [["track", target.track]] : []), ...more]);
}
const targetLink = (target, ...more) => html("a", { href: targetAddress(target, ...more) }, target.name);
const methodLink = (name) => html("a", { href: address({ view: "method", name }) }, name);
const raceOf = (target, goal = target.goal) => target.races.find((race) => race.goal === goal);
const costOf = (race, method) => race?.costs.find((cost) => cost.method === method);
const finishers = (race) => race.costs.filter((cost) => cost.reached && cost.contends);

// Each option is [value, words].
function menu(name, title, options, chosen, redraw) {
  const onchange = (event) => remember(name, event.target.value, redraw);
  const items = options.map(([value, words]) => html("option", { value, selected: value === chosen }, words));
  return html("label", {}, title, html("select", { id: name, onchange }, items));
}

function ticks(name, title, options, chosen) {
  const onchange = (event) => {
    const ticked = [...event.currentTarget.querySelectorAll(":checked")].map((box) => box.value);
    remember(name, ticked.length ? ticked : "");
  };
  const boxes = options.map(([value, words]) =>
    html("label", {}, html("input", { type: "checkbox", value, checked: chosen.includes(value) }), words));
  return html("fieldset", { id: name, onchange }, html("legend", {}, title), boxes);
}

function caution(warnings, details) {
  if (!warnings.length) return null;
  const more = warnings.length > 1 ? ` (+${warnings.length - 1})` : "";
  return html("details", { class: "caution" }, html("summary", {}, warnings[0] + more), details || warnings.join("; "));
}

const outcomeBadge = (outcome) =>
  html("span", { class: ["win", "loss"].includes(outcome) && `outcome ${outcome}` }, outcome);

function download(title, rows) {
  // A spreadsheet would run text that starts like a formula.
  const guarded = (text) => (/^[=+\-@\t\r']/.test(text) && Number.isNaN(Number(text)) ? `'${text}` : text);
  const lines = rows.map((row) => row.map((text) => `"${guarded(text).replaceAll('"', '""')}"`).join(","));
  const name = title.toLowerCase().match(/[a-z0-9]+/g)?.join("-") ?? "table";
  const href = `data:text/csv;charset=utf-8,${encodeURIComponent(`\ufeff${lines.join("\n")}\n`)}`;
  return html("a", { class: "download", href, download: `${name}.csv` }, "Download CSV");
}

// A field is text, or {text, shown}: the first for the download, and the second for the page.
const field = (text, ...shown) => ({ text, shown });
const textOf = (each) => each.text ?? each;
const methodField = (name) => field(name, methodLink(name));
const targetField = (target, ...more) => field(target.name, targetLink(target, ...more));
function warned(text, all, details) {
  const warnings = all.filter((each) => each !== DATA.words.otherMachine);
  const marked = text + (warnings.length < all.length ? " †" : "");
  return field(warnings.length ? `${marked} [${warnings.join("; ")}]`.trim() : marked, marked, caution(warnings, details));
}

function table(title, header, rows, notes = [], name = title) {
  const foreign = rows.some((row) => row.some((each) => textOf(each).includes(" †")));
  const footer = [...notes, ...(foreign ? [`† ${DATA.words.otherMachine}.`] : [])];
  // On a phone each row becomes a block, in which each field has its heading.
  const cell = (each, i) => html("td", { "data-heading": textOf(header[i]), class: textOf(each) ? null : "blank" }, each.shown ?? each);
  return card(
    html("div", { class: "heading" }, html("h3", {}, title), download(name, [header, ...rows].map((row) => row.map(textOf)))),
    html("div", { class: "scroll" }, html(
      "table", { class: "plain" },
      html("thead", {}, html("tr", {}, header.map((each) => html("th", {}, each.shown ?? each)))),
      html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell)))),
    )),
    footer.length > 0 && html("ul", { class: "notes" }, footer.map((note) => html("li", {}, note))),
  );
}

// A table from the Markdown report: its names become links, and its footnotes open in place.
function givenTable({ title, header, rows, notes }, name) {
  const isFootnote = (note) => /^\[[a-z]+\] /.test(note);
  const footnotes = new Map(notes.filter(isFootnote).map((note) => note.slice(1, -1).split(/\] (.*)/s, 2)));
  const linked = (text, column) => {
    const warnings = [];
    const bare = text.replace(/ \[([a-z,]+)\]/g, (whole, letters) => {
      const own = letters.split(",").map((letter) => footnotes.get(letter));
      if (!own.every(Boolean)) return whole;
      warnings.push(...own);
      return "";
    });
    const target = header[column] === "Target" && DATA.targets.find((each) => each.name === bare);
    const isMethod = header[column] !== "Family" && METHODS.has(bare);
    const { text: whole, shown: [marked, remark] } = warned(bare, unique(warnings));
    const link = target ? targetLink(target) : isMethod && methodLink(bare);
    return field(whole, header[column] === "Outcome" ? outcomeBadge(bare) : link || marked, remark);
  };
  return table(title, header, rows.map((row) => row.map(linked)), notes.filter((note) => !isFootnote(note)), title || name);
}

const section = ({ title, paragraphs, tables }) => html(
  "section", {}, html("h2", {}, title), paragraphs.map((text) => aside(text)),
  tables.filter((each) => each.rows.length).map((each) => givenTable(each, title)),
);
