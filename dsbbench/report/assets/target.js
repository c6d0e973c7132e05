// One target, with the chosen methods side by side.

const entryOf = (board, method) => board.entries.find((entry) => entry.method === method);

function targetList() {
  const rows = DATA.targets.map((target) => {
    const best = target.goal && finishers(raceOf(target))[0];
    return [
      targetField(target), target.track, String(target.dim ?? ""), target.tags.join(", "), best ? target.goal : "none",
      best ? methodField(best.method) : "", best ? warned(best.text.count, best.warnings) : "",
    ];
  });
  const header = ["Target", "Track", "Parameters", "What makes it hard", "Finest goal reached", "Cheapest", "Its count"];
  const shown = (row) => (raced.length ? row : row.slice(0, 3));
  return table("Targets", shown(header), rows.map(shown));
}

// The user's methods, and the cheapest of each other group.
function usualMethods(target, names) {
  const ordered = unique([...(raceOf(target)?.costs.map((cost) => cost.method) ?? []), ...names]);
  const chosen = DATA.groups.flatMap((group) =>
    ordered.filter((name) => METHODS.get(name).group === group).slice(0, group === "yours" ? 4 : 1));
  return chosen.length > 1 ? chosen : ordered.slice(0, 4);
}

function curvesOf(target, chosen, metric) {
  const floor = target.boards.map((board) => board.floors[metric]).find(Boolean);
  const levels = target.races.filter((race) => race.metric === metric).map((race) => [race.threshold, "goal"]);
  if (floor) levels.push([floor.level, "exact draws"]);
  const seriesIn = (across) => chosen.map((name, place) => {
    const points = target.boards.flatMap((board) => {
      const scores = entryOf(board, name)?.scores ?? {};
      if (!(scores[metric] && scores[across]?.[0] > 0)) return [];
      const [y, low, high] = scores[metric];
      return [{ x: scores[across][0], y, count: scores[target.counted]?.[0], ends: low !== null && [low, high], title: `${name}, ${board.budget}: ${scoreText(metric, y)}` }];
    });
    return { name, style: styleOf(place), points: points.sort((a, b) => a.count - b.count) };
  });
  const charts = [target.counted, "seconds"].map((across) => curves(seriesIn(across), levels, across, metric));
  const { description, better } = METRICS.get(metric);
  return card(
    html("h3", {}, `${metric} as the budget grows`), legend(seriesIn("seconds")),
    charts.some(Boolean) ? html("div", { class: "beside" }, charts) : aside(`None of these methods has ${metric}.`),
    aside(description, better && ` ${capital(better)} is better.`, " Bars are 95% intervals."),
    target.machines > 1 && caution([DATA.words.otherMachine], `These cells ran on ${target.machines} kinds of machine.`),
  );
}

function drawsOf(target, chosen, board) {
  if (!target.scene) return null;
  const panels = chosen.map((name, place) => {
    const entry = entryOf(board, name), style = styleOf(place);
    const cloud = entry?.draws && scatter([[target.scene.reference, "#9aa1ad"], [entry.draws, style.colour]], `Draws of ${name} over the reference`);
    return html("figure", {}, html("figcaption", {}, swatch(style), name), cloud || aside(entry ? entry.trouble || "No draws were kept." : "Not run at this budget."));
  });
  return card(
    html("h3", {}, `Draws at ${board.budget}`), html("div", { class: "draws" }, panels),
    aside(`The reference is grey. ${target.scene.caption}. Draws beyond the view lie on its edge.`),
  );
}

function scoresOf(target, chosen, board, metrics) {
  const entries = chosen.map((name) => entryOf(board, name));
  const score = (metric) => (entry) => {
    if (!entry?.scores[metric]) return entry ? "" : "not run";
    const [mean, low, high, best] = entry.scores[metric];
    const text = scoreText(metric, mean), ends = low === null ? "" : ` (${scoreText(metric, low)} to ${scoreText(metric, high)})`;
    return field(text + ends, html(best ? "b" : "span", {}, text), html("small", {}, ends));
  };
  const rows = metrics.filter((metric) => entries.some((entry) => entry?.scores[metric])).map((metric) => [
    field(metric, html("span", { title: METRICS.get(metric).description }, metric)),
    ...entries.map(score(metric)), board.floors[metric]?.text ?? "",
  ]);
  const remarks = entries.map((entry) => (entry
    ? warned(entry.trouble, entry.warnings, [...entry.warnings.filter((each) => !entry.details.includes(each)), entry.details].filter(Boolean).join("; "))
    : ""));
  if (remarks.some(textOf)) rows.unshift(["warnings", ...remarks, ""]);
  const notes = ["Means with 95% intervals. Bold marks the best score of any method at this budget, and those as good."];
  return table(`Scores at ${board.budget}`, ["Metric", ...chosen.map(methodField), "Exact draws"], rows, notes, `${target.name} scores at ${board.budget}`);
}

