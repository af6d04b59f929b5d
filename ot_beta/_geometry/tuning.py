"""The tuned numbers of the geometries. Most change only the time and the memory."""

# Tiles. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SCAN_TILE_FACTOR = 4  # A scan makes few temporaries, so it can take tiles this much larger.
LARGE_TILE_FACTOR = 32  # A search must merge its tiles, and Numba's kernel needs no cache.
SMALLEST_GROUP = 7  # Smaller groups of costs save less than their minima cost.
FEWEST_THREADED = 8  # Fewer tiles save less than starting the threads costs.
FEWEST_THREADED_PAIRS = 2**21  # A shorter list's threads mostly wait for the interpreter's lock.
SMALLEST_BUFFERED = 2**14  # An allocator keeps the memory of smaller temporaries by itself.
PAIRED_BLOCK = 64  # Single pairs go to a callable metric in blocks of this many.

# The sample of costs. The tests' problems with huge costs chose the ratios.
SAMPLE_SIZE = 1024
BIG_M_RATIO = 1e3  # A cost this many times all the lesser ones is a big-M for a forbidden pair.
REPEATED_RATIO = 20.0  # A single repeated value is a big-M from this many times the lesser ones.
BIG_M_KINDS = 2  # Big-M costs may be of so many magnitudes.
EVEN_SHARE = 0.02  # This share of the sample is drawn evenly, and not by weight.

# Metrics.
FEW_DIMENSIONS = 4  # Up to here, differences are as fast as a matrix product, and a tree prunes.
CENTRE_SAMPLE = 32  # A centre is found from so many rows of each cloud.
CENTRE_TRIM = 0.2  # This share at each end of those rows may be wild.
OFF_CENTRE = 4.0  # Squared norms up to this multiple of the costs need no centre.

# The tree. Chosen on `benchmarks.low_dimension`.
LEAF_SIZE = 16  # A block of the lowest level has at most so many points.
BRANCHES = 4  # Each higher block is made of so many blocks.
TOP_BLOCKS = 64  # A search starts at a level of at most so many blocks.
BLOCK_PAIRS_AT_ONCE, LEAF_PAIRS_AT_ONCE = 2**14, 2**10  # So many fit the cache.
SCANNED_PAIRS = 2**21  # A c-transform over no more pairs than this is found by a scan.
GUIDE_STEP = 8  # A larger one starts from that of every eighth point.
FEWEST_IN_TREE = 400  # A side with fewer points is scanned.

# Coarse versions of a problem. Chosen on the same benchmark.
LEVEL_GROWTH = 3.0  # Each level has at least this many times the points of the last.
COARSEST_LEVEL = 200  # The first level has about so many points.
FEWEST_DUPLICATES = 0.2  # If a point has fewer copies on average, they are not worth merging.
EMBEDDING_POINTS = 24  # A matrix gets its coordinates from so many rows and columns.
UNRESOLVED_SHARE = 0.1  # They have few dimensions if the others hold under this share of variance.

# Dask's blocks must outweigh a task's overhead, yet be shared out: `benchmarks.scale workers`.
SMALLEST_BLOCK = 1024
LARGEST_BLOCK = 32768
BLOCKS_PER_SIDE = 4

# The working set. Chosen on `benchmarks.speed` and `benchmarks.scale`.
SMALLEST_SCREENED = 0.5  # On fewer tiles than this, keeping a working set costs too much.
SMALLEST_BESIDE_KERNEL = 16  # Beside Numba's kernel, it needs so many tiles to be faster.
SHORTEST_SCREENED = 24  # A run needs so many tiles times iterations for it to be faster.
PAIRS_PER_POINT = 96  # It holds no more than this, so that memory grows with m + n.
PAIRS_FLOOR = 2**20  # It may always hold so many pairs.
LARGEST_SHARE = 1 / 4  # Past this share of all the pairs, tiles are faster.
RISING_SHARE = 1 / 24  # An early stop keeps repairing its set, so tiles are faster from this share.
MARGIN_SHARES = 1.0, 0.5, 0.25, 0.0  # These shares of the margin are tried until the set fits.
RETRY_AFTER = 6  # A set that does not fit is tried again after so many passes.
PILOT_PAIRS_PER_POINT = 4  # An early stop's trial run has so many pairs a point.
PILOT_MARGIN = 0.3  # The bounds exceed the trial's potentials by this share of its reach.
EXPECTED_FILL = 0.7  # A set is sought only if it should fill under this share of its limit.
GRID_FLOOR = 32  # Its size is estimated on a grid of at least so many points a side.
GRID_FACTOR = 3  # A grid of this many times the root of a side has dozens of the set's pairs.

# The screen. Chosen on `benchmarks.clustered`.
FEWEST_SCREENED = 24  # A side with fewer points is read sooner than the other is prepared.
GROUPS = 4  # The bound on a point's least costs is from this many times as many groups of pairs.
CROWDED_SHARE = 0.1  # Exact tiles are faster than listing this share of a point's pairs.
CROWDED_MULTIPLE = 16  # A point may list this many times the neighbours that are sought.
