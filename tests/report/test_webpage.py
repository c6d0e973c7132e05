"""What readers do with the page, at a laptop's and a phone's width."""

import pytest
from browser import seen_in_browser
from synthetic_tables import ODD, ON_SIMULATORS, cells, ladder, write_run

from dsbbench.report.answers.findings import Findings
from dsbbench.report.previews import scenes_of
from dsbbench.report.runs import load_runs
from dsbbench.report.webpage import webpage

WIDTHS = (1280, 375)
READER = r"""
seen.faults = [];
const check = () => {
  const main = document.querySelector("main");
  if (document.documentElement.scrollWidth > innerWidth) seen.faults.push(`wide: ${location.hash}`);
  if (/NaN|undefined|null|[^=]false|\[obj/.test(main.textContent)) seen.faults.push(location.hash);
  if (all("#x").length) seen.faults.push(`markup: ${location.hash}`);
  if (all("table").length !== all(".download").length) seen.faults.push(`table: ${location.hash}`);
};
const squares = () => all(".picture")[0].querySelectorAll("tbody tr");
const picture = () => [...squares()].map((x) => [...x.cells].slice(1).map((y) => y.textContent));
seen.answer = texts(".answer li").join(" ");
seen.picture = picture();
choose("goal", "worth 100"); choose("in", "seconds");
seen.timed = picture();
seen.csv = decodeURIComponent(all(".download")[0].href).split("\n").slice(0, 2);
check();

await click("Your problem");
all("#like input").find((box) => box.value === "modes").click();
seen.picks = {};
for (const price of ["0", "1 µs", "1 ms", "10ms", "2 min", "1e-2", "cheap", "-1", "1 parsec"]) {
  choose("price", price, "input");
  seen.picks[price] = texts("#pick, [role=alert]")[0].slice(0, 11);
}
choose("price", "0.1 s", "input");
seen.evidence = texts("tbody td").slice(0, 2);
check();
const sent = location.hash;
await follow("#"); await follow(sent);
seen.sent = [texts("#pick")[0], all("#price")[0].value, all("#like :checked").length];
choose("track", "simulator"); choose("price", "1 µs", "input");
seen.once = texts("#pick")[0];
choose("observations", "1000", "input");
seen.often = texts("#pick")[0];

await click("Targets"); check();
await click("rugged");
all("#m input").find((box) => box.value.startsWith("=")).click();
seen.compared = texts("figcaption");
seen.large = all("canvas").every((canvas) => canvas.clientWidth >= 250);
seen.lines = all(".chart polyline").length;
choose("budget", "1e5 evaluations");
seen.worth = texts("tbody tr").find((row) => row.startsWith("worth"));
seen.warned = texts(".caution summary");
check();

await click("ddgs", "thead");
seen.method = [texts("main p")[1], ...texts("#win, #loss")];
check();
for (const view of ["Methods", "Ranking", "Verdicts", "Limits"]) {
  await click(view, "nav");
  check();
}
await follow("#view=target&name=gone");
seen.gone = texts(".warning");
seen.requests = performance.getEntriesByType("resource").length;
"""


def rows():
    rugged = {"target": "rugged", "target_tags": "modes hard"}
    made = ladder("ddgs", 200, pace=1e-2, message="it is <slow>: 3 of 4", **rugged)
    made += ladder("smc", 800, **rugged) + ladder(ODD, 1e5, **rugged)
    made += ladder("ddgs", 900, target_tags="tails") + ladder("smc", 150, target_tags="tails")
    for method, seconds in (("ddps", 100.0), ("rejection-abc", 0.5)):
        also = {"fit_seconds": seconds, "sample_seconds": 0.01}
        for budget, score in ((1e3, 0.9), (1e4, 0.55)):
            made += cells(method, [score] * 3, "c2st", also=also, budget=budget, **ON_SIMULATORS)
    return made


@pytest.fixture(scope="module")
def seen_at(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    runs = load_runs([write_run(folder / "run", rows(), 20)])
    return seen_in_browser(webpage(Findings(runs), scenes_of(runs), {}), READER, folder, WIDTHS)


@pytest.fixture(params=WIDTHS)
def seen(seen_at, request):
    assert "error" not in seen_at[request.param], seen_at[request.param]["error"]
    return seen_at[request.param]


def test_every_view_fits_and_is_sound_and_offline(seen):
    assert (seen["faults"], seen["requests"]) == ([], 0)
    assert seen["gone"] == ["This report has no target named gone."]


def test_it_opens_with_the_answer_and_a_picture_that_can_be_downloaded(seen):
    assert "on 1 of 2 targets (rugged), and more on 1 (funnel)" in seen["answer"]
    assert seen["picture"][0] == ["×", "1", "4"] and seen["picture"][1][0] == ""
    assert seen["timed"][0] == ["×", "250", "1"]
    assert seen["csv"][0].endswith(f'"Target","Goal","\'{ODD}","ddgs","smc"')
    assert seen["csv"][1] == '"rugged","worth 100","not reached","250","1"'


def test_a_problem_and_a_price_give_one_method_at_an_address_that_can_be_sent(seen):
    # 200 s + 2e4 p against 0.8 s + 8e4 p, which are equal at 3.3 ms.
    assert seen["picks"] == {
        **dict.fromkeys(["0", "1 µs", "1 ms"], "Use smc"),
        **dict.fromkeys(["10ms", "2 min", "1e-2"], "Use ddgs"),
        **dict.fromkeys(["cheap", "-1", "1 parsec"], "Give a time"),
    }
    assert seen["evidence"] == ["rugged", "clear lead"]
    assert seen["sent"] == ["Use ddgs", "0.1 s", 1]
    assert (seen["once"], seen["often"]) == ("Use rejection-abc", "Use ddps")


def test_a_target_sets_the_chosen_methods_side_by_side(seen):
    assert (seen["compared"], seen["large"], seen["lines"]) == (["ddgs", "smc"], True, 4)
    assert seen["worth"].startswith("worth501 (") and "it is <slow>" in seen["warned"]


def test_a_method_says_what_it_is_and_where_it_wins_and_loses(seen):
    about, wins, losses = seen["method"]
    assert about.startswith("A diffusion")
    assert (wins, losses) == ("It wins on rugged (worth 1000).", "It loses on funnel (worth 1000).")
