"""Whether to believe the best candidate, judged from the data alone."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from rltphase.base.arrays import IntArray
from rltphase.crystal.alignment import STRONG_FRACTION
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.crystal.potential import potential_map
from rltphase.phasing.candidates import SAME_PHASE_DEG, SAME_THICKNESS, Candidate, Candidates
from rltphase.phasing.fit.cross_validation import SIGNIFICANCE, CrossValidation
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.observations import POOR_FIT, ROUGH_FIT
from rltphase.phasing.result import Uncertainty


@dataclass(frozen=True)
class Verdict:
    """``solved``, ``ambiguous`` or ``poor_fit``, with the reasons in words and the figures behind them.

    remaining : the rivals that are not ruled out, the nearest first.
    """

    label: str
    reasons: tuple[str, ...]
    evidence: Mapping[str, float]
    remaining: tuple[Candidate, ...] = ()


def judge(
    candidates: Candidates,
    validation: CrossValidation,
    answer: Fit,
    uncertainty: Uncertainty | None,
    unfinished: str | None,
) -> Verdict:
    """``solved`` needs a close fit, well determined phases, and a lead over every rival that chance does not give.

    answer : the best candidate after its final refinement.
    unfinished : why the ranking is not to be relied on, if it is not.
    """
    best, rivals = candidates.best.fit, list(candidates)[1:]
    evidence = _evidence(candidates, validation, answer)
    quality = f"the fit leaves {_percent(evidence['unexplained'])} of the rocking curves' variation unexplained"
    if validation.at_noise(best) and evidence["unexplained"] < ROUGH_FIT:
        quality = "the fit is as close as the noise allows"
    if not evidence["unexplained"] <= POOR_FIT:
        return Verdict("poor_fit", (quality,), evidence)
    remaining = tuple(candidates.ties(validation))
    if unfinished:  # the ranking may have stopped short of some
        remaining += tuple(rival for rival in rivals if rival not in remaining and best.terms not in rival.tried)
    doubts = [
        *_undecided(candidates, validation, remaining),
        *_loose_phases(answer, uncertainty, validation.fitted.hkl),
    ]
    if evidence["unexplained"] > ROUGH_FIT:
        doubts.append("the model fits too roughly to vouch for the phases; a flatter sample would help")
    if doubts or unfinished:
        return Verdict("ambiguous", (*([unfinished] if unfinished else doubts), quality), evidence, remaining)
    if not rivals:
        return Verdict("solved", (quality, "every other start and image refined to the same solution"), evidence)
    nearest = f"the nearest has {rounded_ratio(evidence['rival_ratio'])} times the loss"
    return Verdict(
        "solved", (quality, f"the paired test rules out each rival ({len(rivals)} met), and {nearest}"), evidence
    )


def _evidence(candidates: Candidates, validation: CrossValidation, answer: Fit) -> dict[str, float]:
    best, *rivals = (candidate.fit for candidate in candidates)
    figures = {
        "unexplained": validation.unexplained(best),
        "noise_share": min(1.0, validation.noise / max(best.loss, 1e-300)),
        "held_out_ratio": validation.held_out_ratio(best),
        "skewness": potential_map(validation.fitted.geometry, answer.factors).skewness,
        "candidates": len(candidates),
    }
    if rivals:
        figures["rival_ratio"] = validation.loss_ratio(rivals[0], best)
        figures["rival_lead"] = min(validation.lead(best, rival) for rival in rivals)
        figures["rival_ratio_needed"] = 1 + validation.gain_needed(best, rivals[0]) / max(best.loss, 1e-300)
    for name, image in (("twin_ratio", best.twin()), ("inverse_ratio", best.inverted())):
        if rival := next((fit for fit in rivals if candidates.alike(image, fit)), None):
            figures[name] = validation.loss_ratio(rival, best)
    if not validation.budget.interrupted:
        figures["polarity_ratio"] = validation.polarity_ratio(best)
    return {name: float(value) for name, value in figures.items() if math.isfinite(value)}


def _undecided(candidates: Candidates, validation: CrossValidation, remaining: tuple[Candidate, ...]) -> Iterator[str]:
    """What the nearest rival is, and what would tell it from the best."""
    if not remaining:
        return
    best, rival = candidates.best.fit, remaining[0].fit
    kindred = candidates.alike(best, rival)  # such a rival of a centrosymmetric crystal is like its inverse too
    if candidates.alike(best.twin(), rival):
        name, remedy = "the twin, U → −U*,", "a wider tilt range"  # which shows more of the Ewald sphere's curvature
    elif kindred and not math.isclose(best.thickness_nm, rival.thickness_nm, rel_tol=SAME_THICKNESS):
        name, remedy = f"a thickness of {rival.thickness_nm:.3g} nm", "a wider tilt range"
    elif (candidates.same if kindred else candidates.alike)(best.inverted(), rival):
        name, remedy = "the inverted crystal", "a thicker sample or a wider tilt range"
    else:
        name, remedy = "another solution", "more discs"
    if validation.noise > validation.excess(best):
        remedy += " or more dose"
    others = f" ({len(remaining)} rivals remain in all)" if len(remaining) > 1 else ""
    ratio = rounded_ratio(validation.loss_ratio(rival, best))
    yield f"{name} fits about as well, with {ratio} times the loss{others}; {remedy} would decide"


def _loose_phases(answer: Fit, uncertainty: Uncertainty | None, recorded: IntArray) -> Iterator[str]:
    if uncertainty is not None:
        amplitude = abs(answer.factors.at(uncertainty.hkl))
        amplitude *= locate(friedel_closure(recorded), uncertainty.hkl) >= 0  # the verdict is on these alone
        worst = uncertainty.phase_deg[amplitude > STRONG_FRACTION * amplitude.max()].max(initial=0)
        if SIGNIFICANCE * worst > SAME_PHASE_DEG:
            yield f"a strong phase is known to only ±{worst:.0f}°; more dose or more discs would fix it"


def rounded_ratio(value: float) -> str:
    """With no more digits than a ratio of losses means."""
    return "over 1000" if value > 1000 else f"{value:.3g}" if value < 2 else f"{float(f'{value:.2g}'):g}"


def _percent(share: float) -> str:
    return "under 0.01 %" if share < 1e-4 else f"{float(f'{100 * min(share, 1):.2g}'):g} %"
