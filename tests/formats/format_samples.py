"""One small matrix in every format, written here from the formats' descriptions alone."""

import io
import struct

import h5py
import numpy as np
import scipy.sparse

REAL = np.array(
    [
        [2.5, -0.125, 0, 0.001, 0],
        [-0.125, 1.75, 0.375, 0, 0],
        [0, 0.375, -3.25, 0.5, 0],
        [0.001, 0, 0.5, 4.5, -0.75],
        [0, 0, 0, -0.75, 1.125],
    ]
)
COMPLEX = REAL + 0.25j * (np.triu(REAL, 1) - np.tril(REAL, -1))
N = len(REAL)


def number(value, form="{} {}"):
    if np.iscomplexobj(value):
        return form.format(number(value.real), number(value.imag))
    return f"{value:.8E}"


def numbers(values, form="{} {}"):
    return " ".join(number(value, form) for value in values)


def words(integers):
    return " ".join(map(str, integers))


def text(*lines):
    return "".join(f"{line}\n" for line in lines)


def entries(matrix):
    """Row, column and value, from 1, column by column."""
    return [(i + 1, j + 1, matrix[i, j]) for j, i in zip(*np.nonzero(matrix.T), strict=True)]


def segments(matrix):
    found = []
    for start, (row, column, _) in enumerate(entries(matrix), 1):
        if found and found[-1][2:4] == [row - 1, column]:
            found[-1][2] = row
        else:
            found.append([start, row, row, column, column])
    return found


def values(matrix):
    return np.array([value for *_, value in entries(matrix)])


def columns(matrix, base=1):
    sparse = scipy.sparse.csc_array(matrix)
    return sparse.indptr + base, sparse.indices + base, sparse.data


def ssf_text(matrix=REAL, comment=""):
    keys = segments(matrix)
    lines = [f"1 {len(matrix)} {len(keys)} {len(values(matrix))}", *map(words, keys)]
    return text(*(line + comment for line in [*lines, *map(number, values(matrix))]))


def ccs_text(matrix=REAL, header="{n} {n} {nnz} 0", base=1, closed=True):
    starts, rows, data = columns(matrix, base)
    header = header.format(n=len(matrix), nnz=len(rows))
    return text(header, words(starts if closed else starts[:-1]), words(rows), *map(number, data))


def triplets(matrix=REAL):
    return text(*(f"{i} {j} {number(value)}" for i, j, value in entries(matrix)))


def matrix_market(matrix=REAL, symmetry="general"):
    field = "complex" if np.iscomplexobj(matrix) else "real"
    sizes = f"{len(matrix)} {len(matrix)} {len(entries(matrix))}"
    return text(f"%%MatrixMarket matrix coordinate {field} {symmetry}", sizes) + triplets(matrix)


def dense_text(matrix=REAL):
    return text(f"1 {N}", *(f"{i + 1} {j + 1} {number(x)}" for (i, j), x in np.ndenumerate(matrix)))


def cp2k_text(matrix=REAL):
    return text(*(f"{i:8}{j:8} {number(x)}" for i, j, x in sorted(entries(matrix))))


def dftbplus_square(matrix=REAL, k_points=1):
    flag = "F" if np.iscomplexobj(matrix) else "T"
    header = ["#      REAL   NALLORB   NKPOINT", f"{flag} {N} {k_points}", "#   IKPOINT", "1"]
    return text(*header, "# MATRIX", *map(numbers, matrix.T))


def dftbplus_real():
    """Atoms of 3 and 2 orbitals. Two images share the coupling; one couples an atom to itself."""
    image = np.array([[0.25, 0.5], [0.125, -1]])
    blocks = {
        "1 0 1 0 0 0": REAL[:3, :3],
        "1 1 2 0 0 0": REAL[:3, 3:] / 2,
        "1 2 2 -1 0 0": REAL[:3, 3:] / 2,
        "2 0 2 0 0 0": REAL[3:, 3:] - image - image.T,
        "2 1 2 0 1 0": image,
        "2 2 2 0 -1 0": image.T,
    }
    lines = ["#     NATOM", "2", "#     IATOM    NNEIGH      NORB", "1 3 3", "2 3 2"]
    for label, block in blocks.items():
        lines += ["#    IATOM1    INEIGH   IATOM2F", label, "# MATRIX", *map(numbers, block)]
    return text(*lines)


