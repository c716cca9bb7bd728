"""`CentralSpin` with no argument about its terms, against dense Hamiltonians and all its terms."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.systems import CentralSpin, Isotope, Lattice, Nucleus, units

NV = {"spin": 1, "zero_field_splitting": "2.87 GHz"}
ELECTRON = Isotope("e", 0.5, (-units.ELECTRON_GAMMA, "rad/s/T"))
NITROGEN = Nucleus("14N", "-2.7 -2.7 -2.14 MHz", quadrupole="-4.95 MHz")
DIMER = [Nucleus.at("13C", "0.6 0 1.2 nm"), Nucleus.at("13C", "0.6 0 1.3545 nm")]


def dense(nuclei, field, times, echo, spin=0.5, zero_field_splitting=None):
    """|2ρ₀₁| under the whole Hamiltonian in rad/µs, with a field along z in tesla."""
    sizes = [round(2 * x + 1) for x in (spin, *(x.j for x in nuclei))]

    def spin_of(k):
        def among(x):
            return reduce(np.kron, [x if i == k else np.eye(n) for i, n in enumerate(sizes)])

        return np.array([*map(among, sq.jmat((sizes[k] - 1) / 2))])

    def bilinear(left, tensor, right):
        return np.einsum("ab,abik->ik", tensor, left[:, None] @ right)

    S, *J = map(spin_of, range(len(sizes)))
    bare = 1e-6 * units.ELECTRON_GAMMA * field * S[2]
    bare = bare + 2 * np.pi * 2870 * bool(zero_field_splitting) * S[2] @ S[2]
    H = bare.copy()
    for x, K in zip(nuclei, J, strict=True):
        H += bilinear(S, x.hyperfine("rad/us"), K) + bilinear(K, x.quadrupole("rad/us"), K)
        H -= 1e-6 * x.gamma * field * K[2]
    placed = [(x, K) for x, K in zip(nuclei, J, strict=True) if x.position("nm") is not None]
    for (x, K), (y, M) in itertools.combinations(placed, 2):
        r = 1e-9 * (x.position("nm") - y.position("nm"))
        size = 1e-13 * 1.054571817e-34 * x.gamma * y.gamma / np.linalg.norm(r) ** 3
        H += bilinear(K, size * (np.eye(3) - 3 * np.outer(r, r) / (r @ r)), M)
    (energies, basis), bath, values = np.linalg.eigh(H), np.eye(len(H) // sizes[0]), []
    order = [*range(sizes[0] - 2), sizes[0] - 1, sizes[0] - 2]  # the qubit's levels come last
    for t in times:
        half = basis * np.exp(-0.5j * energies * t) @ basis.conj().T
        frame = np.exp(-0.5j * bare.diagonal() * t)
        pulse = frame[:, None] * np.kron(np.eye(sizes[0])[order], bath) * frame.conj()
        start = np.kron(np.eye(sizes[0])[:, -2:].sum(1, keepdims=True), bath)
        state = (half @ pulse @ half if echo else half @ half) @ start
        values.append(abs(np.vdot(*state.reshape(sizes[0], -1)[-2:])) / len(bath))
    return np.array(values)


def magnitude(nuclei, field, times, echo, method=None, **keywords):
    spin = CentralSpin(nuclei, field=(field, "T"), **keywords)
    model = spin.hahn_echo() if echo else spin.free_decay()
    return sq.solve(model, spin.state, times, spin.e_ops, method=method).expect["magnitude"]


def bath_of(spin, model, times):
    return Problem.parse(model, spin.state, times).model.bath


def detuned(megahertz, position):
    """An electron that lies so far above the central one in 0.35 T."""
    gamma = -units.ELECTRON_GAMMA - 2e6 * np.pi * megahertz / 0.35
    return Nucleus.at(Isotope("e", 0.5, (gamma, "rad/s/T")), position)


def test_nuclei_with_positions_couple_beside_one_with_none():
    nuclei, times = [*DIMER, NITROGEN], np.linspace(0, 2000, 9)
    expected = dense(nuclei, 0.3, times, True, **NV)
    assert magnitude(nuclei, 0.3, times, True, **NV) == approx(expected, abs=1e-3)
    assert (
        abs(magnitude(nuclei, 0.3, times, True, nuclear_dipolar=False, **NV) - expected).max() > 0.2
    )


@pytest.mark.parametrize(
    ("nuclei", "field", "end", "echo", "electron"),
    [
        ([Nucleus("13C", "5 MHz"), Nucleus("13C", "5 5 5.001 MHz")], 0.05, 20, False, NV),
        ([Nucleus("11B", "9 7 2 MHz", quadrupole="0.1 0.3 -0.4 MHz")], 0.1, 30, False, {}),
        ([detuned(3, "0 0 10 nm")], 0.35, 2000, False, {}),  # whose gap is 3 MHz, and not 9.8 GHz
    ],
    ids=["between nuclei", "on a spin 3/2", "a detuned electron"],
)
def test_terms_of_second_order_count(nuclei, field, end, echo, electron):
    run = nuclei, field, np.linspace(0, end, 12), echo
    expected, sizes = dense(*run, **electron), magnitude(*run, **electron)
    assert sizes == approx(expected, abs=2e-3)
    if nuclei[0].isotope != "e":  # which shifts both levels, and so turns the phase alone
        assert abs(magnitude(*run, mediated=False, **electron) - expected).max() > 0.05
    else:
        spin = CentralSpin(nuclei, field="0.35 T")
        coupling = nuclei[0].hyperfine("rad/us")[0, 0] / 2
        assert np.diff(spin.free_decay().H.diagonal()) == approx(coupling**2 / (6 * np.pi), 1e-2)


@pytest.mark.parametrize(
    ("nuclei", "field", "electron"),
    [
        ([Nucleus.at(ELECTRON, "0 0 10 nm")], 0.35, {}),
        ([detuned(0.05, "0 0 10 nm")], 0.35, {}),
        ([detuned(5, "0 0 10 nm"), Nucleus("1H", "0 0 10 MHz")], 0.35, {}),
        ([Nucleus.at(ELECTRON, "8 0 0 nm")], np.pi * 2.87e9 / units.ELECTRON_GAMMA, NV),
        ([NITROGEN], 0.1024, NV),
        ([Nucleus("1H", "0.3 MHz")], 0, {}),
    ],
    ids=["resonant", "near", "tuned in by a nucleus", "512 G", "level crossing", "no field"],
)
def test_all_levels_are_kept_where_the_bath_flips_the_electron(nuclei, field, electron):
    run = nuclei, field, np.linspace(0, 9.6, 8), False
    expected = dense(*run, **electron)
    assert magnitude(*run, **electron) == approx(expected, abs=1e-5)
    with pytest.warns(sq.AccuracyWarning, match="With secular=True"):
        assert abs(magnitude(*run, secular=True, **electron) - expected).max() > 0.05


def test_a_run_too_long_for_second_order_is_refused():
    nuclei = [Nucleus("13C", "30 MHz"), Nucleus("13C", "20 MHz")]
    short, long = ((nuclei, 0.04, np.linspace(0, end, 9), False) for end in (0.2, 50))
    assert magnitude(*short, **NV) == approx(dense(*short, **NV), abs=3e-3)
    with pytest.raises(ValueError, match="Pass secular=False"):
        magnitude(*long, **NV)
    assert abs(magnitude(*long, secular=True, **NV) - dense(*long, **NV)).max() > 0.01


def test_the_range_gives_the_echo_of_all_pairs():
    carbons = Lattice("diamond").draw("2.5 nm", seed=4, nearest="0.5 nm")
    run = carbons, 0.3, np.linspace(0, 2000, 21), True, sq.Clusters(2)
    every = magnitude(*run, nuclear_dipolar=True, mediated=True, **NV)
    assert every[-1] < 0.5 and magnitude(*run, **NV) == approx(every, abs=5e-3)
    spin = CentralSpin(carbons, field="0.3 T", **NV)
    assert len(bath_of(spin, spin.hahn_echo(), run[2]).pairs) < len(carbons) ** 2 / 4


def test_strong_pairs_that_do_nothing_do_not_hide_weak_ones():
    places = np.random.default_rng(0).uniform(0, 1, (60, 3)) + np.array([0, 0, 90])
    protons, times = [Nucleus.at("1H", (r, "nm")) for r in places], np.linspace(0, 2000, 9)
    expected = dense(DIMER, 0.3, times, True, **NV)
    sizes = magnitude(protons + DIMER, 0.3, times, True, sq.Clusters(2), **NV)
    assert expected.min() < 0.8 and sizes == approx(expected, abs=5e-3)


def test_an_echo_is_judged_at_its_revivals():
    """Between them the coherence vanishes, with or without pairs."""
    carbons = Lattice("diamond").draw("2 nm", seed=2, nearest="0.5 nm")
    times = np.linspace(0, 7.5 * 2e6 * 2 * np.pi / (carbons[0].gamma * 0.002), 121)
    run = carbons, 0.002, times, True, sq.Clusters(2)
    every = magnitude(*run, nuclear_dipolar=True, mediated=True, **NV)
    assert abs(magnitude(*run, nuclear_dipolar=False, mediated=False, **NV) - every).max() > 0.1
    assert magnitude(*run, **NV) == approx(every, abs=5e-3)


@pytest.mark.parametrize(("radius", "end", "echo"), [("3 nm", 20, True), ("7 nm", 10, False)])
def test_a_short_run_needs_no_pairs(radius, end, echo):
    """The larger bath has more pairs than a model may hold."""
    carbons = Lattice("diamond").draw(radius, seed=4, nearest="0.5 nm")
    run = carbons, 0.04, np.linspace(0, end, 11), echo
    coupled = magnitude(*run, sq.Clusters(2), nuclear_dipolar="0.8 nm", mediated=True, **NV)
    assert magnitude(*run, sq.Dephasing(), **NV) == approx(coupled, abs=1e-3)


@pytest.mark.parametrize(("end", "needed"), [(1, False), (400, True)])
def test_the_bath_brings_its_pairs_to_a_driven_model(end, needed):
    def driven(**terms):
        spin = CentralSpin(DIMER, field="400 G", **NV, **terms)
        free = spin.free_decay()
        model = sq.Model(free.H + 1.35 * sq.sigmax(), free.L, free.bath)
        states = sq.solve(model, spin.state, [0, end / 2, end], method=sq.Exact()).states
        return states, bath_of(spin, model, [0, end]).pairs

    (states, pairs), (every, _) = driven(), driven(nuclear_dipolar=True, mediated=True)
    assert bool(pairs) == needed and states == approx(every, abs=1e-3)
    assert (abs(driven(nuclear_dipolar=False)[0] - every).max() > 1e-2) == needed


def test_an_integral_needs_the_terms_between_its_outputs():
    nuclei = Lattice("diamond").draw("2 nm", seed=2, nearest="1 nm")
    spin, times = CentralSpin(nuclei, field="1 T", **NV), [0, 2000]
    echo = spin.hahn_echo("1 ms")
    assert bath_of(spin, echo, times).pairs is None
    assert "pairs" in Problem.parse(echo, spin.state, times, [sq.Integral(sq.sigmax())]).terms


def test_copies_of_a_nucleus_do_not_couple_to_each_other():
    times = np.linspace(0, 100, 5)
    one = magnitude(DIMER[:1], 0.04, times, True, **NV)
    assert magnitude(DIMER[:1] * 3, 0.04, times, True, **NV) == approx(one**3, abs=1e-3)


@pytest.mark.parametrize(
    "nuclei", [[], DIMER[:1], [Nucleus(Isotope("X", 20, "1 MHz/T"), "1 MHz", quadrupole=0)]]
)
@pytest.mark.parametrize("mediated", [None, True])
def test_a_bath_with_no_pair(nuclei, mediated):
    run = nuclei, 1, [0, 3.1], False
    assert magnitude(*run, mediated=mediated) == approx(dense(*run), abs=1e-3)


def tilted(size=0.5):
    A = [[0.4, 0, 0.3], [0, 0.4, 0], [0.3, 0, size]]
    Q = [[0.3, 0, 0.2], [0, -0.1, 0], [0.2, 0, -0.2]]
    return [Nucleus("14N", (A, "MHz"), quadrupole=(Q, "MHz"))]


@pytest.mark.parametrize("secular", [None, False])
def test_the_magnitude_is_the_size_of_a_complex_coherence(secular, tmp_path):
    spin, expected = CentralSpin(tilted(), field="400 G", secular=secular, **NV), [1, 0.235]
    problem = pickle.loads(pickle.dumps((spin.free_decay(), spin.state, [0, 2], spin.e_ops)))
    with ThreadPoolExecutor(1) as pool:
        result = sq.solve(*problem, tol=1e-4, executor=pool, checkpoint=tmp_path / "decay.nc")
    assert dense(tilted(), 0.04, [0, 2], False, **NV) == approx(expected, abs=1e-3)
    assert sq.load(tmp_path / "decay.nc").expect["magnitude"] == approx(expected, abs=1e-3)
    assert result.error["magnitude"].max() < 1e-4
    assert secular is False or abs(result.expect["coherence"][-1]) < 0.02


def test_a_sampled_magnitude_is_that_of_the_mean_state():
    spin = CentralSpin(tilted() * 2, field="400 G", **NV)
    call = {"method": sq.Exact(typical=True), "tol": 0.03, "seed": 1}
    result = sq.solve(spin.free_decay(), spin.state, [0, 2], spin.e_ops, **call)
    assert result.ntraj > 1 and result.expect["magnitude"][-1] == approx(0.235**2, abs=0.03)


def test_the_mean_over_baths_is_that_of_their_magnitudes():
    def model(seed):
        return CentralSpin(tilted(0.5 * seed), field="400 G", **NV).free_decay()

    spin = CentralSpin(tilted(), field="400 G", **NV)
    data = sq.bath_average(model, spin.state, [0, 2], spin.e_ops, baths=3)
    expected = np.mean([dense(tilted(0.5 * k), 0.04, [2], False, **NV) for k in range(3)])
    assert data.expect.sel(observable="magnitude", time=2) == approx(expected, abs=1e-3)
