"""Echo curves of defects: against PyCCE, against all levels of the electron, and from a lattice."""

import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Isotope, Lattice, Nucleus, units
from tests.cases import case, nv_echo

NV = {"spin": 1, "zero_field_splitting": "2.87 GHz"}
ELECTRON = Isotope("e", 0.5, (-units.ELECTRON_GAMMA, "rad/s/T"))
NITROGEN = """<spin_system><spin id="1" isotope="E"/><spin id="2" isotope="14N"/>
<interaction kind="hfc" units="MHz" spin_a="1" spin_b="2">
<tensor xx="0" xy="0" xz="0" yx="0" yy="0" yz="0" zx="0" zy="0" zz="2"/></interaction>
<interaction kind="quadrupolar" units="MHz" spin_a="2">
<tensor xx="1" xy="0" xz="0" yx="0" yy="0" yz="0" zx="0" zy="0" zz="0"/></interaction>
</spin_system>"""


def coherence(spin, model, times, **call):
    a, b = np.flatnonzero(spin.state) if len(spin.state) == 2 else spin._levels
    return 2 * sq.solve(model, spin.state, times, **call).states[:, a, b]


def nitrogen(part, **keywords):
    """With the case's constants. Its electron's γ, which is not ours, scales the field."""
    data = case("nitrogen_echo")
    own, ratio = data[part], data["electron_gamma"] * 1e7 / units.ELECTRON_GAMMA
    isotope = Isotope("14N", 1, (data["gamma"] * 1e7 / ratio, "rad/s/T"))
    nucleus = Nucleus(isotope, (own["A"], "MHz"), quadrupole=(own["Q"], "MHz"))
    spin = CentralSpin([nucleus], field=(ratio * np.array(own["field"]), "G"), **keywords)
    return spin, own["times"], np.array(own["echo"])


@pytest.mark.parametrize("method", [sq.Dephasing(), sq.Exact(), sq.Clusters()], ids=repr)
def test_a_radical_with_a_quadrupole_term_as_pycce(method):
    spin, times, echo = nitrogen("radical", mediated=False)
    found = coherence(spin, spin.hahn_echo(), times, method=method)
    assert abs(found - [1, 1j] @ echo).max() < 1e-8


def test_an_nv_centre_with_its_nitrogen_as_pycce():
    """PyCCE's pulse discards the third level, where ours leaves it alone. The mean over two signs
    of that level does the same. The sign of the second level is that of its eigenvector. PyCCE's
    pulse is also fixed in the laboratory.
    """
    spin, times, echo = nitrogen("nv", secular=False, **NV)
    free, errors = spin.free_decay(), []
    fixed = sq.Model(free.H, free.L, free.bath, sequence=spin.hahn_echo().sequence)
    assert abs(abs(coherence(spin, fixed, times, tol=1e-7)) - echo).max() < 2e-6
    for sign in 1, -1:
        swaps = [[[third, 0, 0], [0, 0, sign], [0, sign, 0]] for third in (1, -1)]
        models = [sq.Model(free.H, free.L, free.bath, sequence=[(0.5, x)]) for x in swaps]
        both = sum(sq.solve(x, [0, 1, sign], times).states[:, 1, 2] for x in models)
        errors.append(abs(abs(both) - echo).max())
    assert min(errors) < 1e-9 and max(errors) < 1e-6


@pytest.mark.parametrize("order", [1, 2, 3])
def test_clusters_as_pycce(order):
    data = case("nv_echo")
    result = sq.solve(nv_echo(), [1, 1], data["times"], method=sq.Clusters(order, links=438))
    assert abs(2 * result.states[:, 0, 1] - [1, 1j] @ data[f"order{order}"]).max() < 1e-9


