"""Defects and relaxing pairs from study files, against the same calls in Python."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.cli import datasets, main, outputs
from spinqsd_tn.systems import CentralSpin, Isotope, Lattice, Nucleus, RadicalPair

pytest.importorskip("pydantic")

DEFECT = """
[central_spin]
field = "500 G"
spin = 1
zero_field_splitting = "2.87 GHz"
nuclear_dipolar = "0.8 nm"
mediated = true
pulses = 4
sequence = "xy"
echo_curve = true
nuclei = [
  { lattice = "diamond", radius = "1.2 nm", nearest = "0.5 nm", abundance = 0.008, seed = 3 },
  { isotope = "14N", hyperfine = "-2.14 MHz", quadrupole = "-4.95 MHz", position = "0 0 1.5 Å" },
]
[times]
stop = "0.2 ms"
points = 5
[solve]
method = "Clusters"
"""
DONOR = """
[central_spin]
field = "80 mT"
g = [2, 2, 2.001]
centre_nuclei = { isotope = "209Bi", hyperfine = "1475.4 MHz", quadrupole = 0, position = 0 }
transition = [13, 6]
nuclei = { isotope = "29Si", hyperfine = "2 MHz", count = 2 }
[times]
stop = "0.3 ms"
points = 2
"""
PAIR = """
[radical_pair]
field = "1 mT"
first = { isotope = "14N", hyperfine = "0 0.1 1 mT", quadrupole = "1 2 -3 MHz" }
second = { isotope = { name = "X", j = 0.5, gamma = "9 MHz/T" }, hyperfine = "0.3 mT" }
first_g = "g.xml"
second_g = 2.004
singlet_rate = "30 /us"
escape_rate = "10 /us"
t1 = ["1 us", "2 us"]
singlet_triplet_dephasing = "5 /us"
yields = true
[times]
stop = "40 ns"
points = 2
[solve]
tol = 1e-3
"""
G = """<spin_system><spin number="1" isotope="E"/>
<interaction kind="gtensor" units="bohr" spin_a="1">
<tensor xx="2.1" xy="0" xz="0" yx="0" yy="2" yz="0" zx="0" zy="0" zz="2.05"/>
</interaction></spin_system>"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("g.xml").write_text(G)


def run(study):
    Path("study.toml").write_text(study)
    main(["run", "study.toml", "-o", "out.nc"])
    return datasets.read(Path("out.nc"))


def defect(seed):
    nuclei = Lattice("diamond").draw("1.2 nm", seed=seed, abundance=0.008, nearest="0.5 nm")
    nuclei += [Nucleus("14N", "-2.14 MHz", quadrupole="-4.95 MHz", position="0 0 1.5 Å")]
    keys = {"nuclear_dipolar": "0.8 nm", "mediated": True, "time_unit": "ms"}
    return CentralSpin(nuclei, field="500 G", spin=1, zero_field_splitting="2.87 GHz", **keys)


def pair(field="1 mT", singlet_rate="30 /us", **keys):
    first = [Nucleus("14N", "0 0.1 1 mT", quadrupole="1 2 -3 MHz")]
    second = [Nucleus(Isotope("X", 0.5, "9 MHz/T"), "0.3 mT")]
    relaxation = {"t1": ["1 us", "2 us"], "singlet_triplet_dephasing": "5 /us"}
    keys = (
        {"first_g": [2.1, 2, 2.05], "second_g": 2.004, "escape_rate": "10 /us"} | relaxation | keys
    )
    return RadicalPair(first, second, field=field, singlet_rate=singlet_rate, **keys)


