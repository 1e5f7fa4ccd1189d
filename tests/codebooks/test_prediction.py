"""The prediction's sampling, against the plain link model and against its own stated error."""

from dataclasses import replace

import numpy as np
import pytest

from lab import steered
from reader_ctl import predict
from reader_ctl.codebooks.prediction import Predictor
from reader_ctl.model.element_errors import draw_errors
from reader_ctl.model.geometry import sample_region
from reader_ctl.model.link import Links
from reader_ctl.model.metrics import tally
from reader_ctl.model.samples import Positions, Samples


@pytest.fixture(scope="module")
def book():
    return steered("lab-915", 6, 0.02)


@pytest.mark.parametrize(("copies", "draws", "each"), [(1, 3, 11_000), (90, 21, 37)])
def test_blocks_add_up_to_what_the_link_model_counts(book, copies, draws, each):
    scenario, rng = book.scenario, np.random.default_rng(0)
    beams = book.beams.take(list(range(len(book))) * copies)
    points = sample_region(scenario, draws * each, rng)
    errors = draw_errors(scenario.errors, 4, draws, rng)
    found = tally(Samples.of(Positions.at(scenario, points), each, errors), beams)
    for draw, part in enumerate(np.split(points, draws)):
        links = Links(scenario, beams, part, errors[draw])
        served = links.read & links.users_ok
        assert found.served_by_draw[draw] == pytest.approx(served.any(axis=1).mean(), abs=2e-4)
        lost = (links.read ^ served).sum() / each
        assert found.outage_pairs[draw] == pytest.approx(lost, abs=2e-4)


def test_the_stated_errors_cover_the_scatter_between_seeds(book):
    results = [predict(book, seed=seed) for seed in range(5)]
    for name, stated in results[0].standard_error.items():
        assert 0 < np.std([getattr(result, name) for result in results]) < stated < 0.003


def test_the_figure_by_area_is_that_of_a_region_weighted_by_area(book):
    polar = predict(book)
    by_area = predict(book, book.scenario.changed(region={"weighting": "area"}))
    assert polar.by_area["served"] == pytest.approx(by_area.served, abs=0.003)
    assert by_area.by_area["served"] == pytest.approx(by_area.served)
    assert by_area.served < polar.served - 0.015


def test_a_large_codebook_takes_fewer_samples_and_says_so(book, monkeypatch):
    full, steps = predict(book), []
    monkeypatch.setattr("reader_ctl.codebooks.prediction._WEIGHTS_IN_FULL", 1)
    predictor = Predictor(book, progress=lambda done, total: steps.append(done / total))
    thinned, _ = predictor.prediction(), predictor.phase_error_curve()
    assert thinned.standard_error["outage"] > 1.5 * full.standard_error["outage"]
    assert thinned.served == pytest.approx(full.served, abs=4 * thinned.standard_error["served"])
    assert steps == sorted(steps)
    assert steps[-1] == 1


def test_silent_beams_read_nothing(book):
    result = predict(replace(book, beams=book.beams.scaled(0.0)))
    assert (result.read, result.outage, result.by_area["read"]) == (0, 0, 0)
