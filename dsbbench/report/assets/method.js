// One method: what it is, and where it wins and loses.

// Its costs on each target: for each metric, at the finest goal that tells, as in the verdicts.
function recordOf(name) {
  return raced.flatMap((target) => unique(target.races.map((race) => race.metric)).flatMap((metric) => {
    const own = target.races.filter((race) => race.metric === metric && costOf(race, name))
      .map((race) => ({ target, race, cost: costOf(race, name), main: metric === target.races[0].metric }));
    return own.findLast(({ cost }) => cost.verdict?.tells)
      ?? own.findLast(({ race, cost }) => cost.reached || costOf(race, cost.verdict?.rival)?.reached) ?? own.slice(0, 1);
  }));
}

const withOutcome = (record, outcome) => record.filter(({ cost }) => cost.verdict?.outcome === outcome);

function methodList() {
  const rows = DATA.methods.map(({ name, family, about }) => {
    const record = recordOf(name).filter((each) => each.main);
    const counts = [record, withOutcome(record, "win"), withOutcome(record, "loss")].map((each) => String(each.length));
    return [methodField(name), family, ...counts, firstSentence(about)];
  });
  const notes = ["Wins and losses are in the count that its draws need, against the best classical method other than itself."];
  return table("Methods", ["Method", "Family", "Targets", "Wins", "Losses", "What it is"], rows, notes);
}

function methodView() {
  const method = METHODS.get(asked().get("name"));
  if (!method) return { head: [missing("method"), methodList()] };
  const { name } = method, record = recordOf(name);
  const pair = (cost) => [name, cost.verdict?.rival].filter(Boolean).map((each) => ["m", each]);
  const where = (verb, outcome) => {
    const places = withOutcome(record, outcome).map(({ target, race, cost }) => [targetLink(target, ...pair(cost)), ` (${race.goal})`]);
    return html("li", { id: outcome }, html("b", {}, verb), places.length ? [" on ", between(places, ", "), "."] : " nowhere here.");
  };
  const rows = record.map(({ target, race, cost }) => {
    const { outcome = "", rival, count = "", seconds = "", rough } = cost.verdict ?? {};
    return [
      targetField(target, ...pair(cost)), race.goal, field(outcome, outcome && outcomeBadge(outcome)), warned(cost.text.count, cost.warnings),
      rival ? methodField(rival) : "", count, warned(seconds, rough && seconds ? [DATA.words.otherMachine] : []),
    ];
  });
  const timed = record.filter(({ race, cost, main }) => main && cost.reached && costOf(race, cost.verdict?.rival)?.reached);
  const slower = timed.filter(({ race, cost }) => cost.seconds[0] > costOf(race, cost.verdict.rival).seconds[0]);
  const seconds = timed.length > 0 && html("li", {}, "That is by count. It took more seconds than its rival on ",
    `${slower.length} of the ${counted(timed.length, "target")} where both reached the goal.`);
  const others = DATA.targets.filter((target) => !record.some((each) => each.target === target)
    && target.boards.some((board) => entryOf(board, name)));
  return {
    head: [
      html("h1", {}, name), html("p", { class: "facts" }, `Family: ${method.family}`), html("p", {}, method.about),
      record.some(({ cost }) => cost.verdict) && html("ul", { class: "answer" }, where("It wins", "win"), where("It loses", "loss"), seconds),
      rows.length > 0 && table(
        "Against the best other classical method",
        ["Target", "Goal", "Outcome", "Its count", "Rival", "Ratio of counts", "Ratio of seconds"], rows,
        ["A count is of evaluations or simulations. A ratio below 1 is in this method's favour, and an outcome follows from its 95% interval."], name,
      ),
      others.length > 0 && aside("It has no cost on ", between(others.map((target) => targetLink(target, ["m", name])), ", "), "."),
    ],
  };
}