def test_echo_curves_are_swept_averaged_drawn_and_exported(capsys):
    data = run(DEFECT + "[average]\nbaths = 2\n[sweep]\npulses = [4, 8]")
    assert "2 points, each the mean over 2 baths" in capsys.readouterr().out
    spin, times = defect(4), np.linspace(0, 0.2, 5)
    curve = sq.solve(spin.xy(8), spin.state, times, spin.e_ops, method=sq.Clusters())
    assert data.by_bath.sel(pulses=8, bath=1).values[0] == approx(curve.expect["coherence"])
    assert data.stderr.max() > 1e-4
    lines = outputs.figure(data).axes[0].lines
    assert [x.get_ydata() for x in lines] == approx(data.expect.values[:, 0])
    assert outputs.figure(data, "pulses").axes[0].lines[0].get_xdata().tolist() == [4, 8]
    main(["export", "out.nc"])
    assert len(capsys.readouterr().out.splitlines()) == 11
    with pytest.raises(SystemExit, match="--against must be pulses or time"):
        main(["plot", "out.nc", "-o", "out.png", "--against", "field"])


def test_a_study_has_the_default_terms_and_the_magnitude():
    study = DEFECT.replace('nuclear_dipolar = "0.8 nm"\nmediated = true\n', "")
    run(study.replace(', position = "0 0 1.5 Å"', "").replace("0.2 ms", "4 ms"))
    result = sq.load("out.nc")
    carbons = Lattice("diamond").draw("1.2 nm", seed=3, abundance=0.008, nearest="0.5 nm")
    nitrogen = Nucleus("14N", "-2.14 MHz", quadrupole="-4.95 MHz")
    keys = {"field": "500 G", "spin": 1, "zero_field_splitting": "2.87 GHz", "time_unit": "ms"}
    curves = []
    for terms in {}, {"nuclear_dipolar": False}:
        spin = CentralSpin([*carbons, nitrogen], **keys, **terms)
        rho = sq.solve(spin.xy(4), spin.state, result.times, method=sq.Clusters()).states
        curves.append(2 * abs(rho[:, 0, 1]))
    assert result.expect["magnitude"] == approx(curves[0], abs=1e-3)
    assert abs(curves[0] - curves[1]).max() > 0.01


def test_a_study_of_a_donor_at_its_clock_transition():
    run(DONOR)
    bismuth = Nucleus("209Bi", "1475.4 MHz", quadrupole=0, position=0)
    centre = {"g": [2, 2, 2.001], "centre_nuclei": [bismuth], "transition": (13, 6)}
    donor = CentralSpin([Nucleus("29Si", "2 MHz")] * 2, field="80 mT", **centre, time_unit="ms")
    expected = sq.solve(donor.free_decay(), donor.state, [0, 0.3], donor.e_ops).expect["coherence"]
    assert expected[-1] < 0.95 and sq.load("out.nc").expect["coherence"] == approx(expected)


def test_a_study_of_a_tumbling_pair():
    run(PAIR.replace("yields = true", "isotropic = true"))
    result = sq.load("out.nc")
    tumbling = pair(isotropic=True)
    expected = sq.solve(tumbling.model, tumbling.singlet, [0, 40], tumbling.e_ops, tol=1e-3).expect
    assert result.expect["singlet"] == approx(expected["singlet"], abs=1e-3)


def test_a_rate_is_swept_with_its_yield(capsys):
    radio = 'yields = true\nrf_field = "0.1 mT"\nrf_frequency = "28 MHz"\nrf_phase_degrees = 90'
    data = run(PAIR.replace("yields = true", radio) + '[sweep]\nsinglet_rate = [0, "50 /us"]')
    assert "Unreacted at the last time: up to 0.67" in capsys.readouterr().out
    own = pair(singlet_rate="50 /us", rf_field="0.1 mT", rf_frequency="28 MHz", rf_phase=np.pi / 2)
    result = sq.solve(own.model, own.singlet, [0, 40], own.yields, tol=1e-3)
    for name, values in result.expect.items():
        assert data.expect.sel(observable=name, singlet_rate=50).values == approx(values, abs=1e-9)
    assert not data.expect.sel(observable="singlet_yield", singlet_rate=0).any()


