"""Which layers can matter, and the part of the data that a projection describes."""

import logging
from dataclasses import replace

import numpy as np

from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.parameters import outermost_g
from rltphase.phasing.model_choice.beams import reach_within
from rltphase.phasing.task import Task

logger = logging.getLogger(__name__)

CLEARANCE = 0.8
"""The share of the first upper line's tilt within which its tails are faint."""
LEAST_SHARE, LEAST_TILTS = 0.4, 300
"""The search keeps this many of the tilts, lines or not. With far fewer it finds the crystal less often."""


def widest_tilt(dataset: Dataset) -> float:
    return float(np.hypot(*dataset.tilt_mrad.T).max())


def layers_within(dataset: Dataset, reach: float) -> int:
    """The highest layer with a Bragg line within the tilts, for spots out to ``reach`` times the outermost disc's g."""
    geometry, g = dataset.geometry, reach * outermost_g(dataset)
    return int(geometry.period * (g * widest_tilt(dataset) / 1000 + geometry.wavelength * g**2 / 2))


def projected(task: Task) -> Task:
    """The discs of the zero layer, at tilts that are clear of upper lines; ``task`` itself if that is all there is.

    Those lines misfit by more than false minima differ. They also hide whether many further beams would help.
    """
    dataset, settings, refinement = task.dataset.zero_layer(), task.settings, task.settings.refinement
    if settings.refine and refinement.chosen_zones != 0 and layers_within(dataset, 1.0):
        geometry, g, radius = dataset.geometry, outermost_g(dataset), np.hypot(*dataset.tilt_mrad.T)
        clear = radius < CLEARANCE * 1000 * (1 / geometry.period - geometry.wavelength * g**2 / 2) / g
        order = np.argsort(radius, kind="stable")
        order = order[dataset.measured[order].any(axis=1)]
        rows = order[: max(int(clear[order].sum()), round(LEAST_SHARE * len(order)), LEAST_TILTS)]
        logger.info("Higher Laue zones cross the discs, so the search uses the tilts to %.3g mrad", radius[rows[-1]])
        dataset = dataset.select_tilts(np.sort(rows))
        refinement = replace(refinement, beam_reach=refinement.beam_reach or reach_within(dataset))
    if dataset is task.dataset:
        return task
    return replace(task, dataset=dataset, settings=replace(settings, refinement=refinement))


def on_all_discs(dataset: Dataset, fit: Fit) -> Fit:
    """A fit of the zero layer, with neutral scales and backgrounds for the upper discs of ``dataset``."""
    flat = dataset.geometry.layer(dataset.hkl) == 0
    changes = {}
    for name in ("disc_scale", "background"):
        if (values := getattr(fit.instrument, name)) is not None and len(values) < len(flat):
            changes[name] = np.full(len(flat), np.median(values))
            changes[name][flat] = values
    return replace(fit.with_instrument(**changes), loss=fit.loss)
