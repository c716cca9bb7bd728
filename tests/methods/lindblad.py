"""Open models, and their dynamics by QuTiP on the whole space."""

import numpy as np
from scipy.linalg import expm

import spinqsd_tn as sq
from tests.packages import qutip
from tests.reference import random_hermitian, random_model

OPTIONS = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**5, "normalize_output": False}


def open_model(seed, d=2, varying=False, channels=False, **keywords):
    """A `random_model` with two c_ops that do not commute. Its channels are a reset at t = 0.3,
    and one at t = 0.6 that loses some of the trace.
    """
    base, rng = random_model(seed, d=d, **keywords), np.random.default_rng([seed, 2])
    first, second, third = (random_hermitian(rng, d) + 1j * random_hermitian(rng, d) for _ in "abc")
    rate = [0.7 * second, lambda t: (1 + 1j * np.sin(3 * t)) * (t < 0.8)] if varying else second / 2
    reset = [
        np.outer(expm(third.real * 1j)[0] / np.linalg.norm(expm(third.real * 1j)[0]), x)
        for x in np.eye(d)
    ]
    lossy = [0.8 * x / np.linalg.norm(x, 2) / np.sqrt(2) for x in (first, third)]
    pulses = [*base.pulses, *[(0.3, reset), (0.6, lossy)] * channels]
    more = {"pulses": pulses, "breakpoints": base.breakpoints, "loss": base.loss}
    return sq.Model(base.H, base.L, base.bath, c_ops=[0.6 * first, rate], **more)


class Whole:
    def __init__(self, model):
        self.model, bath = model, model.bath
        self.units = [qutip.qeye(round(2 * j + 1)) for j in bath.j]
        self.spins = [
            [
                qutip.tensor(qutip.qeye(model.dimension), *self.units[:k], x, *self.units[k + 1 :])
                for x in qutip.jmat(j)
            ]
            for k, j in enumerate(bath.j)
        ]
        H = self.on_system(model.static)
        for G, field, J in zip(bath.coupling, bath.field, self.spins, strict=True):
            for b in range(3):
                H += (self.on_system(np.tensordot(G[:, b], model.L, 1)) + field[b]) * J[b]
        driven = [
            [self.on_system(operator) * self.sum_of_spins(vectors), _of_time(f)]
            for operator, vectors, f, _ in model.bath_drives
        ]
        self.H = H = qutip.QobjEvo([H, *map(self._term, model.drives), *driven])
        self.liouvillian = qutip.liouvillian(
            H, [qutip.QobjEvo([self._term(c)]) for c in model.c_ops]
        )
        if model.loss is not None:
            loss = self.on_system(model.loss)
            self.liouvillian -= (qutip.spre(loss) + qutip.spost(loss)) / 2

    def on_system(self, operator):
        return qutip.tensor(qutip.Qobj(np.array(operator)), *self.units).to("csr")

    def sum_of_spins(self, weights):
        return sum(w[b] * J[b] for w, J in zip(weights, self.spins, strict=True) for b in range(3))

    def _term(self, term):
        if isinstance(term, np.ndarray):
            return self.on_system(term)
        return [self.on_system(term[0]), _of_time(term[1])]

    def start(self, state):
        bath, state = self.model.bath, qutip.Qobj(np.array(state))
        factors = [state if state.isoper else state.proj()]
        for j, h, axis in zip(bath.j, bath.exponent, bath.axis, strict=True):
            factors.append(
                (min(h, 60) * sum(e * J for e, J in zip(axis, qutip.jmat(j), strict=True))).expm()
            )
        rho = qutip.tensor(factors)
        return rho / rho.tr()

    def path(self, rho, times):
        """By `mesolve`, from pulse to pulse."""
        pulses = [x for x in self.model.pulses if times[0] <= x.time <= times[-1]]
        found, now = [], times[0]
        for t in np.unique([*times, *(x.time for x in pulses)]):
            if t > now:
                rho, now = (
                    qutip.mesolve(self.liouvillian, rho, [now, t], options=OPTIONS).states[-1],
                    t,
                )
            for pulse in (x for x in pulses if x.time == t):
                rho = sum(K * rho * K.dag() for K in map(self.on_system, pulse.operators))
            found += [rho] * (t in times)
        return found


def _of_time(f):
    return lambda t: complex(f(t))


def mesolve(model, state, times):
    """ρ (T, d, d) of the system, and ⟨J⟩ (T, N, 3)."""
    whole = Whole(model)
    path = whole.path(whole.start(state), times)
    spins = [[[qutip.expect(x, rho).real for x in J] for J in whole.spins] for rho in path]
    return np.array([rho.ptrace(0).full() for rho in path]), np.array(spins)
