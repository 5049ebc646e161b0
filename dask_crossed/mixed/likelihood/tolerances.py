"""The tolerances of the search for a mixed model's optimum: how far it steps, and when it stops.

Lengths are in standard errors of the estimates, unless a comment says otherwise.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """The defaults are for `lmer`. Only `glmer` has rounds and a ridge."""

    # Newton's method, in `newton`.

    max_iterations: int = 200
    max_halvings: int = 12
    # The search ends at a step this short: with the direct solver, and with probes.
    exact_step: float = 1e-4
    probed_step: float = 1e-2
    # The first steps are too rough to be trusted with a 0, so they keep a share of each variance.
    rough_steps: int = 2
    kept_share: float = 0.01
    # Within a step this short, the curvature and the Monte Carlo error are the optimum's.
    local_step: float = 1.0
    # The largest Monte Carlo error that is promised, and the most probes that are spent on it.
    monte_carlo_error: float = 0.05
    max_probes: int = 1024
    # The equations are solved to this share of the step that led to them.
    solve_share: float = 0.02

    # A linear model's steps, in `search`.

    # If no part of a step lowers the deviance, a step this short is put down to rounding.
    rounding_step: float = 1e-2
    # After a relative change of Γ below this, the information is not computed again.
    same_information: float = 2e-3

    # A generalised model's steps, in `generalised`.

    # In one step a parameter may grow by this multiple of itself, plus 1.
    growth: float = 2.0
    # The rounds settle to the first share of the step that led to them. They go on if their error
    # is above the second share of the step that they propose.
    settled_share: float = 0.1
    trusted_share: float = 0.4
    # The largest error that rounds may leave in a fit that is called converged.
    largest_error: float = 0.05

    # Its rounds, in `rounds`.

    max_rounds: int = 100
    # The first rounds only bring η near, so they need no quadrature.
    rough_rounds: int = 3
    # The contraction is taken to be at least the first, and to fall by at most the second factor in
    # one lucky round.
    least_contraction: float = 0.05
    contraction_gain: float = 5.0
    # Rounds that stop improving for so long, this near the fixed point, have reached their noise.
    stalled_rounds: int = 4
    stalled_distance: float = 0.02
    # After so many rounds with no overshoot, the move of η that is left undamped starts to double.
    steady_rounds: int = 4

    # Its ridge, in `separation`.

    # The precision of the prior on each whitened coefficient: at first, and then as needed.
    ridges: tuple[float, ...] = (1e-5, 1e-9, 1e-13)
    # A ridge that moves an estimate by this much is in the way.
    ridge_bias: float = 0.003
    # A separated record's η has a standard error above the first, and Newton's step would still
    # move it by the second. Both are in units of η.
    separated_error: float = 20.0
    separated_move: float = 0.05


LINEAR = Tolerances()
GENERALISED = Tolerances(max_iterations=100, max_halvings=6, exact_step=1e-3, kept_share=0.1)
