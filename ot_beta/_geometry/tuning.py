"""The tuned numbers of the geometries. They change the time and the memory, never a result."""

# Tiles. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SCAN_TILE_FACTOR = 4  # A scan makes few temporaries, so it can take tiles this much larger.
FEWEST_THREADED = 8  # Fewer tiles do not pay for starting the threads.
PAIRED_BLOCK = 64  # Listed pairs go to a callable metric in blocks of this many.

# Dask's blocks must outweigh a task's overhead, yet be shared out: `benchmarks.scale workers`.
SMALLEST_BLOCK = 1024
LARGEST_BLOCK = 32768
BLOCKS_PER_SIDE = 4

# The working set. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SMALLEST_SCREENED = 0.5  # In tiles. For fewer pairs, keeping a working set costs too much.
PAIRS_PER_POINT = 96  # The most that a working set holds, so that memory grows with m + n.
RISING_SHARE = 1 / 16  # The share of a matrix that an early stop's working set may hold,
RISING_FLOOR = 2**17  # or this many pairs if that is more.
SHARES = (2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25)  # Of the margin, tried until the working set fits.
RETRY_AFTER = 6  # Passes over tiles before a working set is tried again.
CORE_SHARE = 0.2  # The share of the margin that the core of a working set covers,
CORE_LIFE = 24  # and the passes after which it is cut out afresh.
PILOT_PAIRS_PER_POINT = 4
PILOT_SLACK = 0.3  # The share of the pilot's margin by which ceilings stand above its potentials.
PAIRS_FLOOR = 2**20  # A working set may always hold this many pairs,
LARGEST_SHARE = 1 / 4  # but past this share of them all, tiles are faster.
EXPECTED_FILL = (
    0.7  # A working set is sought only if its estimated size is this share of its limit.
)
GRID_FLOOR = 32  # The size is estimated on a grid of at least this many points a side,
GRID_FACTOR = (
    3  # or of this multiple of the root of a side, on which some dozens of its pairs fall.
)
STALE_SHARE = 1 / 3  # If more of a side has outgrown its ceilings, all is read again.
ROOMY_SHARE = 1 / 3  # Under this share of its limit, a working set that needs repair
HEADROOM_GROWTH = 1.5  # raises its ceilings by this factor.
SMALLEST_CORED = 1 / 4  # In tiles. A smaller working set has no need of a core.
