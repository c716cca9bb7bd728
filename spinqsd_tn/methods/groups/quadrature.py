"""Many couplings as a few, each shared by a whole number of spins, with the same first moments.

That is the scheme of Lindoy and Manolopoulos, Phys. Rev. Lett. 120, 220604.
"""

import numpy as np

from spinqsd_tn.spin.quadrature import Polynomials

_NEWTON_STEPS, _CLOSE = 40, 1e-11  # Newton's method needs far fewer, if it converges at all


def grouped(couplings: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` couplings, and the number of spins with each."""
    values, sizes = np.unique(couplings, return_counts=True)
    if len(values) <= count:
        return values, sizes
    if count == 1:  # the second moment sets the time of the decay
        return np.copysign([np.sqrt(np.mean(couplings**2))], couplings.sum()), sizes.sum()[None]
    centre, width = couplings.mean(), couplings.std()
    polynomials = Polynomials.of((values - centre) / width, sizes, count)
    (diagonal, beside, _), rule = polynomials, polynomials.rule()
    nodes, sizes = rule.nodes, _whole(rule.weights * len(couplings))
    # Rounding may leave no real couplings with all the moments. The highest then go first.
    for moments in range(count, 2, -1):
        matched = _matched(nodes, sizes / len(couplings), diagonal[:moments], beside[:moments])
        if matched is not None:
            return centre + width * matched, sizes
    nodes = nodes - np.average(nodes, weights=sizes)
    return centre + width * nodes / np.sqrt(np.average(nodes**2, weights=sizes)), sizes


def _whole(shares: np.ndarray) -> np.ndarray:
    """The nearest positive whole numbers with the same sum."""
    sizes = np.maximum(shares.round(), 1).astype(int)
    while excess := sizes.sum() - round(shares.sum()):
        gaps = np.where(sizes > 1, sizes - shares, -np.inf) if excess > 0 else shares - sizes
        sizes[gaps.argmax()] -= np.sign(excess)
    return sizes


def _matched(
    nodes: np.ndarray, weights: np.ndarray, diagonal: np.ndarray, beside: np.ndarray
) -> np.ndarray | None:
    """Nodes nearby over which the mean of each of those polynomials vanishes, as it should."""
    start = nodes
    for _ in range(_NEWTON_STEPS):
        values, slopes = [0 * nodes, 0 * nodes + 1], [0 * nodes, 0 * nodes]
        for a, b, before in zip(diagonal, beside, [0, *beside], strict=False):
            slopes.append((values[-1] + (nodes - a) * slopes[-1] - before * slopes[-2]) / b)
            values.append(((nodes - a) * values[-1] - before * values[-2]) / b)
        errors = np.array(values[2:]) @ weights
        if abs(errors).max() < _CLOSE:
            return nodes
        nodes = nodes - np.linalg.lstsq(np.array(slopes[2:]) * weights, errors)[0]
        if not abs(nodes - start).max() < np.ptp(start):
            break
    return None
