from dataclasses import replace

import pytest

from torchopt2.steps.pace import Pace


def test_only_a_deep_and_even_fall_lengthens_the_momentum():
    fresh, fallen = Pace.start(1.0, 1.0, first=1.0), Pace.start(1e-4, 1.0, first=1.0)
    assert 1 / fresh.freshness == pytest.approx(10)
    assert 1 / fallen.freshness == pytest.approx(25)
    assert 1 / replace(fallen, spread=10 * fallen.level).freshness == pytest.approx(10, rel=1e-3)
