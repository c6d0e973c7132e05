"""Which method is cheapest at equal accuracy, as the price of one evaluation rises."""

import math
from dataclasses import dataclass

from dsbbench.report.ranking import Board
from dsbbench.report.runs import CLASSICAL, count_of, grouped, headline
from dsbbench.report.standings import PRACTICAL_SHARE, Standing
from dsbbench.report.text import Table, amount, joined, number, score

EXPLANATION = (
    "If one evaluation (or simulation) of your model takes p seconds, a run costs its measured "
    "seconds + p × evaluations. Among the runs that reach the same accuracy, the cheapest leads, "
    'and one that costs within 10% of it is level. "At 1e6" gives the run\'s budget. Only the '
    "budgets that were run are compared, by their means, so take a price as a rough guide."
)
# Each accuracy on offer, as a multiple of the least error that any method reached.
LENIENCIES = (1, 2, 4)


@dataclass(frozen=True, eq=False)
class Offer:
    """What one method spent, at one budget, for its score.

    The seconds are those of its cells on one kind of ``hardware``; the rest is from all its cells.
    """

    standing: Standing
    hardware: str
    seconds: float
    count: float

    @property
    def classical(self) -> bool:
        return self.standing.entry.family in CLASSICAL

    def name(self, several: bool) -> str:
        entry = self.standing.entry
        timed = " seconds" * (entry.unit == "seconds")
        return f"{entry.name(several)} at {amount(entry.budget)}{timed}"


@dataclass(frozen=True, eq=False)
class Race:
    """The comparable runs on one target. ``label`` tells it from others on the same target.

    ``opposed`` says whether a classical method ran on the target, in this race or outside it.
    ``best`` sets the accuracy: the target's best score if a run here reaches it, or else its own.
    """

    board: Board
    metric: str
    label: str
    offers: list[Offer]
    opposed: bool
    best: Standing

    def goal(self, leniency: float = 1) -> float:
        """The largest error that counts as reaching the accuracy."""
        best, chance = self.best, 0.5 if self.metric == "c2st" else 0.0
        error = max(best.mean, best.ideal or 0.0) - chance
        return max(best.reach, chance + leniency * error)

    def finishers(self, leniency: float = 1) -> list[Offer]:
        goal = self.goal(leniency)
        return [x for x in self.offers if x.standing.mean <= goal]

    @property
    def unmatched(self) -> bool:
        """Whether classical methods ran, and none finishes here. A larger budget might."""
        return self.opposed and not any(x.classical for x in self.finishers())

    def leads(self, leniency: float = 1) -> list[tuple[float, Offer]]:
        """Each run that is cheapest at some price, after the price from which it is."""
        offers = self.finishers(leniency)
        leads = [(0.0, min(offers, key=lambda x: (x.seconds, x.count)))]
        while True:
            leader = leads[-1][1]
            # Runs at one budget differ a little in their counts, which is no reason to switch.
            thriftier = [x for x in offers if x.count * (1 + PRACTICAL_SHARE) < leader.count]
            if not thriftier:
                return leads
            crossings = [
                (max((x.seconds - leader.seconds) / (leader.count - x.count), leads[-1][0]), x)
                for x in thriftier
            ]
            leads.append(min(crossings, key=lambda x: (x[0], x[1].count)))

    def followers(self, leniency: float = 1) -> list[tuple[float, Offer]]:
        """Each other method that is as accurate, after the price above which it is level.

        That is with the last of the leaders, and the price is infinite for never.
        """
        leads = self.leads(leniency)
        start, leader = leads[-1]
        allowance = 1 + PRACTICAL_SHARE

        def level_from(offer: Offer) -> float:
            gain = allowance * leader.count - offer.count
            debt = offer.seconds - allowance * leader.seconds
            return max(debt / gain, start) if gain > 0 else math.inf

        methods = grouped(self.finishers(leniency), lambda x: x.standing.entry.name(True))
        leading = {offer.standing.entry.name(True) for _, offer in leads}
        best = [
            min(own, key=lambda x: (level_from(x), x.count))
            for name, own in methods.items()
            if name not in leading
        ]
        return sorted(((level_from(x), x) for x in best), key=lambda x: x[0])


