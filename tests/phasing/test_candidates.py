import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rltphase.phasing.candidates import Candidates
from rltphase.phasing.fit.model import Fit
from tests.phasing.crystals import TRUTH, rocking_curves

SOLUTIONS = [(TRUTH, 20), (TRUTH, 30), (TRUTH.twin(), 20), (TRUTH.inverted(), 20)]
UNIT = st.floats(0.01, 1)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 3), UNIT, UNIT, UNIT), min_size=1, max_size=8))
def test_each_solution_is_kept_once_with_its_least_loss_whatever_its_origin(entries):
    candidates = Candidates(rocking_curves(20))
    for number, (kind, loss, x, y) in enumerate(entries):
        factors, thickness_nm = SOLUTIONS[kind]
        candidates.add(Fit(factors.shifted([x, y, 0]), thickness_nm, loss=loss), "test", frozenset({number}))
    least = [min(loss for other, loss, *_ in entries if other == kind) for kind in {kind for kind, *_ in entries}]
    np.testing.assert_array_equal([entry.fit.loss for entry in candidates], sorted(least))
    assert sorted(number for entry in candidates for number in entry.starts) == list(range(len(entries)))