def abacus_hk(matrix=REAL):
    rows = (" " + numbers(matrix[i, i:], "({},{})") for i in range(len(matrix)))
    return str(len(matrix)) + text(*rows)


def abacus_hk_labelled(matrix=REAL):
    rule = "#" + "-" * 72
    lines = [rule, "# ionic step 1", "# gamma only 0", f"# rows {N}", f"# columns {N}", rule]
    for i in range(N):
        row = matrix[i, i:]
        lines += [f"Row {i + 1}", numbers(row[:2], "({},{})"), numbers(row[2:], "({},{})")]
    return text(*lines)


def abacus_csr(matrix=REAL, new=False):
    lines = ["STEP: 0", f"Matrix Dimension of H(R): {N}", "Matrix number of H(R): 3"]
    if new:
        lines = [" --- Ionic Step 1 ---", " # print H matrix in real space H(R)"]
        lines += [" 1 # number of spin directions", " 1 # spin index"]
        lines += [f" {N} # number of localized basis", " 3 # number of Bravais lattice vector R"]
        lines += [
            "",
            " fcc",
            " 5.4",
            " 1 0 0",
            " 0 1 0",
            " 0 0 1",
            " Si",
            " 1",
            " Direct",
            " 0 0 0",
        ]
    blocks = {"-1 0 0": np.tril(matrix) / 2, "0 -1 0": 0 * matrix}
    for cell, block in {**blocks, "0 0 0": matrix - blocks["-1 0 0"]}.items():
        starts, indices, data = columns(block.T, 0)
        lines.append(f"{cell} {len(data)}")
        if len(data):
            for array in numbers(data, "({},{})"), words(indices), words(starts):
                lines += [" # CSR array"] * new + [" " + array]
    return text(*lines)


def table(matrix=REAL, **options):
    return saved(np.savetxt, matrix, fmt="%.8E" if matrix is REAL else "%.8e", **options).decode()


def wannier90(blocks=None, tb=False):
    """`blocks` maps each cell to its matrix. Cells other than 0 have the degeneracy 2."""
    if blocks is None:
        hop = np.tril(COMPLEX, -1) / 2
        blocks = {(-1, 0, 0): hop, (0, 0, 0): COMPLEX - hop - hop.conj().T, (1, 0, 0): hop.conj().T}
    degeneracies = [1 + any(cell) for cell in blocks]
    lines = [" a model", *["2.0 0.0 0.0", "0.0 3.0 0.0", "0.0 1.0 4.0"] * tb]
    lines += [len(blocks[0, 0, 0]), len(blocks)]
    lines += [words(degeneracies[k : k + 15]) for k in range(0, len(blocks), 15)]
    positions = []
    for (cell, block), weight in zip(blocks.items(), degeneracies, strict=True):
        lines += ["", words(cell)] * tb
        positions += ["", words(cell)]
        for (j, i), value in np.ndenumerate(weight * block.T + 0j):
            lines.append(f"{'' if tb else words(cell)} {i + 1} {j + 1} {number(value)}")
            positions.append(f"{i + 1} {j + 1} {numbers(np.ones(6))}")
    return text(*lines, *positions * tb)


def harwell_boeing(matrix=None, kind="RSA", right_hand_sides=False):
    """With fields so narrow that they touch."""
    starts, rows, data = columns(np.tril(REAL) if matrix is None else matrix)
    fields = [f"{k:2}" for k in starts], list(map(str, rows))
    fields += ([f"{x:11.4E}".replace("E", "D") for x in data.view(float)],)
    body = ["".join(part[k : k + 4]) for part in fields for k in range(0, len(part), 4)]
    header = ["A TITLE".ljust(72) + "KEY", f"{len(body):14}{2:14}{3:14}{3:14}{right_hand_sides:14}"]
    header += [f"{kind:14}{N:14}{N:14}{len(rows):14}{0:14}", "(4I2)   (4I1)   (1P,4D11.4)"]
    return text(*header, *["F  1  0"] * right_hand_sides, *body, *["1.0 2.0"] * right_hand_sides)


def packed(order, *arrays):
    return b"".join(np.asarray(array, order + kind).tobytes() for kind, array in arrays)