def races_of(boards: list[Board]) -> list[Race]:
    races = []
    for (track, _), own in grouped(boards, lambda x: (x.track, x.target)).items():
        metric = headline(track, (name for board in own for name in board.standings)) or ""
        offers = [
            Offer(x, hardware, seconds, count)
            for board in own
            for x in board.standings.get(metric, ())
            if x.contends and (count := x.entry.mean(count_of(track))) is not None
            for hardware, part in x.entry.by_hardware().items()
            if (seconds := part.mean("seconds")) is not None
        ]
        opposed = any(x.classical for x in offers)
        fields = [
            field
            for comparable in grouped(offers, lambda x: x.standing.setting).values()
            for field in _fields(comparable)
        ]
        machines = [field[0].hardware for field, _ in fields]
        for place, ((field, best), machine) in enumerate(zip(fields, machines, strict=True), 1):
            label = joined(
                f"only the runs on {machine}" * (len(set(machines)) > 1),
                f"group {place}: other draws, observations or reference"
                * (machines.count(machine) > 1),
            )
            races.append(Race(own[0], metric, label, field, opposed, best))
    return races


def _fields(offers: list[Offer]) -> list[tuple[list[Offer], Standing]]:
    """The offers on each kind of hardware, with the score that sets their accuracy.

    A method alone on its kind is kept only if the best accuracy would otherwise be in no race.
    """
    best = _most_accurate(offers)

    def reaches(field: list[Offer]) -> bool:
        return _most_accurate(field).mean <= best.reach

    fields = list(grouped(offers, lambda x: x.hardware).values())
    kept = [x for x in fields if len({offer.standing.entry.name(True) for offer in x}) > 1]
    if len(fields) > 1 and not any(map(reaches, kept)):
        kept = [x for x in fields if x in kept or reaches(x)]
    return [(x, best if reaches(x) else _most_accurate(x)) for x in kept]


def _most_accurate(offers: list[Offer]) -> Standing:
    return min((x.standing for x in offers), key=lambda x: x.mean)


def most_telling(races: list[Race]) -> list[Race]:
    """One race for each target, where runs on several kinds of hardware make several.

    Of those that reach the target's best accuracy, it is one in which a classical run does so too,
    and then the one that needs the fewest evaluations, since those count alike on any hardware.
    """
    chosen = []
    for own in grouped(races, lambda x: (x.board.track, x.board.target)).values():
        best = min((x.best for x in own), key=lambda x: x.mean)
        accurate = [x for x in own if x.best.as_good_as(best)]
        chosen.append(min(accurate, key=lambda x: (x.unmatched, x.leads()[-1][1].count)))
    return chosen


def _prices_from(price: float) -> str:
    return f"above {float(f'{price:.2g}'):g} s" if price else "any price"


def price_table(races: list[Race], several: bool) -> Table:
    rows = []
    for race in races:
        leads = race.leads()
        followers = ", ".join(
            x.name(several) + f" (level: {_prices_from(price)})" * math.isfinite(price)
            for price, x in race.followers()
        )
        rows += [
            [
                race.board.target,
                f"{race.metric} ≤ {score(race.metric, race.goal())}",
                _prices_from(price) if price or len(leads) == 1 else "from 0",
                *(offer.name(several), number(offer.seconds), number(offer.count)),
                followers * (offer is leads[-1][1]),
                joined(race.label, offer.standing.warning),
            ]
            for price, offer in leads
        ]
    header = ["Target", "Accuracy", "Price p", "Leader", "Seconds", "Evaluations or simulations"]
    title = "The cheapest method at each price"
    return Table(title, [*header, "Also as accurate", "Warnings"], rows).trimmed()
