"""The sizes that storage and kernels agree on."""

# Matrices are stored in 8 x 8 blocks: 4 x 4 ones halve the arithmetic, but also its rate.
BLOCK = 8
# Columns are computed 32 at a time: 8 x 32 float32 fill half of the AVX-512 registers.
PANEL = 32
BLOCKS_PER_PANEL = PANEL // BLOCK
# A tile is one block row of a panel, stored row by row.
TILE = BLOCK * PANEL
# Vectors are multiplied 16 at a time, or 8 in half of the time: a cache line of float64 a row.
BUNDLE, HALF_BUNDLE = 16, 8
CACHE_LINE = 64
