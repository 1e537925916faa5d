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
from rltphase.phasing.estimate.tails import greatest_thickness
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import POOR_FIT, Observations
from rltphase.phasing.fit.settings import RefineSettings
from rltphase.phasing.propose.multistart import MOVES, STARTS_PER_ROUND, Job, Multistart
from rltphase.phasing.propose.starts import OWN_TILTS, Starts
from rltphase.phasing.propose.thickness import TYPICAL_ABSORPTION, thickness_peaks, with_blurs
from rltphase.rlt.solution import Map

logger = logging.getLogger(__name__)

LEAST_MATCH = 0.15
"""If not a tenth of the discs match their kinematic curves this well, one round is enough to show a poor fit."""
PLAIN_STARTS = 12
"""The wedge joins once the plain search has made this many starts, or has ended, and still fits badly."""
WEDGE_SPREAD = 0.6
WEDGE_RANGE = np.array([0.45, 1.6])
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
) -> tuple[list[Candidate], int]:
    """The minima that describe the data at all, the most promising first; and the number of starts made.

    map : runs a round's descents, in any process. The result does not depend on it.
    """
    budget = budget or Budget()
    hopeless = not np.quantile(kinematic.match, 0.9) > LEAST_MATCH
    if hopeless and not thickness_known:  # the estimate is noise, and hundreds of nanometres would take minutes
        kinematic = fit_kinematic(dataset, thickness_nm=min(kinematic.thickness_nm, THIN_LIMIT_NM))
    starts = Starts(dataset, kinematic, refinement, thickness_known or hopeless, seed)
    template, data = Job([], starts.common, group, budget), Observations.of(starts.common)
    plain = Multistart(starts, template, settings.max_starts, settings.agreeing_starts)
    searches, reported = [plain], ""

    def unexplained(fit: Fit) -> float:
        return data.unexplained(fit.loss * data.count, starts.common.diffracted)

    while running := [search for search in searches if not search.finished]:
        search = min(running, key=lambda entry: entry.work)
        search.run_round(map)
        best, name = search.minima.best.fit, "Slab" if search is plain else "Wedge"
        line = f"{name} search: loss {best.loss:.2g} at {best.thickness_nm:.3g} nm"
        if (line := f"{line}, reached by {search.agreeing} of {search.started} starts") != reported:
            logger.info("%s", reported := line)
        if budget.exhausted or (hopeless and plain.started >= min(STARTS_PER_ROUND, settings.max_starts)):
            break
        if starts.thin or not (search.finished or (searches == [plain] and plain.started >= PLAIN_STARTS)):
            continue
        convincing = unexplained(search.widened()) < POOR_FIT / 2
        if convincing and search.finished:
            break
        if not convincing and searches == [plain]:
            thickness_nm = kinematic.thickness_nm if thickness_known else greatest_thickness(dataset, kinematic)
            searches.append(WedgeSearch(starts, template, settings, thickness_nm))

    found = [entry for rank, entry in enumerate(plain.minima) if rank < 2 or unexplained(entry.fit) < POOR_FIT]
    if not (starts.thin or hopeless or budget.exhausted):
        found[0].fit = plain.widened()
    for wedge in (search for search in searches[1:] if len(search.minima)):
        flat = (wedge.minima.best.fit if budget.exhausted else wedge.widened()).without("thickness_spread")
        slabs = with_blurs(dataset, thickness_peaks(dataset, flat, flat.thickness_nm * WEDGE_RANGE), refinement, budget)
        found += [Candidate(slab, "wedge", frozenset(-1 - n for n in wedge.minima.best.starts)) for slab in slabs]
    return found, sum(search.started for search in searches)
