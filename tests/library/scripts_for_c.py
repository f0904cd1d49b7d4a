"""Write the calls for scripted.c, run it, and hold what it got to dense SciPy."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from launch import BIN, run

HERE = Path(__file__).parent
N, ELECTRONS = 14, 12


def program(name):
    found = shutil.which(name, path=os.pathsep.join([str(BIN), os.environ["PATH"]]))
    return found or pytest.skip(f"there is no {name}")


def compiled(library, output, *flags, compiler="cc"):
    links = [f"-L{library}/lib", f"-Wl,-rpath,{library}/lib", "-lchess_cli", "-ldl", "-lm"]
    source = [HERE / "scripted.c", f"-I{library}/include", "-fopenmp", "-pthread"]
    run([program(compiler), *source, *flags, "-o", output, *links])
    return output


class Script:
    """The calls of each rank. An argument that is a list has an item for each rank."""

    def __init__(self, folder, ranks=1, seed=0):
        self.folder, self.ranks, self.random = folder, ranks, np.random.default_rng(seed)
        self.lines, self.checks, self.files = [], [], 0

    def file(self, array):
        self.files += 1
        array.tofile(self.folder / f"array{self.files}")
        return f"array{self.files}"

    def add(self, *words, code=0, says="", value=None):
        each = [word if isinstance(word, list) else [word] * self.ranks for word in words]
        self.lines.append(
            [
                " ".join(self.file(w) if isinstance(w, np.ndarray) else str(w) for w in line)
                for line in zip(*each, strict=True)
            ]
        )
        self.checks.append((code, says, value, []))

    def expect(self, files, arrays):
        self.checks[-1][-1].extend(zip(files, arrays, strict=True))

    def run(self, *command, **options):
        """Every call must end as expected on every rank, and leave the process as it was."""
        for rank in range(self.ranks):
            text = "".join(f"{line[rank]}\n" for line in self.lines)
            (self.folder / f"script.{rank}").write_text(text)
        done = run(command, cwd=self.folder, **options)
        for rank in range(self.ranks):
            log = (self.folder / f"log.{rank}").read_text().split("\0")[:-1]
            for entry, line, check in zip(log, self.lines, self.checks, strict=True):
                code, number, changed, message = entry.split("\t", 3)
                where = f"rank {rank}: {line[rank]}: {entry}"
                assert (int(code), changed) == (check[0], ""), where
                assert check[1] in message and "Traceback" not in message, where
                if check[2] is not None:
                    assert float.fromhex(number) == pytest.approx(check[2], abs=1e-6), where
        for name, array in (pair for check in self.checks for pair in check[-1]):
            found = np.fromfile(self.folder / name, array.dtype)
            np.testing.assert_allclose(found, array, rtol=0, atol=1e-6)
        return done

    def layout(self, triangle="both", base=0, n=N):
        """Each rank's pattern: a random run of columns, with shuffled rows. The middle has none."""
        cuts = [0, n] if self.ranks == 1 else [0, *[self.random.integers(1, n)] * 2, n]
        self.places, arguments = [], []
        for low, high in reversed(list(zip(cuts, cuts[1:], strict=False))):
            lowest, highest = (0 if triangle == "upper" else 3), (0 if triangle == "lower" else 3)
            rows = [
                self.random.permutation(np.arange(max(j - highest, 0), min(j + lowest + 1, n)))
                for j in range(low, high)
            ]
            lengths = np.array([len(each) for each in rows], int)
            rows = np.concatenate([*rows, []]).astype(np.int32)
            self.places.append((rows, np.arange(low, high).repeat(lengths)))
            arrays = np.append(0, lengths.cumsum()) + base, rows + base
            arguments.append([n, low + base, high - low, *(arrays if rows.size else ["NULL"] * 2)])
        return [*map(list, zip(*arguments, strict=True)), base]

    def entries(self, *matrices):
        return [np.concatenate([each[place] for each in matrices]) for place in self.places]

    def banded(self, size, is_complex=False, n=N):
        matrix = self.random.normal(size=(n, n))
        matrix = matrix + 1j * self.random.normal(size=(n, n)) if is_complex else matrix
        return size * np.triu(np.tril(matrix + matrix.conj().T, 3), -3)

    def solve(self, triangle="both", base=0, spins=1, is_complex=False, overlap=True, n=N):
        """Two steps of a loop, the second without W."""
        self.add("set", "tolerance", "1d-8")
        self.add("set", "spins", spins)
        self.add("set", "complex", "true" if is_complex else "false")
        self.add("pattern", *self.layout(triangle, base, n))
        s = np.eye(n) + self.banded(0.03 * overlap, is_complex, n)
        if overlap:
            self.add("overlap", self.entries(s))
        for wants_w in (True, False):
            h = [self.banded(0.2, is_complex, n) for _ in range(spins)]
            levels = [scipy.linalg.eigh(each, s) for each in h]
            energies = np.sort(np.concatenate([e for e, _ in levels]))[: ELECTRONS * spins // 2]
            filled = [(c * (e <= energies[-1]) * 2 / spins, e, c.conj().T) for e, c in levels]
            k = self.entries(*(left @ right for left, _, right in filled))
            w = self.entries(*(left * e @ right for left, e, right in filled))
            files = [[self.file(each * np.nan) for each in k] for _ in range(2)]
            outputs = files[0], files[1] if wants_w else "NULL"
            self.add("density", self.entries(*h), ELECTRONS, *outputs)
            self.expect(files[0], k)
            if wants_w:
                self.expect(files[1], w)
            self.add("get", "band_energy", value=energies.sum() * 2 / spins)
