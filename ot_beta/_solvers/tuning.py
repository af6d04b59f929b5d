"""The tuned numbers of the solvers. Those of step control are in `control.py`."""

# The early stop.
DEFAULT_COUNT = 100  # From a few dozen on, the count hardly changes the plan.
EARLY_STOP_REACH = 20.0  # With no far point, an early stop may reach this many median costs.
MOST_ITERATIONS = 100_000  # More than this means that reg was a mistake.

# What an automatic reg promises.
GAP_SHARE = 0.02  # The duality gap is under this share of the value.
NEGLIGIBLE = 1e-9  # A value under this share of the least positive cost is as good as 0.
SHARPEST_GAP = 1e-9  # The gap need not be under this share of the value.
COST_JUMP = 4.0  # Misplaced mass may have to pay in full a cost that jumps by this factor.

# ε-scaling. Chosen on `benchmarks.quick` and `benchmarks.hard`.
DEFAULT_MAX_ITERATIONS = 20_000
FIRST_PARTNERS = 8  # On a working set, the first eps gives each point so many pairs.
NARROWEST_START = 0.01  # The first support spans at least this share of the spread of the costs.
SAMPLED_ROWS = 64  # Pairs are counted in so many rows.
TYPICAL_PARTNERS = 16  # A point usually shares its weight among so many pairs.
WARM_PARTNERS = 14  # A warm start with no reg takes the eps at which a row has so many pairs.

# Newton's method. Chosen on the same benchmarks.
LEAST_DAMPING = 32  # In roundings.
GRADIENT_DAMPING = 0.1  # In tolerances.
STEP_CUT = 0.5  # The line search shortens a step by this factor.
MOST_CUTS = 18  # The line search gives up after so many cuts.
CG_PRECISION = 0.05  # Newton's system is solved to this relative residual.
BORDER_PRECISION = 1e-3  # With a given mass, whose curvature is a small difference of large sums.
NEWTON_CG_STEPS = 200  # Newton's system gets at most so many conjugate-gradient steps.
MOST_CG_STEPS = 5000  # A gradient's system gets at most so many.
MARGIN = 0.15  # The working set reaches this share of the usual peak beyond each potential.
NOISE_FACTOR = 8  # The dual objective and the error may be off by so many roundings.

# The sparse preconditioner. Chosen on `benchmarks.low_dimension` and `benchmarks.speed refit`.
LEAST_DIAGONAL = 0.01  # Eliminating the rows leaves at least this share of a column's diagonal.
PLAIN_CG_STEPS = 20  # At least so many steps are tried before points are put in groups.
GROUPING_OVERHEAD = 1_500_000  # Forming the groups takes as long as reading so many pairs.
STEP_OVERHEAD = 15_000  # The fixed time of a step is that of reading so many pairs.
FEWEST_GROUPS = 250  # Groups are merged until there are so many.
MOST_GROUPS = 5000  # So many may be left if they form a mesh, which factorizes cheaply.
MESH_GROWTH = 1.35  # They form a mesh if merging raises the edges of each by less than this factor.

# Coarse to fine. Chosen on `benchmarks.low_dimension`.
SINGLE_LEVEL = 2**18  # With no more pairs than this, a coarser level saves nothing.
COARSE_PARTNERS = 12.0  # A coarse level ends with no more pairs a point than this.
COARSE_ERROR = 0.01  # A coarse level ends with a marginal error under this.
FINE_PARTNERS = 40.0  # With no reg given, the last level ends with no more pairs a point than this.
TIED_SHARE = 0.25  # No plan is sparse if so many swaps cost nothing. On a line, a third do.
RARE_TIES = 0.01  # In many dimensions, a sparse plan is sought only if fewer do.
SAMPLED_SWAPS = 1024
COARSE_ITERATIONS = 200
FEWEST_SUBSAMPLED = 2**21  # With no more pairs than this, a cold start is as fast.
SUBSAMPLE_STEP = 4  # A subsample has one point in so many. Chosen on `benchmarks.clustered`.
SUBSAMPLE_PARTNERS = 5  # The start from it gives a row so many pairs.

# The simplex. Chosen on `benchmarks.low_dimension` and `benchmarks.hard`.
DENSE_SIMPLEX = 2**19  # On no more pairs than this, it is faster on the matrix than on a list.
FASTEST_EXACT = 2**20  # On no more pairs than this, exact transport is the fastest route.
SIMPLEX_PARTNERS = 10  # A round of column generation adds so many pairs of each point.
SIMPLEX_START = 1e-2  # Column generation starts from a regularized plan of this tolerance.
LARGEST_RESCUE = 2**25  # Where a rescue needs the matrix, it has no more pairs than this.
SLOW_ITERATIONS = 5, 40  # A rescue waits for so many slow iterations: on a sparse plan, or else.
RESCUE_SHARE = 0.001  # It waits for this many more for each point of a side.
BATCH_SLOW_ITERATIONS = 10  # In a batch it waits for so many, since the others wait too.
RESCUE_ENOUGH = 0.001  # Its column generation ends when a round adds so many pairs a point.
RESCUE_BUDGET = 0.4  # Rounds over this share of the pairs take as long as the whole matrix.
TIED_RESTART = 1e-3  # Among ties, its start's support spans this share of the value or contrast.
WIDENING_PATIENCE = 25  # Soft marginals: eps is widened after so many slow iterations more.
WIDENING, WIDENINGS = 100.0, 2  # It is widened by this factor, at most so many times.
LEVELLING_ROUNDS = 12  # Soft marginals: the most passes that go into levelling the components.
