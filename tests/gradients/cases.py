"""Seeded models as functions of their parameters, and central differences of a dense solution."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy.integrate import solve_ivp

import spinqsd_tn as sq

CLOSED = ("drive", "pulse", "loss", "integral")
EVERYTHING = (*CLOSED, "c_ops", "channel", "quadrupole", "pairs")
_KNOTS = np.array([-0.2, 0.45, 1.1, 1.6])
_PULSE, _CHANNEL = 0.8, 1.3  # their times


@dataclass
class Case:
    """The cost is Σ weights × expect. Each key of `values` is a kind of parameter."""

    values: dict
    j: list
    beta: float
    dephasing: bool
    times: np.ndarray
    weights: np.ndarray

    def terms(self, p):
        """From tensors. With `dephasing`, no parameter can make the model do more than that."""
        d = len(p["H"])
        shaped = (lambda x: torch.diag(x.diagonal())) if self.dephasing else (lambda x: x)
        hermitian = lambda x: shaped(x + x.mH) / 2  # noqa: E731
        terms = {"H": hermitian(p["H"]), "L": [hermitian(x) for x in p["L"]], "pulses": []}
        state = p["state"]
        terms["state"] = state if state.ndim == 1 else state @ state.mH
        terms["e_ops"] = [p["e_op"] + p["e_op"].mH]
        if "drive" in p:
            terms["drive"] = hermitian(p["drive"]), p["waveform"]
        if "loss" in p:
            terms["loss"] = shaped(p["loss"] @ p["loss"].mH)
        if "c_op" in p:
            terms["c_ops"] = [(shaped(p["c_op"]), p["rates"])]
        if "pulse" in p:
            unitary = torch.linalg.matrix_exp(1j * hermitian(p["pulse"]))
            terms["pulses"].append((_PULSE, unitary.roll(int(self.dephasing), 0)[None]))
        if "channel" in p:
            stays = torch.eye(d, dtype=torch.complex128) * p["channel"].cos()
            goes = torch.tensor(np.diag(np.exp(2j * np.arange(d)))) * p["channel"].sin()
            terms["pulses"].append((_CHANNEL, torch.stack([stays, goes])))
        if "integrand" in p:
            terms["integrand"] = p["integrand"] + p["integrand"].mH
        if "quadrupole" in p:
            terms["quadrupole"] = p["quadrupole"] + p["quadrupole"].mT
        if "pairs" in p:
            spins = itertools.combinations(range(len(self.j)), 2)
            terms["pairs"] = [(k, i, T) for (i, k), T in zip(spins, p["pairs"], strict=True)]
        return terms | {"coupling": p["coupling"], "field": p["field"]}

    def problem(self, p):
        x = self.terms(p)
        bilinear = {name: x.get(name) for name in ("quadrupole", "pairs")}
        bath = sq.SpinBath.from_tensors(
            x["coupling"], x["field"], self.j, beta=self.beta, **bilinear
        )
        model = sq.Model(
            [x["H"], [x["drive"][0], (_KNOTS, x["drive"][1])]] if "drive" in x else x["H"],
            x["L"],
            bath,
            pulses=x["pulses"],
            loss=x.get("loss"),
            c_ops=[[c, (_KNOTS, f)] for c, f in x.get("c_ops", [])],
        )
        integrals = [sq.Integral(x["integrand"])] if "integrand" in x else []
        return model, x["state"], self.times, x["e_ops"] + integrals

    def solved(self, only=None, **keywords):
        """The parameters with their gradients, and the result."""
        p = {
            name: torch.tensor(x, requires_grad=not only or name in only)
            for name, x in self.values.items()
        }
        result = sq.solve(*self.problem(p), **keywords)
        (
            torch.stack(result.expect) * torch.tensor(self.weights[: len(result.expect)])
        ).sum().backward()
        return p, result

    def direction(self, name):
        rng, value = np.random.default_rng(len(name)), self.values[name]
        move = rng.normal(size=value.shape) + 1j * rng.normal(size=value.shape)
        move = move if np.iscomplexobj(value) else move.real
        return move / np.linalg.norm(move)

    def slope(self, p, name):
        """The derivative along `direction`, from a gradient."""
        if p[name].grad is None:  # as for the quadrupole of a spin ½, which no model holds
            return 0.0
        return np.vdot(p[name].grad.resolve_conj().numpy(), self.direction(name)).real

    def true_slope(self, name):
        return self._central(self.dense, name, 1e-4)

    def difference(self, name, step, **keywords):
        """The same from plain solves."""

        def expect(values):
            problem = self.problem({name: torch.tensor(x) for name, x in values.items()})
            return np.array(sq.solve(*problem, **keywords).expect)

        return self._central(expect, name, step)

    def _central(self, expect, name, step):
        values, move = self.values, step * self.direction(name)
        up, down = (expect(values | {name: values[name] + x}) for x in (move, -move))
        return ((up - down) * self.weights[: len(up)]).sum() / (2 * step)

    def dense(self, values):
        """`expect`, from the master equation of the system and all spins."""
        x = _arrays(self.terms({name: torch.tensor(value) for name, value in values.items()}))
        sizes = [round(2 * j) + 1 for j in self.j]
        J = [
            np.array(
                [
                    np.kron(
                        np.kron(np.eye(math.prod(sizes[:k])), a), np.eye(math.prod(sizes[k + 1 :]))
                    )
                    for a in sq.jmat(j)
                ]
            )
            for k, j in enumerate(self.j)
        ]
        of_bath = np.einsum("nb,nbij->ij", x["field"], J)
        bilinear = [(k, k, Q) for k, Q in enumerate(x.get("quadrupole", []))] + x.get("pairs", [])
        of_bath += sum(np.einsum("ab,aij,bjk->ik", T, J[i], J[k]) for i, k, T in bilinear)
        one, d = np.eye(len(of_bath)), len(x["H"])
        whole = lambda operator: np.kron(operator, one)  # noqa: E731
        H = whole(x["H"] - 0.5j * x.get("loss", 0)) + np.kron(np.eye(d), of_bath)
        H += sum(map(np.kron, x["L"], np.einsum("nab,nbij->aij", x["coupling"], J)))
        drive, waveform = x.get("drive", (0 * x["H"], 0 * _KNOTS))
        drive, integrand = whole(drive), whole(x.get("integrand", 0 * x["H"]))
        c_ops = [(whole(c), f) for c, f in x.get("c_ops", [])]

        def change(t, y):
            rho, A = y[:-1].reshape(H.shape), H + np.interp(t, _KNOTS, waveform) * drive
            jumps = [c * np.interp(t, _KNOTS, f) for c, f in c_ops]
            A = reduce(lambda A, c: A - 0.5j * c.conj().T @ c, jumps, A)
            rate = -1j * (A @ rho - rho @ A.conj().T) + sum(c @ rho @ c.conj().T for c in jumps)
            return np.append(rate, np.vdot(integrand, rho))

        energies, basis = np.linalg.eigh(of_bath)
        gaps = energies - energies[0]
        populations = np.exp(-self.beta * gaps) if self.beta < np.inf else 1.0 * (gaps == 0)
        state = x["state"] if x["state"].ndim == 2 else np.outer(x["state"], x["state"].conj())
        rho = np.kron(state, (basis * populations) @ basis.conj().T)
        y, rows = np.append(rho / rho.trace(), 0), []
        stops = np.unique([*self.times, *_KNOTS[1:], _PULSE, _CHANNEL])
        for before, t in itertools.pairwise([stops[0], *stops]):
            if t > before:
                y = solve_ivp(change, (before, t), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
            for kraus in (K for time, K in x["pulses"] if time == t):
                rho = y[:-1].reshape(H.shape)
                y = np.append(sum(whole(K) @ rho @ whole(K).conj().T for K in kraus), y[-1])
            if t in self.times:
                rows.append([np.vdot(whole(x["e_ops"][0]), y[:-1]), y[-1]])
        return np.real(rows).T[: 1 + ("integrand" in x)]


def _arrays(tree):
    if isinstance(tree, dict):
        return {name: _arrays(x) for name, x in tree.items()}
    if isinstance(tree, list | tuple):
        return [_arrays(x) for x in tree]
    return tree.numpy(force=True) if isinstance(tree, torch.Tensor) else tree


def drawn(seed, terms=EVERYTHING, dephasing=False, spins=None, beta=None):
    """Each of the `terms` is in half of the models. Every fourth has degenerate levels, and every
    fourth has couplings that vanish.
    """
    rng = np.random.default_rng(seed)
    d, channels, count = rng.choice([2, 2, 3]), rng.integers(1, 4), spins or rng.integers(1, 4)
    j = rng.choice([0.5, 0.5, 1], count).tolist() if count < 4 else [0.5] * count
    beta = rng.choice([0, 0.7, np.inf]) if beta is None else beta
    real = lambda *shape: 0.5 * rng.normal(size=shape)  # noqa: E731
    complex_ = lambda *shape: real(*shape) + 1j * real(*shape)  # noqa: E731
    values = {"H": complex_(d, d), "L": complex_(channels, d, d), "e_op": complex_(d, d)}
    values |= {"coupling": real(count, channels, 3), "field": 2 * real(count, 3)}
    values["state"] = complex_(d) if rng.random() < 0.6 else complex_(d, d)
    optional = {
        "drive": {"drive": complex_(d, d), "waveform": 2 * real(len(_KNOTS))},
        "pulse": {"pulse": complex_(d, d)},
        "loss": {"loss": complex_(d, d) / 2},
        "integral": {"integrand": complex_(d, d)},
        "c_ops": {"c_op": complex_(d, d) / 2, "rates": 1 + real(len(_KNOTS))},
        "channel": {"channel": 0.5 + real() / 2},
        "quadrupole": {"quadrupole": real(count, 3, 3) / 2},
        "pairs": {"pairs": real(math.comb(count, 2), 3, 3) / 2} if count > 1 else {},
    }
    for name, taken in zip(optional, rng.random(len(optional)) < 0.5, strict=True):
        values |= optional[name] if taken and name in terms else {}
    if seed % 4 == 1:  # equal spins, beside a system with no splitting
        j, values["H"] = j[:1] * count, 0 * values["H"]
        for name in {"coupling", "field", "quadrupole"} & values.keys():
            values[name] = values[name][:1].repeat(count, 0)
        values["field"] *= beta == np.inf  # a ground state needs a field
    if seed % 4 == 2:
        for name in {"coupling", "quadrupole", "pairs"} & values.keys():
            values[name][0] = 0
        values["L"][-1] *= channels == 1
    if beta == np.inf and seed % 4 == 1:  # their ground state must not be degenerate
        values.pop("pairs", None)
    times = np.array([0, 0.3, _PULSE, 1.5, 2])
    values = {name: np.asarray(x) for name, x in values.items()}
    return Case(values, j, float(beta), dephasing, times, rng.normal(size=(2, len(times))))