def value_type(matrix):
    return "c16" if np.iscomplexobj(matrix) else "f8"


def ssf_binary(matrix=REAL, order="<"):
    header = [1, len(matrix), len(segments(matrix)), len(values(matrix))]
    return packed(order, ("i4", header), ("i4", segments(matrix)), ("f8", values(matrix)))


def records(order, *contents):
    """Unformatted Fortran output."""
    marks = (struct.pack(order + "i", len(content)) for content in contents)
    return b"".join(mark + content + mark for mark, content in zip(marks, contents, strict=True))


def dense_binary(matrix=REAL, order="<"):
    elements = (packed(order, ("i4", np.add(at, 1)), ("f8", x)) for at, x in np.ndenumerate(matrix))
    return records(order, packed(order, ("i4", [1, N])) + b" # nspin, nfvctr", *elements)


def old_hsx(hamiltonian, overlap, order="<"):
    """SIESTA 4's HSX, with each element shared between two of three images."""
    n = len(overlap)
    lengths, neighbours = np.full(n, 2 * n), np.r_[1 : n + 1, 2 * n + 1 : 3 * n + 1]
    parts = [("i4", [n, 3 * n, 1, 2 * n * n]), ("i4", 0), ("i4", np.tile(np.arange(n) + 1, 3))]
    parts += [("i4", lengths), *[("i4", neighbours)] * n]
    parts += [("f4", np.tile(row / 2, 2)) for row in (*hamiltonian, *overlap)]
    parts += [("f8", [6, 0.002]), *[("f4", np.zeros(6 * n))] * n]
    return records(order, *(packed(order, part) for part in parts))


def elsi(matrix=REAL, order="<", integer="i8"):
    starts, rows, data = columns(matrix)
    header = [170915, -910910, np.iscomplexobj(matrix), N, 6, len(rows)] + [-910910] * 10
    arrays = (integer, header), (integer, starts[:-1]), ("i4", rows), (value_type(matrix), data)
    return packed(order, *arrays)


def pexsi_binary(matrix=REAL, order="<"):
    starts, rows, data = columns(matrix)
    integers = [N, len(rows), N + 1, *starts, len(rows), *rows, len(rows)]
    return packed(order, ("i4", integers), (value_type(matrix), data))


def cp2k_binary(matrix=REAL, order="<"):
    kind = value_type(matrix)
    contents = (packed(order, ("i4", [i, j]), (kind, x)) for i, j, x in sorted(entries(matrix)))
    return records(order, *contents)


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def hdf5(datasets, **attributes):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.update(datasets)
        file.attrs.update(attributes)
    return stream.getvalue()


def ssf_datasets(matrix=REAL):
    keys = np.array(segments(matrix))
    return {"keyv": keys[:, 0], "keyg": keys[:, 1:].reshape(-1, 2, 2), "values": [values(matrix)]}


def compressed_datasets(matrix, base=0):
    return dict(zip(("indptr", "indices", "data"), columns(matrix, base), strict=True))


