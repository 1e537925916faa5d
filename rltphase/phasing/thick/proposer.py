"""The search's jobs: what each descent starts from and what it looks at. All the randomness is here."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import gemmi
import numpy as np

from rltphase.base.budget import Budget
from rltphase.crystal.factors import StructureFactors
from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import KinematicFit, fit_kinematic
from rltphase.phasing.refinement.columns import COLUMN_MOVES, stepped_columns
from rltphase.phasing.refinement.fit import Fit
from rltphase.phasing.refinement.gross import gross_instrument
from rltphase.phasing.refinement.instrument import Instrument
from rltphase.phasing.refinement.observations import Observations
from rltphase.phasing.refinement.proposals import START_KINDS, Phaser
from rltphase.phasing.refinement.reach import REACH, first_reach
from rltphase.phasing.refinement.sampling import work_per_tilt
from rltphase.phasing.refinement.settings import RefineSettings
from rltphase.phasing.refinement.start import SCAN_ABSORPTION
from rltphase.phasing.thick import views, wedge
from rltphase.phasing.thick.descent import Job
from rltphase.phasing.thick.estimates import atom_like_amplitudes, fringe_peaks, tail_amplitudes
from rltphase.phasing.thick.pool import RANDOM_MOVES, Minimum, Pool

OWN_TILTS, OWN_SHARE = 96, 0.3
COMMON_TILTS, COMMON_SHARE = 128, 0.6
"""How many tilts a descent sees, and the share of quietest tilts that they are drawn from."""
THIN_STRENGTH = 1.0
"""Below this T √Σ|U|² there is no more multiple scattering than the phases need, and every tilt is used."""
TAIL_WIDTH = (1.2, 2.6)
"""Tails begin where |ξ| is between these multiples of √Σ|U|², the rate at which the direct beam scatters."""
STRONGEST_U = (0.035, 0.05, 0.02)
"""In 1/Å²: the span of the largest factor among inorganic crystals, for data that hold no amplitudes."""
RANDOM_MOVE_COUNTS, RANDOM_MOVE_WORK = (1, 21), 1.5e6
"""The range of random moves from a minimum, and their multiplications for each tilt. With few discs, all the starts
that lean on peaks can share one false minimum, which about one such move in five leaves."""
CLEAR_PEAK = 6.0
"""In standard deviations. The highest of a thousand noise values in the fringes' spectrum reaches about five."""
ROUGH_WINDOW = (0.8, 8.0)
"""Where the thickness lies, in multiples of the kinematic one. Multiple scattering makes a sample look thinner."""
OTHER_THICKNESSES = (1.4, 0.75, 2.0)
"""Multiples of the estimated thickness that some starts take. The estimate mostly errs low."""
CLOSE_RATIO, MOST_CLOSE = 1.35, 12
"""Missing beams can reorder minima whose losses, without the noise, lie within this factor."""
WIDE_WORK = 5e5
"""Multiplications for each tilt up to which descents with further beams take about a second."""


