"""The directions of β in which a generalised model's likelihood has no maximum.

That is *separation*. A *ridge*, which is a wide Gaussian prior, keeps β finite there. But it is in
units of each column's root mean square, so it can also hold back a finite coefficient whose column
has a long tail. The records that inform the direction tell the two apart: under separation, their η
is all but unknown and still on the move.
"""

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.likelihood.rounds import Round, Rounds
from dask_crossed.mixed.likelihood.tolerances import GENERALISED
from dask_crossed.mixed.likelihood.working import fixed_score


def is_ridge_in_the_way(rounds: Rounds, done: Round) -> bool:
    """Whether a weaker ridge might find a maximum. It takes a pass only if this one biases β."""
    directions, biases = _flat_directions(rounds, done)
    return not _are_separated(rounds, done, directions[:, biases > GENERALISED.ridge_bias]).all()


def separated_directions(rounds: Rounds, done: Round) -> Floats:
    """Where only the ridge holds β: whitened columns, each of the length of its standard error."""
    directions, biases = _flat_directions(rounds, done)
    is_held = biases > GENERALISED.largest_error
    return directions[:, is_held | _are_separated(rounds, done, directions)]


def arbitrary_error(directions: Floats, coefficients: Floats) -> float:
    """A standard error for the separated directions that is far larger than β is along them."""
    along = coefficients @ directions / np.linalg.norm(directions, axis=0)
    return 10 * float(np.linalg.norm(along))


def _flat_directions(rounds: Rounds, done: Round) -> tuple[Floats, Floats]:
    """Those that may leave some η all but unknown, and the ridge's bias in standard errors."""
    p = len(rounds.centre)
    values, vectors = np.linalg.eigh(done.profile.system.gram[:p, :p])
    errors = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=1)))
    flat = errors[:, rounds.reweigher.bound_on_moves(errors) > GENERALISED.separated_error]
    return flat, rounds.ridge * abs((done.solution.coefficients - rounds.centre) @ flat)


def _are_separated(rounds: Rounds, done: Round, directions: Floats) -> Mask:
    """Whether most of each direction's information is from separated records."""
    if not directions.size:
        return np.zeros(0, bool)
    steps = abs(fixed_score(done.profile.system.gram, len(rounds.centre)) @ directions)
    limits = np.maximum(GENERALISED.separated_error, GENERALISED.separated_move / (steps + 1e-300))
    beyond, whole = rounds.reweigher.information_along(done.renewal, directions, limits)
    return np.asarray(beyond > whole / 2)
