"""Which targets several climbs agree on."""

import numpy as np
import pytest

from simpeg_magmodulus._fitting.vote import confirmed, with_surface
from simpeg_magmodulus._numerics.levelset.bodies import Body


def stretch(start, stop):
    return Body(np.arange(start, stop), np.ones(stop - start))


def test_the_central_climb_leads_and_a_lone_target_goes():
    spans = [(0, 10), (60, 70), (3, 13), (40, 45), (6, 16), (43, 48)]
    targets = {k: stretch(*span) for k, span in enumerate(spans)}
    leads = confirmed(targets, np.array([0, 0, 1, 1, 2, 2]), 3, 100)
    assert leads == {2: 2, 3: 3, 0: 2, 4: 2, 5: 3}


def test_a_climb_cannot_confirm_itself():
    assert confirmed({0: stretch(0, 10), 1: stretch(5, 15)}, np.array([1, 1, 2]), 3, 20) == {}
    assert confirmed({}, np.zeros(0, int), 3, 20) == {}


def test_a_climb_that_found_nothing_votes_against():
    targets, climbs = {0: stretch(0, 10), 1: stretch(5, 15)}, np.array([0, 1])
    assert set(confirmed(targets, climbs, 3, 20)) == {0, 1}
    assert confirmed(targets, climbs, 5, 20) == {}


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("seed", range(20))
def test_every_target_that_most_climbs_meet_has_a_leader_that_it_meets(seed, count):
    rng, n = np.random.default_rng(seed), 4 * count
    climbs, starts = np.sort(rng.integers(0, count, n)), rng.integers(0, 90, n)
    cells = {k: set(range(starts[k], starts[k] + 8)) for k in range(n) if rng.random() < 0.8}
    targets = {k: stretch(min(at), max(at) + 1) for k, at in cells.items()}
    leads = confirmed(targets, climbs, count, 100)
    voters = {k: {climbs[j] for j in cells if cells[j] & cells[k]} for k in cells}
    assert set(leads) == {k for k in cells if len(voters[k]) > count // 2}
    for k, leader in leads.items():
        assert leads[leader] == leader
        assert k == leader or (cells[k] & cells[leader] and climbs[k] != climbs[leader])


@pytest.mark.parametrize("seed", range(10))
def test_a_faint_mean_gets_a_surface_at_its_fullest_cells_and_keeps_its_volume(seed):
    filled = np.random.default_rng(seed).uniform(0, 0.5, 30)
    body = with_surface(Body(np.arange(30), filled, 7))
    assert (body.label, body.filled.max()) == (7, 1)
    assert body.volume == pytest.approx(filled.sum())
    assert filled[body.cells].min() > np.delete(filled, body.cells).max()
    assert with_surface(body) is body
