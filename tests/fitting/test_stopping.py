"""The solver's stopping rules, on made-up step lengths."""

import numpy as np
import pytest

from semirep_sm._fitting.stopping import PATIENCE, Stopping, default_tolerance, pilot_tolerance


def last_iteration(lengths, loglikes=None, maxiter=200):
    stop = Stopping(1e-8, maxiter)
    for stop.iteration, length in enumerate(lengths):
        stop.record(length, None if loglikes is None else loglikes[stop.iteration])
        if stop.gives_up(length):
            return stop.iteration
    return None


def test_a_short_step_is_a_solution_and_so_is_a_floor_of_noise():
    stop = Stopping(1e-8, 200)
    assert stop.is_solved(1e-9, stalled=False)
    assert not stop.is_solved(1e-4, stalled=False)
    assert stop.is_solved(1e-4, stalled=True)
    assert not stop.is_solved(1e-2, stalled=True)


@pytest.mark.parametrize(
    ("tol", "given", "solved"), [(1e-3, False, False), (1e-3, True, True), (0.2, False, True)]
)
def test_only_a_slow_final_fit_at_the_default_tolerance_must_go_further(tol, given, solved):
    stop = Stopping(tol, 200, given)
    assert stop.is_solved(tol / 2, stalled=False)
    stop.iteration = 20
    assert stop.is_solved(tol / 2, stalled=False) == solved


def test_a_damped_solution_needs_a_short_undamped_step():
    assert Stopping(1e-8, 200).confirms(1e-4)
    assert not Stopping(1e-8, 200).confirms(0.1)


def test_it_gives_up_without_progress():
    assert last_iteration(np.ones(300)) == PATIENCE
    assert last_iteration([1, 0.5, np.nan, 0.1]) == 2


def test_shorter_steps_or_a_climbing_likelihood_go_on_to_maxiter():
    assert last_iteration(0.99 ** np.arange(300)) == 200
    assert last_iteration(np.ones(300), 0.01 * np.arange(300)) == 200


def test_a_restart_renews_patience_but_not_for_ever():
    stop = Stopping(1e-8, 200)
    stop.record(0.1, None)
    stop.iteration = PATIENCE
    assert stop.gives_up(0.1)
    assert not stop.may_restart(5.0, solved=False)
    assert not stop.may_restart(0.1, solved=False, dear=True)
    assert stop.may_restart(0.0, solved=True, dear=True)
    for _ in range(2):
        assert stop.may_restart(0.1, solved=False)
        stop.restart()
    assert not stop.gives_up(0.1)
    assert not stop.may_restart(0.0, solved=True)


def test_wandering_near_a_solution_counts_unless_the_user_set_a_limit():
    stop = Stopping(1e-8, 50)
    assert stop.is_near_enough(0.005)
    assert not stop.is_near_enough(0.05)
    assert not Stopping(1e-8, 50, given=True).is_near_enough(0.005)
    stop.iteration = 50
    assert not stop.is_near_enough(0.005)


@pytest.mark.parametrize("n_rows", [10, 10**4, 10**8])
def test_a_final_fit_is_within_a_hundredth_of_an_error_and_a_pilot_is_looser(n_rows):
    given, chosen = default_tolerance(n_rows, False), default_tolerance(n_rows, True)
    assert 0 < given <= chosen <= 0.01 < pilot_tolerance(n_rows)
