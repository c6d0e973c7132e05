// From the reader's problem and the price of one evaluation to one method, with the evidence.

const TRAITS = {
  modes: "It has separate modes",
  curvature: "It bends, narrows or is skewed",
  tails: "It has heavy tails",
  dimension: "It has 30 or more dimensions",
  scale: "Its scales differ widely",
  hard: "A Gaussian or mixture fit is not enough",
};
const SECONDS_IN = [
  [/^(ns|nano(sec(ond)?s?)?)$/, 1e-9], [/^([uµμ]s|micro(sec(ond)?s?)?)$/, 1e-6], [/^(ms|msecs?|milli(sec(ond)?s?)?)$/, 1e-3],
  [/^(s|sec(ond)?s?|)$/, 1], [/^(m|min(ute)?s?)$/, 60], [/^(h|hrs?|hours?)$/, 3600],
];
// A goal that is not reached counts as this many times the cheapest, as in the overall ranking.
const WORST = 100;

// The seconds in a text such as "1 ms", or NaN.
function secondsIn(text) {
  const [, number, unit] = text.trim().toLowerCase().match(/^((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(\D*)$/) ?? [];
  const seconds = Number(number) * SECONDS_IN.find(([form]) => form.test(unit))?.[1];
  return Number.isFinite(seconds) ? seconds : NaN;
}

// The seconds for one observation, and their interval. An amortised method shares its training.
function priced(cost, price, observations) {
  const shared = cost.training === null ? 1 : 1 / observations;
  const time = 1 - (cost.training ?? 0) * (1 - shared);
  return [0, 1, 2].map((i) => (cost.count[i] === null || cost.seconds[i] === null
    ? Infinity
    : time * cost.seconds[i] + shared * price * cost.count[i]));
}

// The targets with most of these traits.
function alike(targets, traits) {
  const shared = (target) => traits.filter((trait) => target.tags.includes(trait)).length;
  const most = Math.max(...targets.map(shared));
  return { nearest: targets.filter((target) => shared(target) === most), exact: most === traits.length };
}

function recommendation(targets, goal, price, observations) {
  const entered = (target) => raceOf(target, goal).costs.filter((cost) => cost.contends).map((cost) => cost.method);
  const widest = Math.max(...targets.map((target) => entered(target).length));
  const used = targets.filter((target) => 2 * entered(target).length >= widest);
  const total = (cost) => (cost?.reached ? priced(cost, price, observations)[0] : Infinity);
  const handicap = (method) => used.reduce((sum, target) => {
    const race = raceOf(target, goal), cheapest = Math.min(...finishers(race).map(total));
    return sum + Math.log(Math.min(total(costOf(race, method)) / cheapest || WORST, WORST));
  }, 0);
  const ranked = unique(used.flatMap((target) => finishers(raceOf(target, goal)).map((cost) => cost.method)))
    .sort((a, b) => handicap(a) - handicap(b));
  return { used, ranked, total };
}

function evidence(target, goal, method, total, spanOf) {
  const race = raceOf(target, goal), own = costOf(race, method);
  const others = race.costs.filter((cost) => cost.contends && !cost.failed && cost !== own);
  const rival = least(others.filter((cost) => cost.reached), total);
  const beats = (a, b) => a?.reached && b && spanOf(a)[2] * (1 + DATA.rules.margin) + DATA.rules.jitter < spanOf(b)[1];
  let standing = own?.reached ? "no clear lead" : own ? "not reached" : "not run";
  if (others.length && others.every((cost) => beats(own, cost))) standing = "clear lead";
  else if (own?.reached && others.some((cost) => beats(cost, own))) standing = "beaten";
  const shown = (cost) => {
    if (!cost?.reached) return "";
    const [value, low, high] = spanOf(cost);
    const ends = high < Infinity ? `${low ? duration(low) : "up"} to ${duration(high)}` : low ? `${duration(low)} or more` : "uncertain";
    const text = cost.bound ? `at most ${duration(value)}` : `${duration(value)} (${ends})`;
    return warned(text, [...cost.warnings, ...(cost.comparable ? [] : [DATA.words.otherMachine])]);
  };
  const pair = [method, rival?.method].filter(Boolean).map((name) => ["m", name]);
  const row = [targetField(target, ...pair), standing, shown(own), rival ? methodField(rival.method) : "none reached it", shown(rival)];
  return { standing, cheapest: own?.reached && total(own) <= total(rival), row: [...row, own?.reached ? duration(own.compiling) : ""] };
}

function advice(targets, traits, goal, price, observations) {
  const { nearest, exact } = alike(targets.filter((target) => raceOf(target, goal)), traits);
  const { used, ranked: [method, next], total } = recommendation(nearest, goal, price, observations);
  const inexact = !exact && html("p", { class: "warning" }, "No target here has all of those traits, so these are the nearest.");
  if (!method) {
    return card(html("h2", { id: "pick" }, `No method reached ${goal} on such a target`), inexact,
      aside("Choose a coarser goal, or see ", between(used.map((target) => targetLink(target)), ", "), "."));
  }
  const found = used.map((target) => evidence(target, goal, method, total, (cost) => priced(cost, price, observations)));
  const count = (...standings) => found.filter((each) => standings.includes(each.standing)).length;
  const header = ["Target", "Standing", `Cost of ${method}`, "Cheapest other", "Its cost", "Compiling"];
  return [
    card(
      html("h2", { id: "pick" }, "Use ", methodLink(method)), inexact,
      html("p", {}, `At ${duration(price)} each, it reaches ${goal} on ${found.length - count("not reached", "not run")} of `,
        `${counted(found.length, "target")} like yours, and is the cheapest on ${found.filter((each) => each.cheapest).length}. `,
        count("clear lead") ? `Its lead is beyond noise on ${count("clear lead")}. ` : "It has no lead beyond noise. ",
        next && ["The next choice is ", methodLink(next), "."]),
      aside(firstSentence(METHODS.get(method).about)),
    ),
    table("The evidence", header, found.map((each) => each.row), [
      "A cost is the measured seconds, plus the price times the count. The method chosen has the least mean cost relative to " +
      `the cheapest, on a log scale; a goal that it did not reach or run counts as ${WORST} times.`,
      ...(used.length < nearest.length ? [`Left out, since few methods ran there: ${nearest.filter((each) => !used.includes(each)).map((each) => each.name).join(", ")}.`] : []),
    ]),
  ];
}

function chooseView() {
  const tracks = unique(raced.map((target) => target.track)), track = oneOf("track", tracks);
  const targets = raced.filter((target) => target.track === track), goals = goalsOf(targets);
  const goal = () => oneOf("goal", goals, least(goals, (each) => -targets.filter((target) => target.goal === each).length));
  const known = Object.keys(TRAITS).filter((trait) => targets.some((target) => target.tags.includes(trait)));
  const traits = () => asked().getAll("like").filter((trait) => known.includes(trait));
  const usual = { price: "1 ms", observations: "1" }, typed = (name) => asked().get(name) ?? usual[name];
  const box = (name, title) => html("label", {}, title, html("input", {
    id: name, type: "text", value: typed(name), autocomplete: "off", spellcheck: "false",
    oninput: (event) => remember(name, event.target.value),
  }));
  const head = [
    html("h1", {}, "Which method suits your problem?"),
    html("div", { class: "controls" },
      menu("track", "What can you compute?", tracks.map((each) => [each, each === "density" ? "The log density" : "Only simulations"]), track, draw),
      box("price", `What does one ${targets[0].counted.slice(0, -1)} take?`),
      menu("goal", "How accurate?", goals.map((each) => [each, goalWords(each)]), goal()),
      track === "simulator" && box("observations", "For how many data sets?")),
    known.length > 0 && ticks("like", "What is it like?", known.map((trait) => [trait, TRAITS[trait]]), traits()),
  ];
  const body = () => {
    const price = secondsIn(typed("price")), observations = track === "simulator" ? Number(typed("observations")) : 1;
    const fault = (text) => html("p", { class: "warning", role: "alert" }, text);
    if (Number.isNaN(price)) return fault("Give a time such as 1 ms, 20 µs, 0.5 s or 2 min.");
    if (!(Number.isInteger(observations) && observations >= 1)) return fault("Give the number of data sets as a whole number from 1.");
    return advice(targets, traits(), goal(), price, observations);
  };
  return { head, body };
}

function goalWords(goal) {
  const [metric, level] = goal.split(" ");
  const words = { worth: `As good as ${level} exact draws`, log_z_error: `log Z within ${level}`, c2st: `c2st of at most ${level}` };
  return words[metric] ?? goal;
}