const secondsField = (cost) =>
  (cost.reached ? warned(cost.text.seconds, cost.comparable ? [] : [DATA.words.otherMachine]) : "");

function costsOf(target) {
  if (!target.goal) return null;
  const main = raceOf(target);
  const rows = unique([main, ...target.races].flatMap((race) => race.costs.map((cost) => cost.method))).map((name) => {
    const costs = target.races.map((race) => costOf(race, name)), timed = costOf(main, name);
    const warnings = unique(costs.flatMap((cost) => cost?.warnings ?? []));
    return [
      field(warned(name, warnings).text, methodLink(name), caution(warnings)),
      ...costs.map((cost) => (cost?.reached ? cost.text.count : field(cost?.text.count ?? "not run", html("small", {}, cost?.text.count ?? "not run")))),
      timed ? secondsField(timed) : "",
    ];
  });
  const header = ["Method", ...target.races.map((race) => race.goal), `Seconds for ${main.goal}`];
  return table(`${capital(target.counted)} to reach each goal`, header, rows, [DATA.words.costs], `${target.name} costs`);
}

function pricesOf(target) {
  return DATA.sections.prices.map(({ title, paragraphs, tables: [whole] }) => {
    const rows = whole.rows.filter(([name, goal]) => name === target.name && goal === target.goal).map((row) => row.slice(1));
    return rows.length > 0 && givenTable({ title, header: whole.header.slice(1), rows, notes: [...whole.notes, ...paragraphs] });
  });
}

function targetView() {
  const named = DATA.targets.filter((each) => each.name === asked().get("name"));
  const target = named.find((each) => each.track === asked().get("track")) ?? named[0];
  if (!target) return { head: [missing("target"), targetList()] };
  const entries = target.boards.flatMap((board) => board.entries);
  const names = unique(entries.map((entry) => entry.method)).sort();
  const metrics = unique([...DATA.chosenMetrics, raceOf(target)?.metric, target.error, ...METRICS.keys()])
    .filter((metric) => entries.some((entry) => entry.scores[metric]));
  const chosen = () => (asked().has("m") ? unique(asked().getAll("m")).filter((name) => names.includes(name)) : usualMethods(target, names));
  const budgets = target.boards.map((board) => board.budget);
  const boardOf = () => target.boards.find((board) => board.budget === asked().get("budget"))
    ?? least([...target.boards].reverse(), (board) => board.budget.endsWith("seconds") / 2 - chosen().filter((name) => entryOf(board, name)).length);
  const facts = [TRACKS[target.track], target.dim && counted(target.dim, "parameter"), ...target.tags].filter(Boolean);
  const head = [
    html("h1", {}, target.name), html("p", { class: "facts" }, facts.join(" · ")), aside(target.about),
    ticks("m", "Methods to compare", names.map((name) => [name, name]), chosen()),
    html("div", { class: "controls" },
      metrics.length > 0 && menu("metric", "Metric of the curves", metrics.map((each) => [each, each]), oneOf("metric", metrics)),
      menu("budget", "Budget of the draws and scores", [["", "The largest that they share"], ...budgets.map((each) => [each, each])], oneOf("budget", budgets, ""))),
  ];
  const body = () => [
    chosen().length ? [
      metrics.length > 0 && curvesOf(target, chosen(), oneOf("metric", metrics)),
      drawsOf(target, chosen(), boardOf()), scoresOf(target, chosen(), boardOf(), metrics),
    ] : aside("Tick some methods to compare them."),
    costsOf(target), pricesOf(target),
  ];
  return { head, body };
}

const missing = (kind) =>
  asked().has("name") && html("p", { class: "warning" }, `This report has no ${kind} named ${asked().get("name")}.`);