# name: (content, format, matrix)
TEXT = {
    "ssf": (ssf_text(), "ssf-text", REAL),
    "ssf commented": (ssf_text(comment="   # keyv, keyg(1,1), 2*n"), "ssf-text", REAL),
    "ccs": (ccs_text(), "ccs-text", REAL),
    "ccs complex": (ccs_text(COMPLEX), "ccs-text", COMPLEX),
    "ccs from 0": (ccs_text(base=0), "ccs-text", REAL),
    "ccs unclosed": (ccs_text(closed=False), "ccs-text", REAL),
    "ccs n n nnz": (ccs_text(header="{n} {n} {nnz}"), "ccs-text", REAL),
    "ccs n nnz": (ccs_text(np.tril(REAL), header="{n} {nnz}"), "ccs-text", REAL),
    "dense": (dense_text(), "dense-text", REAL),
    "mtx": (matrix_market(), "matrix-market", REAL),
    "mtx hermitian": (matrix_market(np.tril(COMPLEX), "hermitian"), "matrix-market", COMPLEX),
    "mtx array": (
        text("%%MatrixMarket matrix array complex general", "5 5", *map(number, COMPLEX.T.flat)),
        "matrix-market",
        COMPLEX,
    ),
    "cp2k": (cp2k_text(), "cp2k-text", REAL),
    "cp2k upper complex": (cp2k_text(np.triu(COMPLEX)), "cp2k-text", COMPLEX),
    "dftb+ square": (dftbplus_square(), "dftbplus-square", REAL),
    "dftb+ square complex": (dftbplus_square(COMPLEX), "dftbplus-square", COMPLEX),
    "dftb+ real": (dftbplus_real(), "dftbplus-real", REAL),
    "abacus hk": (abacus_hk(), "abacus-hk", REAL),
    "abacus hk complex": (abacus_hk(COMPLEX), "abacus-hk", COMPLEX),
    "abacus hk new": (abacus_hk_labelled(), "abacus-hk", REAL),
    "abacus hk new complex": (abacus_hk_labelled(COMPLEX), "abacus-hk", COMPLEX),
    "abacus csr": (abacus_csr(), "abacus-csr", REAL),
    "abacus csr new complex": (abacus_csr(COMPLEX, new=True), "abacus-csr", COMPLEX),
    "table": (table(), "table", REAL),
    "csv": (table(delimiter=",", header="a,b,c,d,e", comments=""), "table", REAL),
    "wannier90 hr": (wannier90(), "wannier90", COMPLEX),
    "wannier90 tb": (wannier90(tb=True), "wannier90", COMPLEX),
    "hb": (harwell_boeing(), "harwell-boeing", REAL),
    "hb right-hand sides": (harwell_boeing(REAL, "RUA", True), "harwell-boeing", REAL),
    "rb complex": (harwell_boeing(np.tril(COMPLEX), "cha"), "harwell-boeing", COMPLEX),
}
BINARY = {
    "npy": (saved(np.save, np.asfortranarray(COMPLEX)), "numpy-npy", COMPLEX),
    "npy big-endian": (saved(np.save, REAL.astype(">f8")), "numpy-npy", REAL),
    "npz dense": (saved(np.savez, H=REAL), "numpy-npz", REAL),
}
for layout in ("csc", "csr", "coo", "dia", "bsr"):
    sparse = scipy.sparse.csc_array(COMPLEX).asformat(layout)
    BINARY[f"npz {layout}"] = (saved(scipy.sparse.save_npz, sparse), "scipy-npz", COMPLEX)
for order in "<>":
    BINARY |= {
        f"ssf {order}": (ssf_binary(order=order), "ssf-binary", REAL),
        f"dense {order}": (dense_binary(order=order), "dense-binary", REAL),
        f"elsi {order}": (elsi(order=order), "elsi", REAL),
        f"elsi int32 complex {order}": (elsi(COMPLEX, order, "i4"), "elsi", COMPLEX),
        f"pexsi lower {order}": (pexsi_binary(np.tril(REAL), order), "pexsi-binary", REAL),
        f"pexsi complex {order}": (pexsi_binary(COMPLEX, order), "pexsi-binary", COMPLEX),
        f"cp2k {order}": (cp2k_binary(order=order), "cp2k-binary", REAL),
        f"cp2k complex {order}": (cp2k_binary(COMPLEX, order), "cp2k-binary", COMPLEX),
    }
HDF5 = {
    "ssf": (hdf5(ssf_datasets(COMPLEX), format="chess-ssf", n=N), "ssf-hdf5", COMPLEX),
    "dense": (hdf5({"a/H": COMPLEX, "a/energies": np.ones(N)}), "hdf5-dense", COMPLEX),
    "anndata": (
        hdf5(compressed_datasets(COMPLEX.T), **{"encoding-type": "csr_matrix", "shape": (N, N)}),
        "hdf5-sparse",
        COMPLEX,
    ),
    "h5sparse": (
        hdf5(compressed_datasets(COMPLEX), h5sparse_format="csc", h5sparse_shape=(N, N)),
        "hdf5-sparse",
        COMPLEX,
    ),
    "unlabelled from 1": (hdf5(compressed_datasets(REAL, 1)), "hdf5-sparse", REAL),
}
ALL = {f"text {name}": (content.encode(), *rest) for name, (content, *rest) in TEXT.items()}
ALL |= {f"binary {name}": sample for name, sample in BINARY.items()}
ALL |= {f"hdf5 {name}": sample for name, sample in HDF5.items()}