@pytest.mark.parametrize(("line", "degree"), [("powder_degree = 9", 9), ("powder = true", None)])
def test_a_powder_is_that_of_python(line, degree):
    closed = re.sub(r"(t1|singlet_triplet_dephasing) = .*\n", "", PAIR)  # for speed
    data = run(closed.replace("1e-3", "0.1") + f"[average]\n{line}\nhemisphere = true")
    powder = partial(sq.powder_average, degree=degree, hemisphere=True, tol=0.1)
    own = powder(
        lambda n: pair((n, "mT"), t1=None, singlet_triplet_dephasing=0).model,
        pair().singlet,
        [0, 40],
        pair().yields,
    )
    assert data.expect.sel(observable=own.observable).values == approx(own.expect.values)


def test_the_plot_of_whole_yields_shows_the_yields():
    study = PAIR.replace("points = 2", "points = 2\ninfinity = true")
    figure = outputs.figure(run(study + '[sweep]\nfield = ["1 mT", "2 mT"]'))
    assert [x.get_ylabel() for x in figure.axes] == ["singlet_yield", "escape_yield"]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (PAIR + "[average]\nbaths = 3", "drawn on a lattice"),
        (PAIR + "[average]", "either baths, or powder = true"),
        (PAIR + "[average]\npowder_degree = 9\n[sweep]\ntheta_degrees = [1]", "drop theta"),
        (PAIR.replace('"1 mT"', '"0 1 1 mT"') + "[average]\npowder_degree = 9", "one number"),
        (PAIR.replace("gamma", "gama"), r"second\[0\].isotope: unknown key 'gama'"),
        (PAIR.replace('"14N"', "14"), r"first\[0\].isotope: it should be a string or a table"),
        (PAIR.replace("g.xml", "none.xml"), "none.xml"),
        (PAIR + '[sweep]\nrf_frequency = ["1 mT"]', "sweep.rf_frequency"),
        (DONOR.replace("transition = [13, 6]", ""), "Give the qubit as transition"),
        (DONOR.replace("[13, 6]", "[13, 0.5]"), r"central_spin.transition\[1\]"),
        (DEFECT.replace("radius", "radios"), r"nuclei\[0\]: unknown key 'radios'"),
        (DEFECT.replace('"diamond"', '"diamant"'), "diamond"),
        (DEFECT.replace("pulses = 4", "pulses = 3"), "multiple of 4"),
        (DEFECT.replace(', position = "0 0 1.5 Å"', ""), "position of every nucleus"),
    ],
    ids=lambda x: x if len(x) < 80 else "",
)
def test_a_mistake_is_named(study, message):
    with pytest.raises(SystemExit, match=message):
        run(study)


@pytest.mark.parametrize(
    ("given", "swept", "expected"),
    [
        ('field = "0.6 0 -0.8 mT"', 'field = ["2 mT"]', {"field": "1.2 0 -1.6 mT"}),
        ('field = "0 0 -1 G"', 'field = ["2 mT"]', {"field": "-2 mT"}),
        (
            'field = "1 mT"\nrf_frequency = "28 MHz"\nrf_field = "0 3 0 uT"',
            'rf_field = ["0.2 mT"]',
            {"rf_field": "0 0.2 0 mT", "rf_frequency": "28 MHz"},
        ),
    ],
)
def test_a_swept_field_keeps_its_direction(given, swept, expected):
    data = run(PAIR.replace('field = "1 mT"', given) + f"[sweep]\n{swept}")
    own = pair(**expected)
    result = sq.solve(own.model, own.singlet, [0, 40], own.e_ops, tol=1e-3)
    assert data.expect.sel(observable="singlet").values[0] == approx(result.expect["singlet"])


def test_a_sweep_says_when_one_number_replaces_several(capsys):
    data = run(PAIR + '[sweep]\nt1 = ["3 us", "1 us", "2 us"]')
    assert "sweep.t1 puts one number in place of the 2" in capsys.readouterr().err
    assert outputs.figure(data).axes[0].lines[0].get_xdata().tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"such as a sweep .* xarray\.load_dataset"):
        sq.load("out.nc")


def test_an_echo_curve_needs_its_pulses():
    with pytest.raises(SystemExit, match="echo_curve needs pulses"):
        run(DEFECT.replace("pulses = 4", ""))
