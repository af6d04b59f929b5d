"""The tuned numbers of the geometries. Most change only the time and the memory."""

# Tiles. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SCAN_TILE_FACTOR = 4  # A scan makes few temporaries, so it can take tiles this much larger.
LARGE_TILE_FACTOR = 32  # A search must merge its tiles, and Numba's kernel needs no cache.
SMALLEST_GROUP = 7  # Smaller groups of costs do not pay for taking their minima.
FEWEST_THREADED = 8  # Fewer tiles do not pay for starting the threads.
PAIRED_BLOCK = 64  # Single pairs go to a callable metric in blocks of this many.

# The sample of costs. The tests' problems with huge costs chose the ratios.
SAMPLE_SIZE = 1024
BIG_M_RATIO = 1e3  # A cost this many times all the lesser ones is a big-M for a forbidden pair,
REPEATED_RATIO = 20.0  # and so is one at this many, if it is a single value.
BIG_M_KINDS = 2  # Big-M costs may be of so many magnitudes.
EVEN_SHARE = 0.02  # Of the sample, what is drawn evenly and not by weight.

# Metrics.
FEW_DIMENSIONS = 4  # Up to here, differences are as fast as a matrix product, and a tree prunes.
CENTRE_SAMPLE = 32  # The rows of each cloud from which a centre is found,
CENTRE_TRIM = 0.2  # and the share at each end that may be wild.
OFF_CENTRE = 4.0  # Squared norms up to this multiple of the costs lose too little to need one.

# The tree. Chosen on `benchmarks.low_dimension`.
LEAF_SIZE = 16  # The most points in a block of the lowest level,
BRANCHES = 4  # and the blocks that each higher one is made of.
TOP_BLOCKS = 64  # The most blocks at the level where a search starts.
BLOCK_PAIRS_AT_ONCE, LEAF_PAIRS_AT_ONCE = 2**14, 2**10  # What fits the cache.
SCANNED_PAIRS = 2**21  # A c-transform over no more pairs than this is found by a scan,
GUIDE_STEP = 8  # and otherwise from that of every eighth point.
FEWEST_IN_TREE = 400  # A side with fewer points is scanned.
LEVEL_GROWTH = 3.0  # Each level of a hierarchy has at least this many times the points of the last,
COARSEST_LEVEL = 200  # and the first has about this many.
FEWEST_DUPLICATES = 0.1  # A smaller share of duplicates is not worth merging.
EMBEDDING_POINTS = 24  # A matrix is searched for coordinates through so many rows and columns,
CELL_POINTS = 8  # and a coarse grid, with at least so many points to a cell,
UNRESOLVED_SHARE = 0.16  # may leave this share of their variance. In 3-D it is 0.1, in images 0.2.

# Dask's blocks must outweigh a task's overhead, yet be shared out: `benchmarks.scale workers`.
SMALLEST_BLOCK = 1024
LARGEST_BLOCK = 32768
BLOCKS_PER_SIDE = 4

# The working set. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SMALLEST_SCREENED = 0.5  # In tiles. For fewer pairs, keeping a working set costs too much,
SMALLEST_BESIDE_KERNEL = 16
SHORTEST_SCREENED = 24  # and so it does for a run of fewer tiles times iterations.
PAIRS_PER_POINT = 96  # The most that a working set holds, so that memory grows with m + n.
MARGIN_SHARES = (1.0, 0.5, 0.25, 0.0)  # Of the margin, tried in turn until the set fits.
RETRY_AFTER = 6  # Passes over tiles before a working set is tried again.
PILOT_PAIRS_PER_POINT = 4
PILOT_MARGIN = 0.3  # The share of the trial's reach by which the bounds exceed its potentials.
PAIRS_FLOOR = 2**20  # A working set may always hold this many pairs,
LARGEST_SHARE = 1 / 4  # but past this share of them all, tiles are faster.
RISING_SHARE = 1 / 24  # For an early stop, which keeps repairing its set, they are so sooner.
EXPECTED_FILL = 0.7  # A working set is sought only if it should fill under this share of its limit.
GRID_FLOOR = 32  # The size is estimated on a grid of at least this many points a side,
GRID_FACTOR = 3  # or of this multiple of the root of a side, on which dozens of its pairs fall.
