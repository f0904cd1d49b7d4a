#!/usr/bin/env python3
"""Hartree-Fock on a few water molecules: PySCF builds the Fock matrix, and chess_cli the density.

Nothing diagonalises the Fock matrix. PySCF's own SCF then runs for comparison.
"""

import argparse

import numpy as np
from make_samples import droplet
from pyscf import gto, scf

import chess_cli

MOST_STEPS = 50
# The largest element of FKS - SKF at which to stop. The energy's error goes as its square.
CONVERGED = 1e-5
# The band energy, some hundreds of Hartree, is accurate to a tenth of this.
TOLERANCE = 1e-8


def self_consistent_field(molecule: gto.Mole) -> tuple[float, list[dict]]:
    """The restricted Hartree-Fock energy, and the solver's report of each step."""
    field, mixer = scf.RHF(molecule), scf.diis.CDIIS()
    overlap, core = field.get_ovlp(), field.get_hcore()
    density, result, steps = field.get_init_guess(key="minao"), None, []
    for _ in range(MOST_STEPS):
        potential = field.get_veff(dm=density)
        fock = core + potential
        commutator = fock @ density @ overlap - overlap @ density @ fock
        if result is not None and np.abs(commutator).max() < CONVERGED:
            return field.energy_tot(density, core, potential), steps
        if result is not None:  # The first guess is no projector, and would mislead the mixer.
            fock = mixer.update(overlap, density, fock)
        result = chess_cli.density_matrix(
            fock, overlap, molecule.nelectron, tolerance=TOLERANCE, restart=result
        )
        density = result.matrix.toarray()
        steps.append(result.report)
    raise RuntimeError(f"The field did not converge in {MOST_STEPS} steps.")


def water(molecules: int, basis: str) -> gto.Mole:
    """Neighbouring molecules of the sample's droplet."""
    whole = droplet()
    places = whole.atom_coords().reshape(-1, 3, 3)
    nearest = np.argsort(np.linalg.norm(places[:, 0], axis=1))[:molecules]
    atoms = list(zip("OHH" * len(nearest), places[nearest].reshape(-1, 3), strict=True))
    return gto.M(atom=atoms, unit="bohr", basis=basis, verbose=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecules", type=int, default=4, choices=range(1, 33), metavar="1-32")
    parser.add_argument("--basis", default="6-31g")
    args = parser.parse_args()
    molecule = water(args.molecules, args.basis)
    energy, steps = self_consistent_field(molecule)
    reference = scf.RHF(molecule).run(conv_tol=1e-11).e_tot
    print(f"chess_cli   {energy:.10f} Ha, in {len(steps)} steps at n = {molecule.nao}")
    print(f"PySCF       {reference:.10f} Ha")
    print(f"difference  {abs(energy - reference):.1e} Ha")


if __name__ == "__main__":
    main()
