"""A normal distribution over a chain of blocks, each tied to the few before it.

Its precision is a sum of local matrices, each over a window of blocks (oldest first) that ends at
its own. Eliminating the blocks in order takes time linear in their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array


class BandedNormal(NamedTuple):
    """Each block given the later ones: offset - gain @ those + root @ standard normals.

    All is NaN if the precision is not positive definite.
    """

    offset: Array
    gain: Array
    root: Array

    @property
    def log_det(self) -> Array:
        """Of the precision."""
        return -2 * jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)).sum()

    def solve(self, normals: Array | None = None) -> Array:
        """The mean; or with standard `normals`, a draw's departure from it."""
        own = self.offset if normals is None else _times(self.root, normals[..., None])[..., 0]

        def back(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            block = given[0] - _times(given[1], later[:, None])[:, 0]
            return jnp.concatenate([block, later])[: len(later)], block

        return jax.lax.scan(back, jnp.zeros(self.gain.shape[2]), (own, self.gain), reverse=True)[1]

    def covariances(self) -> Array:
        """For each block, the covariance of it and as many more as a window has before its last."""
        size = self.gain.shape[2]

        def back(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            gain, root = given
            across = -_times(gain, later)
            own = _times(root, root.T) - _times(across, gain.T)
            cov = jnp.block([[own, across], [across.T, later]])[:size, :size]
            return cov, cov

        return jax.lax.scan(back, jnp.zeros((size, size)), (self.gain, self.root), reverse=True)[1]


def eliminate(local: Array, pull: Array, block: int) -> BandedNormal:
    """The distribution whose log density is the sum over windows w of pull @ w - w @ local @ w / 2.

    The first windows reach back before the chain, and must be zero there.
    """
    kept = local.shape[-1] - block
    lags = kept // block

    def forward(carry: Array, own: Array) -> tuple[Array, BandedNormal]:
        # The pull rides along as a last column.
        rows = own + _widened(carry, block)
        if block == 1:
            root = jax.lax.rsqrt(rows[:1, :1])
        else:
            lower = jnp.linalg.cholesky(rows[:block, :block])
            root = solve_triangular(lower, jnp.eye(block), lower=True).T
        solved = _times(_times(root, root.T), rows[:block, block:])
        rest = rows[block:, block:] - _times(rows[block:, :block], solved)
        return rest, BandedNormal(solved[:, -1], solved[:, :-1], root)

    rows = jnp.pad(jnp.concatenate([local, pull[..., None]], axis=-1), [(0, lags), (0, 0), (0, 0)])
    chain = jax.lax.scan(forward, jnp.eye(kept, kept + 1), rows)[1]
    return jax.tree.map(lambda x: x[lags:], chain)


def _widened(carry: Array, block: int) -> Array:
    """Rows with room for one more block, whose columns go before the pull."""
    room = jnp.zeros((len(carry), block))
    return jnp.pad(
        jnp.concatenate([carry[:, :-1], room, carry[:, -1:]], axis=1), [(0, block), (0, 0)]
    )


def _times(left: Array, right: Array) -> Array:
    """A product of matrices, written out where they are too small to be worth a library's call."""
    return (
        left @ right
        if left.shape[-1] > 4
        else (left[..., None] * right[..., None, :, :]).sum(axis=-2)
    )
