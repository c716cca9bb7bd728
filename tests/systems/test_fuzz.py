"""Seeded mutations of good files give a result, or a ValueError that names the place.

`SPINQSD_FUZZ=100000 pytest tests/systems/test_fuzz.py` runs that many inputs of each kind.
"""

import os
import random
import re
import time

import pytest

from spinqsd_tn.model.checks import errors_in
from spinqsd_tn.systems import read_g_tensor, read_nuclei
from tests.systems.samples import FILES
from tests.systems.test_readers import CLEAN, ORCA, molecule

pytest.importorskip("pydantic")
from spinqsd_tn.cli.build import Builder

COUNT = int(os.environ.get("SPINQSD_FUZZ", 400))
TABLES = [
    CLEAN,
    'Title\n\nNucleus;A(iso) [mT];count;comment\n14N;1,5(2);2;"a\nb"\n1H;-0,25;1;\n',
    "isotope\tAxx\tAyy\tAzz\tunit\n13C\t1\t2\t3e0\tkHz\n",
    "# isotope a (MHz) x (nm) y (nm) z (nm)\n13C 0.5 0 0.1 0.3\n",
    "2\nbath\n13C 1.0 2.0 3.0\n13C -2.0 0.5 4.0\n",
    "isotope,a (MHz),Qxx,Qyy,Qzz,unit\n14N,2,1,1,-2,MHz\n",
    molecule(),
]
PROGRAMS = list(FILES.values())
STUDIES = [
    '[radical_pair]\nfield = "0.05 mT"\ntheta_degrees = 30\nsinglet_rate = "1 /us"\n'
    'first = [{ isotope = "14N", hyperfine = "-0.1 -0.1 1.76 mT", count = 2 }]\n'
    'dipolar = [[[1, 0, 0], [0, 1, 0], [0, 0, -2]], "mT"]\n[times]\nstop = "20 ns"\npoints = 3\n'
    '[solve]\nmethod = { name = "DirectMPS", max_bond = 4, dt = "2 ns" }\n'
    '[sweep]\nfield = { start = "0 mT", stop = "1 mT", points = 3 }\n',
    'format = 1\n[central_spin]\nfield = "0 0 400 G"\nspin = 1\nlevels = [0, -1]\npulses = 2\n'
    'zero_field_splitting = "2.87 GHz"\nnuclei = [{ isotope = "13C", position = "0 0 1 nm" }]\n'
    '[times]\nstop = "2 us"\n[sweep]\npulses = [1, 2]\n[[compare]]\nname = "Exact"\n',
]
PIECES = [
    *"\n\r\t ,;|\"'#%/\\()[]{}=.:-+e0±π\0\ufeff",
    *("nan", "inf", "1e999", "1e-999", "1e300", "-1", "0", "99999", "9" * 400, "true", "[]", "{}"),
    *("mT", "/2π", "2H", "isotope", "Axy", "x", " Nucleus 3H : A:", "HFC matrix", "```", "//"),
]
PLACE = (
    r"line \d+|nucle|'|no line|format|nested|hyperfine section|g tensor|not a text file|JSON"
    r"|^ is empty"
)


def mutated(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        tokens = re.findall(r"[\w.]+|.", text, re.DOTALL) or [""]
        k, n = rng.randrange(len(tokens)), rng.choice([0, 1, 1, 1, 2, 9])
        span = "".join(tokens[k : k + n])[:40]
        piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), rng.choice(tokens), span, ""])
        tokens[k : k + n] = [
            piece[:400] * rng.choice(20 * [1] + [2, 3, 60, 20000 // (len(piece) + 1)])
        ]
        text = "".join(tokens)[: rng.choice(15 * [50_000] + [rng.randrange(len(text) + 1)])]
    return text


@errors_in("study")
def build(path):
    builder = Builder(path)
    builder.setup(**{key: values[0] for key, values in builder.axes.items()})
    for method in filter(None, [builder.study.solve.method, *builder.study.compare]):
        builder.method(method)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("samples", "reader"),
    [
        (TABLES, read_nuclei),
        ([ORCA], read_nuclei),
        (PROGRAMS, read_nuclei),
        (PROGRAMS, read_g_tensor),
        (STUDIES, build),
    ],
    ids=["table", "orca", "programs", "g", "study"],
)
def test_no_input_crashes_or_hangs_a_reader(samples, reader, tmp_path):
    path, read = tmp_path / "file", 0
    for seed in range(COUNT):
        rng = random.Random(seed)
        path.write_text(mutated(rng.choice(samples), rng), "utf-8")
        began = time.thread_time()
        try:
            reader(path)
            read += 1
        except ValueError as error:
            place = PLACE if reader is not build else rf"{PLACE}|TOML|\[|\b{KEYS}\b"
            assert re.search(place, str(error).removeprefix(f"{path}")), (seed, error)
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
        assert time.thread_time() - began < 1, seed  # of work, which a busy machine leaves alone
    assert 0.02 * COUNT < read < 0.98 * COUNT


KEYS = (
    "(radical_pair|central_spin|times|solve|sweep|compare|field|hyperfine|position|dipolar|levels"
    "|spin|dt|max_bond|singlet_rate|zero_field_splitting|duration)"
)
