// The opening view, with the answer in words and one picture, and the views of whole tables.

const TRACKS = { density: "Where the density is known", simulator: "Where you can only simulate" };
const raced = DATA.targets.filter((target) => target.races.length);
const goalsOf = (targets) => unique(targets.flatMap((target) => target.races.map((race) => race.goal)));

function square(target, race, cost, measure) {
  if (!cost) return { text: "not run", node: html("td", { title: "not run" }) };
  const ratio = cost.relative[measure];
  const foreign = measure === "seconds" && !cost.comparable && ratio !== null;
  const bound = cost.bound === "at most" ? "≤" : "";
  const text = ratio === null ? (cost.reached ? "✓" : "×") : bound + figures(ratio) + (foreign ? "†" : "");
  const [, background, ink] = ratio === null ? [] : DATA.shades.find(([limit]) => ratio <= (limit ?? Infinity));
  const unit = measure === "count" ? target.counted : "seconds";
  const title = [`${cost.method}, ${race.goal}: ${cost.text[measure]} ${unit}`, ...cost.warnings].join("\n");
  const rival = cost.verdict?.rival ?? finishers(race)[0]?.method;
  const href = targetAddress(target, ...unique([cost.method, rival ?? cost.method]).map((name) => ["m", name]));
  const look = ratio === null ? { class: "unreached" } : { style: `background:${background};color:${ink}` };
  return { text: cost.reached ? text : "not reached", node: html("td", look, html("a", { href, title }, text)) };
}

function picture(track, goal, measure) {
  const rows = raced.filter((target) => target.track === track)
    .map((target) => [target, raceOf(target, goal || target.goal)]).filter(([, race]) => race);
  if (!rows.length) return null;
  const place = (name) => DATA.groups.indexOf(METHODS.get(name).group);
  const everyone = unique(rows.flatMap(([, race]) => race.costs.map((cost) => cost.method))).sort();
  const notable = (name) => METHODS.get(name).group === "yours" || rows.some(([, race]) => finishers(race)[0]?.method === name)
    || 4 * rows.filter(([, race]) => costOf(race, name)).length >= rows.length;
  const names = everyone.filter(notable).sort((a, b) => place(a) - place(b));
  const rare = everyone.filter((name) => !names.includes(name));
  const squares = rows.map(([target, race]) => names.map((name) => square(target, race, costOf(race, name), measure)));
  const groups = unique(names.map(place)).map((each) => [DATA.groups[each], names.filter((name) => place(name) === each).length]);
  const unit = measure === "count" ? rows[0][0].counted : "seconds";
  const title = `${TRACKS[track]}: ${unit} relative to the cheapest`;
  const plain = rows.map(([target, race], i) => [target.name, race.goal, ...squares[i].map(textOf)]);
  return card(
    html("div", { class: "heading" }, html("h3", {}, title), download(title, [["Target", "Goal", ...names], ...plain])),
    html("div", { class: "scroll" }, html(
      "table", { class: "picture" },
      html("thead", {},
        html("tr", { class: "groups" }, html("th"), groups.map(([group, colspan]) => html("th", { colspan }, group))),
        html("tr", { class: "names" }, html("th"), names.map((name) => html("th", { title: name }, methodLink(name))))),
      html("tbody", {}, rows.map(([target, race], i) => html(
        "tr", {}, html("th", {}, targetLink(target), html("small", {}, race.goal)), squares[i].map((each) => each.node),
      ))),
    )),
    rare.length > 0 && html("p", { class: "notes" }, "Left out, as they ran on few targets: ", between(rare.map(methodLink), ", "), "."),
  );
}

function pictureKey(measure) {
  const chip = (look, words) => html("span", {}, html("i", look), words);
  return html(
    "div", { class: "legend" },
    DATA.shades.map(([limit, background]) => chip({ style: `background:${background}` }, limit ? `up to ${limit}×` : "more")),
    chip({ class: "unreached" }, "× not reached"), chip({}, "not run"),
    html("span", {}, "≤ met at its first budget: it may cost less, and the others relatively more"),
    measure === "seconds" && html("span", {}, `† ${DATA.words.otherMachine}`),
  );
}

function overview() {
  const goals = ["", ...goalsOf(raced)], measures = ["count", "seconds"];
  const head = [
    (DATA.sentences.length > 0 || !DATA.sections.advice.length) && html("h1", {}, "At the same cost, when does a diffusion sampler beat MCMC, SMC or ABC?"),
    html("ul", { class: "answer" }, DATA.sentences.map((sentence) => html("li", {}, sentence))),
    DATA.warnings.length > 0 && html("details", { class: "caution" },
      html("summary", {}, DATA.warnings.map((text) => text.split(/[:,] /)[0]).join(". ") + "."), DATA.warnings.join(" ")),
    html("div", { id: "advice" }, DATA.sections.advice.map(section)),
  ];
  const pictures = () => DATA.pictures.map(({ caption, source }) => card(html("img", { src: source, alt: caption }), aside(caption)));
  if (!raced.length) return { head: [head, pictures(), targetList()] };
  head.push(
    html("p", {}, html("a", { class: "button", href: address({ view: "choose" }) }, "Find the method for your problem")),
    html("div", { class: "controls" },
      menu("goal", "Goal", goals.map((goal) => [goal, goal || "Each target's finest"]), oneOf("goal", goals)),
      menu("in", "Cost in", [["count", "Evaluations or simulations"], ["seconds", "Seconds"]], oneOf("in", measures))),
  );
  const body = () => [
    pictureKey(oneOf("in", measures)),
    Object.keys(TRACKS).map((track) => picture(track, oneOf("goal", goals), oneOf("in", measures))),
    aside(DATA.words.costs, " The goal c2st 0.6 asks that a classifier tell the draws from exact ones at most 60% of the time. Click a square for its evidence."),
    pictures(),
  ];
  return { head, body };
}

function profileChart(placings) {
  const series = placings.slice(0, COLOURS.length).map(([name, ratios], place) => {
    const share = (factor) => (100 * ratios.filter((each) => each !== null && each <= factor).length) / ratios.length;
    const steps = unique([1, ...ratios.filter((each) => each !== null && each < 100), 100]);
    const points = steps.flatMap((x, i) => [{ x, y: share(steps[i - 1] ?? x) }, { x, y: share(x) }]);
    return { name, style: styleOf(place), points: [...points, { x: 100, y: share(100), title: name }] };
  });
  const chart = curves(series, [[0, ""]], "factor of the cheapest", "% of pairs reached");
  return html("div", { class: "beside" }, chart, html("div", {}, placings.length > series.length && aside(`The first ${series.length}:`), legend(series)));
}

function rankingView() {
  const node = section(DATA.sections.ranking[0]);
  node.querySelectorAll(".card .heading").forEach((heading, i) => heading.after(profileChart(DATA.profiles[i])));
  return { head: node };
}

const verdictsView = () => ({ head: [...DATA.sections.verdicts, ...DATA.sections.prices].map(section) });

const notesView = () => ({
  head: [
    DATA.warnings.map((text) => html("p", { class: "warning" }, text)),
    DATA.sections.notes.map(section),
    html("h2", {}, "Metrics"),
    table("", ["Metric", "Meaning", "Better"], DATA.metrics.map((each) => [each.name, each.description, each.better ?? ""]), [], "metrics"),
  ],
});
