// From the address to a view. A view has a head, and a body that is drawn again at each choice.

const VIEWS = [
  ["", "The answer", overview, true],
  ["choose", "Your problem", chooseView, raced.length],
  ["target", "Targets", targetView, true],
  ["method", "Methods", methodView, true],
  ["ranking", "Ranking", rankingView, DATA.sections.ranking.length],
  ["verdicts", "Verdicts", verdictsView, DATA.sections.verdicts.length + DATA.sections.prices.length],
  ["notes", "Limits", notesView, true],
].filter(([, , , offered]) => offered);
let shown;

function drawBody() {
  document.getElementById("body").replaceChildren(html("div", {}, shown.body?.()));
}

function draw() {
  const [current, words, view] = VIEWS.find(([name]) => name === asked().get("view")) ?? VIEWS[0];
  const links = VIEWS.map(([name, title]) =>
    html("a", { href: name ? address({ view: name }) : "#", "aria-current": name === current && "page" }, title));
  document.querySelector("nav").replaceChildren(...links);
  document.title = `${asked().get("name") ?? words} · dsbbench`;
  shown = view();
  document.querySelector("main").replaceChildren(html("div", {}, shown.head), html("div", { id: "body" }));
  drawBody();
}

addEventListener("hashchange", () => {
  draw();
  scrollTo(0, 0);
});
draw();
