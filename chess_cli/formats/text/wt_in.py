"""What WannierTools' input file, `wt.in`, says of the Hamiltonian that it names."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np

from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.source import Source
from chess_cli.formats.text.side_files import text_beside, understanding, vectors
from chess_cli.structure import BOHR

_NAME = "wt.in"
_ASSIGNMENT = re.compile(r"""(\w+)\s*=\s*(?:'([^'\n]*)'|"([^"\n]*)"|([^\s,/]+))""")
_LATTICE = re.compile(r"(?im)^\s*lattice\s*\n\s*([a-z]+).*\n((?:\s*\S.*\n){3})")


@dataclass
class Settings:
    source: Source
    #: Without its comments.
    text: str
    #: Those of its namelists, by their names in lower case.
    values: dict[str, str]

    def apply(self, found: MatrixFile, orthonormal_by_default: bool = True) -> None:
        """Record the spin, the overlap and, unless it is known already, the lattice."""
        source = self.source
        with understanding(source, _NAME, "WannierTools' input"):
            if "soc" in self.values:
                found.spin_source, found.spin_doubt = source.sibling(_NAME), None
                if int(self.values["soc"]) > 0:
                    found.spin_degeneracy = 1
            if found.structure.lattice is None and (card := _LATTICE.search(self.text + "\n")):
                rows = card[2].lower().replace(",", " ").replace("d", "e").splitlines()
                lattice: np.ndarray = vectors([row.split()[:3] for row in rows if row.strip()], 3)
                unit = BOHR if card[1].lower().startswith("b") else 1
                found.structure = replace(found.structure, lattice=unit * lattice)
        orthogonal = self.values.get("orthogonal_basis", "").lstrip(".")[:1].lower()
        if orthogonal == "f" or not (orthogonal or orthonormal_by_default):
            named = self.values.get("overlapfile")
            found.overlap_path = source.sibling(named) if named else usual_overlap(source)
            found.needs_overlap = True


def settings_for(source: Source) -> Settings | None:
    """None unless a `wt.in` lies beside the file, and is about this one."""
    text = re.sub(r"!.*", "", text_beside(source, _NAME) or "")
    values = {key.lower(): "".join(forms).strip() for key, *forms in _ASSIGNMENT.findall(text)}
    named = os.path.basename(values.get("hrfile", "wannier90_hr.dat")).removesuffix(".gz")
    return Settings(source, text, values) if text and named == source.file_name else None


def usual_overlap(source: Source) -> str:
    """Where S is when `wt.in` does not say."""
    paths = [source.sibling(name) for name in ("S.dat", "overlap.dat")]
    return next(filter(os.path.isfile, paths), paths[0])
