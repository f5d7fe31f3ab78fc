from pathlib import Path

from benchmarks.studies import parts

RESULTS = Path(__file__).parents[3] / "results"


def test_the_power_laws_published_errors_are_what_the_part_measures(tmp_path):
    parts.run(["power-law"], long=False, seeds=1, out=tmp_path)
    measured, published = (
        (folder / "power-law.csv").read_text().splitlines() for folder in (tmp_path, RESULTS)
    )
    # The first row's errors are so small that their digits may vary with the solver's version.
    del measured[1], published[1]
    assert measured == published
