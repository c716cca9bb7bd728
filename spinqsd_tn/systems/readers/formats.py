"""Formats that are recognised but not read. Taken for tables, they would be read in part."""

import re

READ = (
    "Those that are read are tables with a header, .xyz positions, RadicalPy's molecule JSON, "
    "ORCA's main output and property files, Gaussian logs and SpinXML."
)
_MARKS = {
    "VASP's output": r"Fermi contact \(isotropic\) hyperfine coupling param|^ *vasp\.\d"
    r"|Dipolar hyperfine coupling parameters \(MHz\)"
    r"|Total hyperfine coupling parameters after diag",
    "XML": r"\A<\?xml",
    "a magres file": r"\A#\$magres",
    "Quantum ESPRESSO's output": r"Program (GIPAW|PWSCF) v",
    "CP2K's output": r"^ *CP2K\| ",
    "ADF's output": r"Amsterdam Density Functional  ",
    "NWChem's output": r"Northwest Computational Chemistry Package",
    "Q-Chem's output": r"Welcome to Q-Chem",
    "TURBOMOLE's output": r"TURBOMOLE (rev\. )?V\d",
}


def refuse_others(text: str) -> None:
    for name, mark in _MARKS.items():
        if re.search(mark, text, re.MULTILINE):
            raise ValueError(f"this is {name}, a format that is not read. {READ}")