@pytest.mark.parametrize("secular", [True, False])
@pytest.mark.parametrize(("name", "pulses"), [("cpmg", 1), ("cpmg", 6), ("xy", 4), ("xy", 16)])
def test_a_curve_has_the_echo_of_each_duration(name, pulses, secular):
    nuclei = [Nucleus.at("13C", "0.5 0 0.5 nm"), Nucleus.at("13C", "0.5 0.2 0.6 nm")]
    terms = {"secular": secular, "nuclear_dipolar": True, "mediated": True}
    spin = CentralSpin(nuclei, field="100 G", **terms, **NV)
    pulsed, durations = getattr(spin, name), [0, 17.0, 62.0, 600.0]
    curve = coherence(spin, pulsed(pulses), durations, method=sq.Exact())
    single = [coherence(spin, pulsed(pulses, (t, "us")), [0, t])[-1] for t in durations[1:]]
    assert curve[0] == pytest.approx(1) and abs(curve).min() < 0.99
    np.testing.assert_allclose(curve[1:], single, atol=1e-7)


@pytest.mark.parametrize(("name", "pulses"), [("cpmg", 1), ("cpmg", 2), ("xy", 4)])
def test_pulses_follow_the_qubits_frame_beside_a_resonant_spin(name, pulses):
    """The reference is the two electrons' flip-flop Hamiltonian in their rotating frame."""
    partner, durations = Nucleus.at(ELECTRON, "0 0 10 nm"), [0, 3.00001, 10.00002]
    spin = CentralSpin([partner], field="0.35 T", secular=False)
    model, S = getattr(spin, name)(pulses), sq.jmat(0.5)
    H = sum(
        a * np.kron(x, x) for a, x in zip(partner.hyperfine("rad/us").diagonal(), S, strict=True)
    )
    expected = []
    for t in durations:
        U = free = expm(-0.5j * H * t / pulses)
        for k, pulse in enumerate(model.sequence, 1):
            U = (free @ free if k < pulses else free) @ np.kron(pulse.unitary, np.eye(2)) @ U
        rho = U @ np.kron(np.ones((2, 2)) / 2, np.eye(2) / 2) @ U.conj().T
        expected.append(2 * abs(rho[:2, 2:].trace()))
    np.testing.assert_allclose(abs(coherence(spin, model, durations)), expected, atol=1e-4)


def test_the_frame_of_a_curve_is_stored_and_tells_results_apart(tmp_path):
    spin = CentralSpin([Nucleus("1H", "0 0 1 MHz")], field="0.35 T", secular=False)
    curve, call = spin.hahn_echo(), {"method": sq.Clusters(), "checkpoint": tmp_path / "echo.nc"}
    rho = sq.solve(curve, spin.state, [0, 1.00001], **call).states[-1]
    assert 2 * rho[0, 1] == pytest.approx(np.exp(-1j * curve.H[0, 0] * 2 * 1.00001))
    fixed = sq.Model(curve.H, curve.L, curve.bath, sequence=curve.sequence)
    with pytest.raises(ValueError, match="sequence"):
        sq.solve(fixed, spin.state, [0, 1.00001], **call)


def test_the_axes_of_xy():
    spin = CentralSpin([], field="1 T")
    axes = [pulse.unitary[1, 0] for pulse in spin.xy(8).sequence]
    assert axes == [{"X": 1, "Y": 1j}[x] for x in "XYXYYXYX"]
    with pytest.raises(ValueError, match="multiple of 4"):
        spin.xy(6)


@pytest.mark.parametrize("electron", [NV, {"spin": 0.5}], ids=["NV", "radical"])
@pytest.mark.parametrize("pulses", [0, 2])
def test_mediated_terms_follow_the_model_with_all_levels(electron, pulses):
    rng = np.random.default_rng(1)
    nuclei = [
        Nucleus(name, (rng.normal(size=(3, 3)), "MHz"), quadrupole=Q, position=(r, "nm"))
        for name, Q, r in [("14N", "-1 MHz", 0.1), ("13C", None, 0.4), ("13C", None, 0.6)]
    ]
    times, found = np.linspace(0, 100, 12), {}
    for name in "secular", "mediated":
        keywords = {name: name == "mediated", "nuclear_dipolar": True, **electron}
        for flag in (True, False) if name == "mediated" else (False,):
            spin = CentralSpin(nuclei, field="10 0 400 G", **keywords | {name: flag})
            model = spin.cpmg(pulses) if pulses else spin.free_decay()
            frame = np.diff(spin._frame[spin._levels])[0]
            own = coherence(spin, model, times, method=sq.Exact())
            found[name, flag] = own * np.exp(-1j * frame * times)
    whole = found["secular", False]
    without, mediated = (abs(found["mediated", x] - whole).max() for x in (False, True))
    assert without > 0.05 and mediated < without / 100


