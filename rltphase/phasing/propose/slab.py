"""The slab route: a search in the plainest model, joined by one without fringes if that leaves doubt."""

import logging
import math
from dataclasses import dataclass, replace

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.base.options import OptionGroup, option
from rltphase.data.dataset import Dataset
from rltphase.phasing.candidates import Candidate
from rltphase.phasing.estimate.kinematic import THIN_LIMIT_NM, KinematicFit, fit_kinematic
from rltphase.phasing.estimate.tails import usual_thickness
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import FAIR_FIT, POOR_FIT, Observations
from rltphase.phasing.fit.settings import RefineSettings
from rltphase.phasing.propose.multistart import MOVES, STARTS_PER_ROUND, Job, Multistart
from rltphase.phasing.propose.starts import OWN_TILTS, Starts
from rltphase.phasing.propose.thickness import TYPICAL_ABSORPTION, thickness_peaks, with_blurs
from rltphase.rlt.solution import Map

logger = logging.getLogger(__name__)

LEAST_MATCH = 0.15
"""If not a tenth of the discs match their kinematic curves this well, one round is enough to show a poor fit."""
PLAIN_STARTS = 12
"""The wedge joins once the plain search has made this many starts, or has ended, and still fits badly. Data that show
a background or scales are seldom sharp, and there it waits for one round only."""
LEADERS = 3
"""The best minima of the plain search, which become candidates however they fit and however few starts met them."""
WEDGE_SPREAD = 0.6
WEDGE_RANGE = np.array([0.45, 2.0])
"""Multiples of the wedge's mean thickness, among which the true one is sought."""


@dataclass(frozen=True, kw_only=True)
class ThickSettings(OptionGroup):
    max_starts: int = option(48, "Most independent starts of the slab route's search.", minimum=1)
    agreeing_starts: int = option(3, "The slab route stops once this many starts have reached its best fit.", minimum=1)


class WedgeSearch(Multistart):
    """A spread of thicknesses averages the fringes away, and with them most false minima.

    What is left of the discs depends on the Bloch waves' excitations, which hold the phases. Its minima are broad.
    """

    likeness, moves = 0.9, tuple(name for name in MOVES if name != "columns")

    def __init__(self, starts: Starts, template: Job, settings: ThickSettings, thickness_nm: float) -> None:
        self._thickness_nm = thickness_nm
        # Left free, absorption would mimic a thinner sample.
        template = replace(template, fixed=("thickness_spread", "absorption"))
        super().__init__(starts, template, math.ceil(settings.max_starts / 3), min(settings.agreeing_starts, 2))

    def fresh(self, number: int) -> Fit:
        start = self._starts.fresh(number).with_instrument(thickness_spread=WEDGE_SPREAD, absorption=TYPICAL_ABSORPTION)
        return replace(start, thickness_nm=self._thickness_nm)

    def view(self) -> Dataset:
        return self._starts.quiet(OWN_TILTS, 1.0)

    def slabs(self, dataset: Dataset, settings: RefineSettings) -> list[Candidate]:
        """Flat slabs at the thicknesses that suit the best minimum, and at the one that best suits the runner-up."""
        budget, found = self._template.budget, list[Candidate]()
        for minimum in list(self.minima)[: 1 if budget.exhausted else 2]:
            flat = (minimum.fit if found or budget.exhausted else self.widened()).without("thickness_spread")
            peaks = with_blurs(
                dataset, thickness_peaks(dataset, flat, flat.thickness_nm * WEDGE_RANGE), settings, budget
            )
            starts = frozenset(-1 - number for number in minimum.starts)
            found += [Candidate(slab, "wedge", starts) for slab in (peaks[:1] if found else peaks)]
        return found


def search_slabs(
    dataset: Dataset,
    kinematic: KinematicFit,
    group: gemmi.SpaceGroup | None,
    settings: ThickSettings,
    refinement: RefineSettings,
    *,
    thickness_known: bool = False,
    seed: int = 0,
    budget: Budget | None = None,
    map: Map = map,
) -> tuple[list[Candidate], list[Candidate], int]:
    """The minima that describe the data at all, the most promising first; the lone ones; and the starts made.

    In a thick crystal each start that fails ends at a lone minimum of its own. Those matter only if nothing fits well.

    map : runs a round's descents, in any process. The result does not depend on it.
    """
    budget = budget or Budget()
    hopeless = not np.quantile(kinematic.match, 0.9) > LEAST_MATCH
    if hopeless and not thickness_known:  # the estimate is noise, and hundreds of nanometres would take minutes
        kinematic = fit_kinematic(dataset, thickness_nm=min(kinematic.thickness_nm, THIN_LIMIT_NM))
    starts = Starts(dataset, kinematic, refinement, thickness_known or hopeless, seed)
    template, data = Job([], starts.common, group, budget), Observations.of(starts.common)
    plain = Multistart(starts, template, settings.max_starts, settings.agreeing_starts)
    searches, reported = [plain], set[str]()
    patience = STARTS_PER_ROUND if {"background", "disc_scale"} & set(starts.instrument.effects) else PLAIN_STARTS

    def unexplained(fit: Fit) -> float:
        return data.unexplained(fit.loss * data.count, starts.common.diffracted)

    while running := [search for search in searches if not search.finished]:
        search = min(running, key=lambda entry: entry.work)
        search.run_round(map)
        best, name = search.minima.best.fit, "Slab" if search is plain else "Wedge"
        line = f"{name} search: loss {best.loss:.2g} at {best.thickness_nm:.3g} nm"
        if (line := f"{line}, reached by {search.agreeing} of {search.started} starts") not in reported:
            logger.info("%s", line)
            reported.add(line)
        if budget.exhausted or (hopeless and plain.started >= min(STARTS_PER_ROUND, settings.max_starts)):
            break
        if starts.thin or not (search.finished or (searches == [plain] and plain.started >= patience)):
            continue
        convincing = unexplained(search.widened()) < FAIR_FIT
        if convincing and search.finished:
            break
        if not convincing and searches == [plain]:
            thickness_nm = kinematic.thickness_nm if thickness_known else usual_thickness(dataset, kinematic)
            scaled = starts.with_disc_scales(kinematic) if refinement.chosen_effects is None else starts
            searches.append(WedgeSearch(scaled, template, settings, thickness_nm))

    fair = [entry for entry in list(plain.minima)[LEADERS:] if unexplained(entry.fit) < POOR_FIT]
    lone = [entry for entry in fair if not starts.thin and len(entry.starts) < 2]
    found = [*list(plain.minima)[:LEADERS], *(entry for entry in fair if entry not in lone)]
    if not (starts.thin or hopeless or budget.exhausted):
        found[0].fit = plain.widened()
    for search in searches:
        found += search.slabs(dataset, refinement) if isinstance(search, WedgeSearch) else []
    return found, lone, sum(search.started for search in searches)