class Proposer:
    """Arguments are those of ``search_thick``."""

    def __init__(
        self,
        dataset: Dataset,
        kinematic: KinematicFit,
        group: gemmi.SpaceGroup | None,
        refinement: RefineSettings | None,
        thickness_known: bool,
        seed: int,
        budget: Budget,
    ) -> None:
        self._rng = np.random.default_rng(seed)
        self._dataset = views.by_quietness(dataset, self._rng)
        self._group, self._budget, self._phaser = group, budget, Phaser(dataset, self._rng)
        self._thicknesses = [kinematic.thickness_nm] if thickness_known else self._likely_thicknesses(kinematic)
        strength = dataset.geometry.path_length(self._thicknesses[0]) * np.linalg.norm(kinematic.factors.u)
        self._thin = strength < THIN_STRENGTH
        self._common = self._quiet(COMMON_TILTS, COMMON_SHARE)
        plain = Fit(kinematic.factors, self._thicknesses[0], Instrument(scale=kinematic.scale))
        instrument = gross_instrument(dataset, plain, refinement).instrument
        # Where a background drowns the tails, or each disc has a scale of its own, whole discs may serve better.
        clean = instrument.background is None and instrument.disc_scale is None
        self._tails_chance = 0.85 if clean and not self._thin else 0.5
        # Tails alone cannot tell the scale from the size of the factors.
        self._hold = ("scale",) if kinematic.scale_measured else ()
        self._estimates = self._likely_amplitudes(kinematic, instrument)
        self._instrument = gross_instrument(dataset, replace(plain, factors=self._estimates[0]), refinement).instrument
        self._wedge_nm = kinematic.thickness_nm * (1 if thickness_known else wedge.THICKER)
        refinement = refinement or RefineSettings()
        effects, self._asked_reach = refinement.chosen_effects, refinement.beam_reach
        self._absorption = SCAN_ABSORPTION if effects is None or "absorption" in effects else None
        self._wedge = replace(self._instrument, thickness_spread=wedge.SPREAD, absorption=self._absorption)
        self._as_wedge = False
        self._reach = 1.0
        self._observations = Observations.of(self._common)

    @property
    def can_try_wedge(self) -> bool:
        """Whether the sample has fringes to average away, at a bearable price."""
        fit = Fit(self._estimates[0], self._wedge_nm, self._wedge)
        return not self._thin and work_per_tilt(self._common, fit) <= wedge.MOST_WORK

    def unexplained(self, fit: Fit) -> float:
        """A minimum's loss over that of flat discs, both without the noise."""
        data = self._observations
        return (fit.loss - data.noise) / max(data.variation(self._common.diffracted) / data.count - data.noise, 1e-300)

    def close_rivals(self, pool: Pool) -> list[Minimum]:
        """The minima that further beams might put first; none if this model has them, or they are dear or unwanted."""
        best, noise = pool.best.fit, self._observations.noise
        narrowest = self._reach == 1 and not self._as_wedge and self._asked_reach != 1
        if not narrowest or work_per_tilt(self._common, replace(best, reach=REACH)) > WIDE_WORK:
            return []
        limit = noise + CLOSE_RATIO * (best.loss - noise)
        return [minimum for minimum in pool.minima[1 : 1 + MOST_CLOSE] if minimum.fit.loss < limit]

    def for_reach(self, reach: float) -> "Proposer":
        """One whose jobs have beams out to this multiple of the last disc's g."""
        other = copy.copy(self)
        other._reach = reach
        return other

    def for_wedge(self) -> "Proposer":
        """One whose jobs take the sample for a wedge. Their losses are on the same common tilts."""
        other = copy.copy(self)
        other._instrument, other._as_wedge = self._wedge, True
        other._thicknesses, other._estimates = [self._wedge_nm], self._estimates[:2]
        return other

    def settling(self, fit: Fit) -> Job:
        """A descent in this model from a minimum of a narrower one."""
        start = replace(fit, reach=max(fit.reach, self._reach))
        job = Job((start,), None, (), self._common, self._group, math.inf, self._budget)
        return replace(job, fixed=wedge.HELD if self._as_wedge else (), fine=self._reach > 1)

    def widening(self, fit: Fit) -> Job:
        """A descent from a minimum with absorption and further beams, without which heavy columns scatter wrongly."""
        reach = self._asked_reach or first_reach(self._common, fit)
        return self.settling(replace(fit.with_instrument(absorption=self._absorption), reach=reach))

    def flattenings(self, fit: Fit) -> list[Job]:
        """The ways from a minimum of ``for_wedge`` to one of a flat slab."""
        return [self.widening(start) for start in wedge.flattened(self._common, fit)]

    def empty_pool(self) -> Pool:
        """Each of its minima gets many random moves where they are cheap."""
        work = work_per_tilt(
            self._common, Fit(self._estimates[0], self._thicknesses[0], self._instrument, reach=self._reach)
        )
        moves = int(np.clip(RANDOM_MOVE_WORK / work, *RANDOM_MOVE_COUNTS))
        return Pool(self._dataset, moves, wedge.LIKENESS) if self._as_wedge else Pool(self._dataset, moves)

    def start(self, number: int, pool: Pool) -> Job:
        """The fresh start with this number. All that it may take from the others is the best one's thickness."""
        estimate = self._estimates[number % len(self._estimates)]
        factors = self._phaser.start(START_KINDS[number % len(START_KINDS)], estimate)
        thickness = self._thicknesses[number % len(self._thicknesses)]
        if pool.minima and self._rng.random() < 1 / 3:
            thickness = pool.best.fit.thickness_nm
        return self._job((Fit(factors, thickness, self._instrument),), pool, explore=True)

    def moves(self, minimum: Minimum, pool: Pool) -> Iterator[tuple[Job, frozenset[int]]]:
        """The untried moves from ``minimum``, each struck off as it is drawn, and the starts that it is owed to."""
        while minimum.untried:
            name, origins = minimum.untried.pop(0), sorted(minimum.starts)
            if name in RANDOM_MOVES:  # luck, which only one of the starts has had
                origins = [origins[len(minimum.untried) % len(origins)]]
            if job := self._move(name, minimum.fit, pool):
                yield job, frozenset(origins)

    def _move(self, name: str, fit: Fit, pool: Pool) -> Job | None:
        if name in COLUMN_MOVES:
            starts = () if self._as_wedge else stepped_columns(self._dataset.geometry, fit, name)
            return self._job(starts, pool, explore=False) if starts else None
        if name in ("twin", "inverse"):
            return self._job((fit.twin() if name == "twin" else fit.inverted(),), pool, explore=False)
        if name == "omit":
            own = views.half_the_discs(self._quiet(OWN_TILTS, COMMON_SHARE), self._rng)
            return replace(
                self._job((fit,), pool, explore=False), own=own, hold=("scale", "thickness"), phases_only=True
            )
        move = {"rephase": Phaser.rephased, "floor": Phaser.floored, "shake": Phaser.shaken}[name]
        return self._job((fit.with_factors(move(self._phaser, fit.factors, self._estimates[0])),), pool, explore=True)

    def _job(self, starts: tuple[Fit, ...], pool: Pool, *, explore: bool) -> Job:
        own = self._quiet(OWN_TILTS, 1.0 if self._as_wedge else OWN_SHARE) if explore else None
        if own is not None and not self._as_wedge and self._rng.random() < self._tails_chance:
            own = views.tails(own, self._rng.uniform(*TAIL_WIDTH) * float(np.linalg.norm(self._estimates[0].u)))
        return replace(self.settling(starts[0]), starts=starts, own=own, hold=self._hold, cutoff=pool.cutoff)

    def _quiet(self, count: int, share: float) -> Dataset:
        rows = views.quiet_rows(len(self._dataset.tilt_mrad), count, 1.0 if self._thin else share, self._rng)
        return self._dataset.select_tilts(rows)

    def _likely_thicknesses(self, kinematic: KinematicFit) -> list[float]:
        """What the starts take in turn. The clearer the fringes, the later others are tried."""
        rough = kinematic.thickness_nm
        peaks = fringe_peaks(self._dataset, ROUGH_WINDOW[0] * rough)
        clear = [thickness for thickness, height in peaks if height > CLEAR_PEAK]
        if not clear:
            faint = [thickness for thickness, _ in peaks if thickness < ROUGH_WINDOW[1] * rough]
            likely = [rough, rough, *faint[:1], rough, *faint[:2]]
        elif math.isclose(clear[0], rough, rel_tol=0.05):
            likely = [rough] * 10
        else:
            likely = [clear[0]] * 3 + [rough] + [clear[0]] * 6
        return likely + [likely[0] * multiple for multiple in OTHER_THICKNESSES]

    def _likely_amplitudes(self, kinematic: KinematicFit, instrument: Instrument) -> list[StructureFactors]:
        """What the starts take in turn, the most trusted first."""
        if instrument.disc_scale is not None:
            return [atom_like_amplitudes(self._dataset, kinematic, strongest) for strongest in STRONGEST_U]
        if instrument.background is not None:
            above = fit_kinematic(self._dataset, thickness_nm=kinematic.thickness_nm, background=True).factors
            return [above, above, kinematic.factors]
        from_tails = tail_amplitudes(self._dataset, kinematic)
        return [from_tails, from_tails, kinematic.factors]