def test_a_distance_keeps_near_pairs_and_strong_mediated_ones():
    places = [(0.5, "1 kHz"), (0.8, "1 kHz"), (3, "2 MHz"), (6, "2 MHz")]
    nuclei = [Nucleus("13C", A, position=(z, "nm")) for z, A in places]
    for mediated, expected in (False, [[0, 1]]), (True, [[0, 1], [2, 3]]):
        spin = CentralSpin(nuclei, field="1 T", nuclear_dipolar="0.5 nm", mediated=mediated)
        assert spin.free_decay().bath.pairs.spins.tolist() == expected


def test_neighbours_in_diamond_couple_with_two_kilohertz():
    """(μ₀/4π) ħγ²/r³ is 2.06 kHz at 1.5446 Å."""
    nuclei = [Nucleus.at("13C", (z, "angstrom")) for z in (10, 11.5446)]
    spin = CentralSpin(nuclei, field="1 T", nuclear_dipolar=True, time_unit="ms")
    tensor = spin.free_decay().bath.pairs.tensors[0, 0] / (2 * np.pi)
    np.testing.assert_allclose(tensor, np.diag([2.062, 2.062, -4.124]), atol=2e-3)


def test_a_quadrupole_term_from_a_file_counts(tmp_path):
    """With Q across the field and A along it, the echo is that of two 3 × 3 Hamiltonians."""
    (path := tmp_path / "nitrogen.xml").write_text(NITROGEN)
    nuclei, J = sq.systems.read_nuclei(path), sq.jmat(1)
    alone = 2 * np.pi * J[0] @ J[0] - 1e-6 * nuclei[0].gamma * 0.1 * J[2]
    up, down = (expm(-0.4j * (alone + sign * 2 * np.pi * J[2])) for sign in (1, -1))
    expected = abs(np.vdot(up @ down, down @ up)) / 3

    def echo(**terms):
        spin = CentralSpin(nuclei, field="0.1 T", mediated=False, **terms)
        return abs(coherence(spin, spin.hahn_echo(), [0, 0.8])[-1])

    assert expected < 0.95 and echo() == pytest.approx(expected, abs=1e-9)
    assert echo(quadrupole=False) == pytest.approx(1)


@pytest.mark.parametrize(
    ("nuclei", "dipolar", "text"),
    [
        ([Nucleus("1H", "1 MHz")], True, r"nuclei\[0\] \(1H\) has none"),
        ([Nucleus.at("1H", "1 nm")] * 2, "1 nm", "same position"),
        ([Nucleus.at("1H", "1 nm")], 1.0, "nuclear_dipolar needs a unit"),
        ([Nucleus.at("1H", "1 nm")], "-1 nm", "positive distance"),
        ([Nucleus.at("1H", (k + 9, "nm")) for k in range(2100)], True, "2,203,950 pairs"),
    ],
)
def test_bad_couplings(nuclei, dipolar, text):
    with pytest.raises(ValueError, match=text):
        CentralSpin(nuclei, field="1 T", nuclear_dipolar=dipolar)


def positions(nuclei):
    return np.array([x.position("angstrom") for x in nuclei])


def test_the_shells_of_diamond():
    r = positions(Lattice("diamond").draw("3.6 angstrom", seed=0, abundance=1))
    shells, counts = np.unique(np.linalg.norm(r, axis=1).round(3), return_counts=True)
    assert shells.tolist() == [1.545, 2.522, 2.958, 3.567] and counts.tolist() == [4, 12, 12, 6]
    assert r[:4, 2].max() == pytest.approx(1.545, abs=1e-3)  # a bond lies along z


