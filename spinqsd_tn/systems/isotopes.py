"""Nuclear spins and gyromagnetic ratios."""

import re
from typing import NamedTuple


class Isotope(NamedTuple):
    name: str
    j: float
    gamma: float  # rad/(s T), with its sign


# Name, 2j, and γ in 10⁷ rad/(s T). The values are those of RadicalPy's table of spins, which
# credits CODATA 2018 and the Encyclopedia of NMR (1996). That of 73Ge is the usual NMR value.
_TABLE = """
1H 1 26.75222; 2H 2 4.10663; 3H 1 28.53498; 3He 1 -20.380; 6Li 2 3.9372; 7Li 3 10.3977;
9Be 3 -3.760; 10B 6 2.8747; 11B 3 8.5847; 13C 1 6.72828; 14N 2 1.93378; 15N 1 -2.71262;
17O 5 -3.6281; 19F 1 25.1815; 23Na 3 7.0808; 25Mg 5 -1.6389; 27Al 5 6.9763; 29Si 1 -5.3190;
31P 1 10.8394; 33S 3 2.0557; 35Cl 3 2.6242; 37Cl 3 2.1844; 39K 3 1.2501; 43Ca 7 -1.8031;
51V 7 7.0455; 55Mn 5 6.645; 57Fe 1 0.8681; 59Co 7 6.332; 63Cu 3 7.1118; 65Cu 3 7.604;
67Zn 5 1.6767; 69Ga 3 6.4389; 71Ga 3 8.1812; 73Ge 9 -0.9360; 75As 3 4.5962; 77Se 1 5.1254;
79Br 3 6.7256; 81Br 3 7.2498; 89Y 1 -1.3163; 113In 9 5.8845; 115In 9 5.8972; 117Sn 1 -9.5888;
119Sn 1 -10.0317; 127I 5 5.3896; 129Xe 1 -7.4521; 133Cs 7 3.5333
"""
ISOTOPES = {
    name.lower(): Isotope(name, int(two_j) / 2, float(gamma) * 1e7)
    for name, two_j, gamma in map(str.split, _TABLE.split(";"))
}
# Elements whose symbol leaves no real doubt about the magnetic isotope.
_USUAL = {"h": "1h", "d": "2h", "c": "13c", "n": "14n", "f": "19f", "p": "31p", "si": "29si"}
_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")


def find_isotope(name: str) -> Isotope:
    """By a name such as `"13C"`, `"¹³C"` or `"C-13"`. `"H1"` is refused: it may label an atom."""
    if not isinstance(name, str):
        raise TypeError(f"isotope must be a name such as '13C', not {name!r}.")
    key = re.sub(r"[\s^]", "", name[:100].translate(_DIGITS).lower())
    key = re.sub(r"^([a-z]+)-(\d+)$", r"\2\1", key).replace("-", "")
    if (found := ISOTOPES.get(_USUAL.get(key, key))) is None:
        element = re.sub(r"[^a-z]", "", key)
        near = [x.name for k, x in ISOTOPES.items() if k.lstrip("0123456789") == element]
        hint = f"Did you mean {' or '.join(near)}?" if near else "Write it like 1H, 13C or 14N."
        if not near and re.fullmatch(r"\d{1,3}[a-z]{1,2}", key):
            hint = f"Those known are {', '.join(x.name for x in ISOTOPES.values())}."
        raise ValueError(f"{name!r} is not a known magnetic isotope. {hint}")
    return found
