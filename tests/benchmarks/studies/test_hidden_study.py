import pytest

from benchmarks.studies.hidden import NoiseLevel


def test_a_noise_level_matches_a_prototype_that_iterated_on_whole_histories():
    level = NoiseLevel.at(0.5**1.5)  # a noise rate of 0.5
    assert level.growth == pytest.approx(1.49, abs=0.03)
    assert level.quiet_gain == pytest.approx(0.0006, abs=0.0001)