def test_a_primitive_cell_gives_the_same_sites():
    cell = 3.567 / 2 * (1 - np.eye(3)), "angstrom"
    own = Lattice(cell, {"C": [[0, 0, 0], [0.25, 0.25, 0.25]]}, axis=(1, 1, 1))
    first, second = (
        positions(x.draw("1 nm", seed=0, abundance=1)) for x in (own, Lattice("diamond"))
    )
    assert len(first) == len(second) > 700
    assert np.linalg.norm(first[:, None] - second, axis=2).min(1).max() < 1e-9


def test_abundances_and_seeds():
    carbide = Lattice((4.36 * np.eye(3), "angstrom"), {"Si": [0, 0, 0], "C": [0.25] * 3})
    nuclei = carbide.draw("10 nm", seed=1, abundance={"13C": 0.2})
    cells, names = 4 / 3 * np.pi * (100 / 4.36) ** 3, [x.isotope for x in nuclei]
    for name, share in ("13C", 0.2), ("29Si", 0.0468):
        assert abs(names.count(name) - share * cells) < 4 * np.sqrt(share * cells)
    inner = positions(carbide.draw("3 nm", seed=1, abundance={"13C": 0.2}))
    np.testing.assert_array_equal(inner, positions(nuclei[: len(inner)]))
    other = positions(carbide.draw("3 nm", seed=2, abundance={"13C": 0.2}, nearest="1 nm"))
    assert np.linalg.norm(other, axis=1).min() >= 10 and not np.array_equal(other[-9:], inner[-9:])


@pytest.mark.parametrize(("axis", "measured"), [((0, 0, 1), 620), ((1, 1, 1), 270)])
def test_a_donors_echo_in_natural_silicon(axis, measured):
    """The times of spectral diffusion in µs that Tyryshkin et al. measured along [100], J. Phys.:
    Condens. Matter 18, S783 (2006), and Abe et al. along [111], Phys. Rev. B 82, 121201 (2010).
    """
    nuclei = Lattice("silicon", donor="P", axis=axis).draw("7 nm", seed=1)
    spin = CentralSpin(nuclei, field="0.35 T", nuclear_dipolar="0.9 nm")
    durations = measured * np.array([0, 0.8, 1.2])
    echo = coherence(spin, spin.hahn_echo(), durations, method=sq.Clusters(2)).real
    assert echo[1] > np.exp(-1) > echo[2]


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: Lattice("graphite"), "A named cell"),
        (lambda: Lattice("diamond", donor="P"), "donor needs"),
        (lambda: Lattice("diamond", axis=(0, 0, 0)), "axis must not be zero"),
        (lambda: Lattice((np.ones((3, 3)), "nm"), {"C": [0, 0, 0]}), "span a volume"),
        (lambda: Lattice((np.eye(3), "nm"), {"C": [[0, 0, 0], [1, 0, 0]]}), "one place"),
        (lambda: Lattice((np.eye(3), "nm"), {"Xy": [0, 0, 0]}), "no element"),
        (lambda: Lattice("diamond").draw("1 nm", seed=1, abundance=1.1), "from 0 to 1"),
        (lambda: Lattice("diamond").draw("1 nm", seed=1, abundance={"29Si": 0.1}), "no site"),
        (lambda: Lattice("diamond").draw("1000 nm", seed=1), "the limit is"),
        (lambda: Lattice("diamond").draw(3, seed=1), "radius needs a unit"),
    ],
)
def test_bad_lattices(make, text):
    with pytest.raises(ValueError, match=text):
        make()


@pytest.mark.parametrize("key", ["zero_field_splitting", "strain"])
def test_a_splitting_of_a_spin_half_is_refused(key):
    with pytest.raises(ValueError, match=f"{key} does nothing to a spin ½"):
        CentralSpin([Nucleus("13C", "1 kHz")], field="500 G", **{key: "2.87 GHz"})


def test_an_echo_that_starts_late_is_refused():
    nv = CentralSpin([Nucleus("13C", "10 kHz")], field="500 G", **NV)
    with pytest.raises(ValueError, match="Start tlist at 0"):
        sq.solve(nv.hahn_echo("400 us"), nv.state, [100, 400], tol=1e-3)
