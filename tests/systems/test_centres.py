"""A g tensor, and nuclei that are part of the centre, against QuTiP's dense Hamiltonians."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Lattice, Nucleus, read_nuclei
from tests.packages import qutip

FREE_G = 2.00231930436
BOHR = 1.76085963e5 / FREE_G  # μ_B/ħ in rad/(µs T)
BISMUTH = Nucleus("209Bi", "1475.4 MHz", quadrupole=0, position=0)
DONOR = {"g": 2.0003, "centre_nuclei": [BISMUTH], "transition": (13, 6)}
CLOCK = np.array([0, 0, 0.0799])
G = np.array([[1.5, 0.2, 0], [-0.4, 2.5, 0.3], [0.6, 0.1, 6.0]])


def dense(nuclei, field, times, echo, *, g, transition, centre_nuclei=(), spin=0.5, D=0):
    """2ρ₀₁ in the qubit's rotating frame, for times in µs, a field in T and D in rad/µs."""

    def hamiltonian(members):
        lengths = [spin, *(x.j for x in members)]
        ones = [qutip.qeye(round(2 * j + 1)) for j in lengths]
        S, *J = (
            [qutip.tensor(*ones[:k], x, *ones[k + 1 :]) for x in qutip.jmat(j)]
            for k, j in enumerate(lengths)
        )

        def product(left, tensor, right):
            return sum(x * left[a] * right[b] for (a, b), x in np.ndenumerate(tensor))

        H = D * S[2] ** 2 + product(BOHR * field, g * np.eye(3) if np.ndim(g) == 0 else g, S)
        for x, K in zip(members, J, strict=True):
            H += product(S, x.hyperfine("rad/us"), K) + product(K, x.quadrupole("rad/us"), K)
            H -= product(1e-6 * x.gamma * field, np.eye(3), K)
        placed = [(x, K) for x, K in zip(members, J, strict=True) if x.position("nm") is not None]
        for (x, K), (y, M) in itertools.combinations(placed, 2):
            r = 1e-9 * (x.position("nm") - y.position("nm"))
            size = 1e-13 * 1.054571817e-34 * x.gamma * y.gamma / np.linalg.norm(r) ** 3
            H += product(K, size * (np.eye(3) - 3 * np.outer(r, r) / (r @ r)), M)
        return H.full()

    levels, states = np.linalg.eigh(hamiltonian(centre_nuclei))
    energies, basis = np.linalg.eigh(hamiltonian([*centre_nuclei, *nuclei]))
    (a, b), bath, values = transition, np.eye(len(basis) // len(states)), []
    basis, gap = np.kron(states, bath).conj().T @ basis, levels[a] - levels[b]
    for t in times:
        state = np.kron(np.eye(len(levels))[:, [a, b]].sum(1, keepdims=True), bath)
        for flips in echo, False:
            state = basis @ (np.exp(-0.5j * energies * t)[:, None] * (basis.conj().T @ state))
            rows, turn = state.reshape(len(levels), -1), np.exp(-0.5j * gap * t)
            if flips:
                rows[[a, b]] = turn * rows[b], rows[a] / turn
        values.append(np.vdot(rows[b], rows[a]) / len(bath) / turn**2)
    return np.array(values)


def coherence(nuclei, field, times, echo, method=None, **keywords):
    spin = CentralSpin(nuclei, field=(field, "T"), **keywords)
    model = spin.hahn_echo() if echo else spin.free_decay()
    states = sq.solve(model, spin.state, times, method=method or sq.Exact()).states
    if len(spin.state) == 2:
        return 2 * states[:, 0, 1]
    a, b = keywords["transition"]
    return 2 * states[:, a, b] * np.exp(1j * times * np.subtract(*spin.energies("rad/us")[[a, b]]))


def silicon(megahertz, position=None):
    return Nucleus("29Si", (megahertz, "MHz"), position=position and (position, "nm"))


def test_the_levels_of_bismuth_are_those_of_breit_and_rabi():
    A, nuclear = 2 * np.pi * 1475.4, 1e-6 * BISMUTH.gamma

    def levels(B):
        return CentralSpin([], field=(B, "T"), **DONOR).energies("rad/us")

    def breit_rabi(B, m, sign):
        x = (2.0003 * BOHR + nuclear) * B / (5 * A)
        return -A / 4 - nuclear * B * m + sign * 2.5 * A * np.sqrt(1 + 0.4 * m * x + x**2)

    assert levels(0.3)[[13, 6]] == approx([breit_rabi(0.3, -1, 1), breit_rabi(0.3, -2, -1)], 1e-12)
    fields = np.linspace(0.079, 0.081, 21)
    gaps = [np.subtract(*levels(B)[[13, 6]]) / (2e3 * np.pi) for B in fields]
    assert 0.0795 < fields[np.argmin(gaps)] < 0.0805


def test_terms_of_second_order_decide_at_a_clock_transition():
    nuclei = [silicon(2, [0.5, 0, 0.2]), silicon(2, [-0.5, 0, 0.2]), silicon(3), silicon(1.2)]
    run = nuclei, CLOCK, np.linspace(0, 300, 6), False
    expected = dense(*run, **DONOR)
    assert coherence(*run, **DONOR) == approx(expected, abs=7e-3)
    assert abs(coherence(*run, mediated=False, **DONOR) - expected).max() > 0.5
    with pytest.raises(ValueError, match="beyond the terms of second order"):
        coherence(nuclei, CLOCK, [0, 3000], False, **DONOR)


def test_the_echo_of_a_pair_near_a_clock_transition():
    nuclei = [silicon(2, [0.5, 0, 0]), silicon(2.004, [0.5, 0, 0.235]), silicon(1.2)]
    run = nuclei, 1.2 * CLOCK, np.linspace(0, 1e4, 6), True
    expected = dense(*run, **DONOR)
    assert abs(expected).min() < 0.9 and coherence(*run, **DONOR) == approx(expected, abs=7e-3)


def test_a_range_of_pairs_would_feign_a_decay_at_a_clock_transition(monkeypatch):
    nuclei = Lattice("silicon", donor="Bi").draw("2 nm", seed=0)
    run = nuclei, CLOCK, np.linspace(0, 2e4, 3), True, sq.Clusters(3, links=400)
    every = coherence(*run, nuclear_dipolar=True, **DONOR)
    assert coherence(*run, **DONOR) == approx(every, abs=1e-3)
    monkeypatch.setattr("spinqsd_tn.systems.default_terms.MAX_PAIRS", 100)
    with pytest.warns(sq.AccuracyWarning) as caught:
        assert abs(coherence(*run, **DONOR) - every).max() > 0.1
    assert "can feign a decay" in str(caught[0].message)


def test_a_short_echo_beside_a_strong_nucleus_needs_no_pairs():
    strong = Nucleus("13C", ([[19, 0, 5], [0, 12, 0], [5, 0, 13]], "MHz"))
    nuclei = [strong, *Lattice("diamond").draw("2 nm", seed=0, nearest="0.7 nm")]
    run, nv = (nuclei, 0.09, np.linspace(0, 20, 5), True), {"spin": 1, "secular": True}
    nv |= {"zero_field_splitting": "2.87 GHz"}
    every = coherence(*run, sq.Clusters(2), mediated=True, nuclear_dipolar=False, **nv)
    assert coherence(*run, sq.Dephasing(), **nv) == approx(every, abs=1e-3)


def test_the_donors_nucleus_is_a_dipole_that_no_clock_transition_hides():
    run = [silicon(0, [0, 0, 0.4])], CLOCK, np.linspace(0, 4e3, 5), False
    expected = dense(*run, **DONOR)
    assert expected.real.min() < 0.5
    assert coherence(*run, **DONOR) == approx(expected, abs=1e-5)
    assert coherence(*run, nuclear_dipolar=False, **DONOR) == approx(1)


@pytest.mark.parametrize(("secular", "allowed"), [(None, 3e-3), (False, 1e-6)])
def test_a_centre_with_every_term(secular, allowed):
    A = np.random.default_rng(0).normal(size=(3, 3, 3))
    nitrogen = Nucleus("14N", (90 * A[0], "MHz"), quadrupole="1 2 -3 MHz", position="0 0 0.1 nm")
    proton = Nucleus("1H", (300 * A[1], "MHz"), position="0.1 0 0.1 nm")
    centre = {"g": G, "spin": 1, "centre_nuclei": [nitrogen, proton], "transition": (8, 2)}
    nuclei = [Nucleus("13C", (A[2] / 3, "MHz"), position="0.3 0.2 0 nm"), silicon(0.2)]
    run = nuclei, np.array([0.01, -0.02, 0.03]), np.linspace(0, 9, 4), True
    expected = dense(*run, D=2e3 * np.pi, **centre)
    values = coherence(*run, zero_field_splitting="1 GHz", secular=secular, **centre)
    assert abs(expected).min() < 0.9 and values == approx(expected, abs=allowed)


def test_all_levels_are_kept_where_the_bath_mixes_those_of_the_centre():
    run = [silicon(3)], CLOCK / 100, np.linspace(0, 2, 5), False
    assert len(CentralSpin(run[0], field=(run[1], "T"), **DONOR).state) == 20
    assert coherence(*run, **DONOR) == approx(dense(*run, **DONOR), abs=1e-6)


def test_a_turned_molecule_in_the_turned_field_is_the_same():
    A, turn = np.random.default_rng(1).normal(size=(3, 3)), Rotation.from_rotvec([0.3, 1, -2])
    Q, B, times = "0.5 0.2 -0.7 MHz", np.array([0.01, 0, 0.02]), np.linspace(0, 300, 4)
    nuclei = [Nucleus("14N", (A, "MHz"), "N", quadrupole=Q, position="0.3 0 0.1 nm")]
    nuclei.append(Nucleus.at("1H", "0.4 0 0.1 nm"))
    expected = abs(dense(nuclei, B, times, True, g=FREE_G, transition=(1, 0)))
    for rotation in turn, turn.as_matrix():
        turned = [x.rotated(rotation) for x in nuclei]
        values = coherence(turned, turn.apply(B), times, True, secular=False, transition=(1, 0))
        assert abs(values) == approx(expected, abs=1e-6)
    assert turned[0].position("nm") == approx(turn.apply([0.3, 0, 0.1])) and turned[0].name == "N"
    rounded = silicon(2).rotated(turn.as_matrix().round(3))
    assert rounded.hyperfine("MHz") == approx(2 * np.eye(3)) and rounded.position("nm") is None


@pytest.mark.parametrize(
    "rotation", [-np.eye(3), 2 * np.eye(3), [0, 0, 1], Rotation.identity(2), "x", None]
)
def test_what_is_no_rotation_is_refused(rotation):
    with pytest.raises((ValueError, TypeError), match="rotation"):
        BISMUTH.rotated(rotation)


def test_a_point_dipole_couples_to_the_moment_that_g_gives(tmp_path):
    (path := tmp_path / "bath.csv").write_text("isotope,x (nm),y (nm),z (nm)\n1H,0.3,0.4,0.5\n")
    free, turn = Nucleus.at("1H", "0.3 0.4 0.5 nm"), Rotation.from_rotvec([0.3, 1, -2])
    stated = Nucleus("1H", (G.T @ free.hyperfine("MHz") / FREE_G, "MHz"))
    run = np.array([0.01, 0.02, 0.01]), np.linspace(0, 3, 7), True
    expected = dense([stated], *run, g=G, transition=(1, 0))
    assert abs(expected).min() < 0.9
    for nucleus in stated, free, free.rotated(turn).rotated(turn.inv()), *read_nuclei(path):
        assert coherence([nucleus], *run, g=G) == approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transition": None}, "Give the qubit as transition"),
        ({"levels": (0.5, -0.5)}, "levels and transition both"),
        *(({"transition": x}, "transition must be .* 0 to 19") for x in [(0, 20), (1, 1), 3]),
        ({"transition": (0.5, -0.5)}, "transition must be"),
        ({"field": 0}, "Level 13 of transition is degenerate"),
        ({"centre_nuclei": [BISMUTH] * 3}, "centre_nuclei give .* 256 levels"),
        ({"centre_nuclei": "209Bi"}, "centre_nuclei must be a list"),
        ({"centre_nuclei": [silicon(9)], "nuclear_dipolar": True}, r"centre_nuclei\[0\] \(29Si"),
        ({"g": -2}, "g must be the whole g"),
        ({"g": [2, 2]}, "g must be one number, three"),
    ],
)
def test_a_bad_centre_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CentralSpin([], **{"field": "80 mT"} | DONOR | keywords)
