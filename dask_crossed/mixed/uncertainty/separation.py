"""The directions of β in which a generalised model's likelihood has no maximum.

A wide ridge keeps β finite there. But it is in units of each column's root mean square, so it can
also hold back a finite coefficient whose column has a long tail. The records that inform the
direction tell the two apart: under separation, their η is all but unknown and still on the move.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.engine.resident import Resident
from dask_crossed.mixed.likelihood.rounds import Round, Rounds
from dask_crossed.mixed.likelihood.working import fixed_score
from dask_crossed.mixed.preparing.working_columns import WorkingColumns
from dask_crossed.records.coding import CodedShard

# Under separation, those records' η has a standard error above this, and Newton's step would still
# move it by so much.
_SEPARATED_ERROR, _SEPARATED_MOVE = 20.0, 0.05
# A ridge that moves an estimate by this many standard errors is in the way.
_HELD = 0.003
_ARBITRARY = 10.0


class Separation(NamedTuple):
    """Where the ridge holds β.

    Attributes
    ----------
    directions
        As whitened columns, each of the length of its standard error.
    is_doubtful
        Whether in some of them a weaker ridge might yet find a maximum.
    """

    directions: Floats
    is_doubtful: bool

    def covariance(self, coefficients: Floats) -> Floats:
        """What to add to Cov(β), for errors in those directions far larger than β itself."""
        units = self.directions / np.linalg.norm(self.directions, axis=0)
        return np.asarray(self._added_error(coefficients) ** 2 * units @ units.T)

    def spread(self, coefficients: Floats) -> Floats:
        """The directions, each of the length of its standard error once that is added."""
        lengths = np.linalg.norm(self.directions, axis=0)
        return np.asarray(self.directions * np.hypot(1, self._added_error(coefficients) / lengths))

    def _added_error(self, coefficients: Floats) -> float:
        along = coefficients @ self.directions / np.linalg.norm(self.directions, axis=0)
        return _ARBITRARY * float(np.linalg.norm(along))


def find_separation(rounds: Rounds, final: Round) -> Separation:
    """It takes a pass only if the likelihood is nearly flat in some direction."""
    gram, p = final.profile.system.gram, len(rounds.centre)
    values, vectors = np.linalg.eigh(gram[:p, :p])
    errors = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=1)))
    errors = errors[:, rounds.reweigher.bound_on_moves(errors) > _SEPARATED_ERROR]
    if not errors.size:
        return Separation(errors, is_doubtful=False)
    steps = abs(fixed_score(gram, p) @ errors)
    limits = np.maximum(_SEPARATED_ERROR, _SEPARATED_MOVE / (steps + 1e-300))
    assert final.records is not None
    records: Resident[CodedShard] = Resident(final.records.runner, final.records.parts)
    of_shard = partial(_information, final.renewal.working_columns, errors, limits)
    beyond, whole = records.total("separation", of_shard)
    is_separated = beyond > whole / 2
    is_held = rounds.ridge * abs((final.solution.coefficients - rounds.centre) @ errors) > _HELD
    return Separation(errors[:, is_separated | is_held], bool((is_held & ~is_separated).any()))


def _information(
    columns: WorkingColumns, directions: Floats, limits: Floats, coded: CodedShard
) -> Floats:
    """Σ w Δη² along each direction: over the records that move beyond its limit, and over all."""
    sums, make = np.zeros((2, len(limits))), columns.given.y.times(directions)
    for piece in coded.pieces():
        squares = make(piece.values) ** 2
        sums += columns.weights(piece.values) @ np.array([squares * (squares > limits**2), squares])
    return sums
