"""The tuned numbers of the solvers."""

# The early stop.
DEFAULT_COUNT = 100  # From a few dozen on, the count hardly changes the plan.
EARLY_STOP_REACH = 20.0  # With no far point, it may reach this many median costs.
MOST_ITERATIONS = 100_000  # More than this means that reg was a mistake.

# What an automatic reg promises.
GAP_SHARE = 0.02  # The duality gap is under this share of the value.
NEGLIGIBLE = 1e-9  # A value under this share of the least positive cost is as good as 0.
CONTRAST_SHARES = 0.002, 0.1  # The gap is also under a share of the contrast, between these two.
SHIFTED = 40.0  # That share starts to fall where the value is this many contrasts.
SHARPEST_GAP = 1e-9  # The gap need not be under this share of the value.
ROUNDING_GAP = 5e3  # Nor need it be under this many roundings of the value.
MISPLACED_SHARE = 50.0  # The marginal residual could add at most this many tolerances to the value.
COST_JUMP = 4.0  # Costs beyond a jump by this factor may have to be paid in full by such mass,
SMALL_SPAN = 2**14  # and so may any cost among this few pairs.

# ε-scaling. Chosen on `benchmarks.quick` and `benchmarks.hard`.
DEFAULT_MAX_ITERATIONS = 20_000
FIRST_PARTNERS = 24  # On a working set, the first eps gives each point so many pairs,
CAUTIOUS_PARTNERS = 8  # or so many where a set that outgrew its limit would be a long delay,
NARROWEST_START = 0.01  # but blurs over at least this share of the spread of the costs.
SAMPLED_ROWS = 64  # The rows in which pairs are counted.
TYPICAL_PARTNERS = 16  # The pairs among which a point usually shares its weight.
SETTLED_ERROR = 0.15  # Eps is lowered once the marginal error is under this,
SMOOTH_POWER = 5.0  # or less under this p,
BRIDGED = 1e-6  # or as little as this if mass may have to cross a gap,
SHARPEST_CUT = 0.3  # by no more than this factor,
GAP_AIM = 0.8  # and with this share of the allowed gap for its aim.
RESOLVED_POTENTIALS = 1e-8  # Eps is raised until the blur is this share of the potentials.
HARMLESS_BLUR = 1e-7  # That blur is no more than this share of the value.
WARM_PARTNERS = 14  # A warm start with no reg takes the eps at which a row has so many pairs.

# Newton's method. Chosen on the same benchmarks.
FIRST_DAMPING, MOST_DAMPING = 0.1, 44.0
LEAST_DAMPING = 32  # In roundings.
GRADIENT_DAMPING = 0.1  # In tolerances.
DAMPING_FACTOR = 4.0  # The damping falls by this after a full step.
STEP_CUT = 0.5  # The line search shortens a step by this factor,
MOST_CUTS = 18  # at most so many times.
CG_PRECISION = 0.05  # Newton's system is solved to this relative residual,
NEWTON_CG_STEPS = 200  # or for this many steps.
MOST_CG_STEPS = 5000  # The limit for a gradient's system.
MARGIN = 0.15  # The working set reaches this share of the usual peak beyond each potential.
NOISE_FACTOR = 8  # Roundings by which the dual objective and the error may be off.
PROGRESS = 0.99  # An error counts as lower if it is under this share of the least so far.
PATIENCE = 60  # Iterations without a lower error after which a run is given up,
ROUNDING_PATIENCE = 4  # or this many if the error is near what rounding allows.
RISING_STALL = 0.2  # An iteration that raises the dual objective counts as this much of one.

# The sparse preconditioner. Chosen on `benchmarks.low_dimension` and `benchmarks.speed refit`.
LEAST_DIAGONAL = 0.01  # Of a column's diagonal, the least that is left without the rows.
PLAIN_CG_STEPS = 20  # Tried with the diagonal alone, before aggregates of points are formed,
GROUPING_OVERHEAD = 1_500_000  # and more while they cost less than its fixed time, in pairs read,
STEP_OVERHEAD = 15_000  # given that of a step.
FEWEST_GROUPS = 250  # They are merged until there are so many,
MOST_GROUPS = 5000  # or up to so many if they form a mesh, which factorizes cheaply:
MESH_GROWTH = 1.35  # that is, if merging raised the edges of each by less than this factor.

# Coarse to fine. Chosen on `benchmarks.low_dimension`.
SINGLE_LEVEL = 2**18  # With no more pairs than this, the simplex is the best start.
COARSE_PARTNERS = 12.0  # A coarse level is done when its points have so many pairs each,
COARSE_ERROR = 0.01  # and its marginal error is under this.
FINE_PARTNERS = 40.0  # With no reg given, the last level has at most so many,
DEGENERATE_GAP = 1e-3  # unless this share of the allowed gap is reached first, as with many ties.
TIED_SHARE = 0.25  # No plan is sparse if so many swaps cost nothing. On a line, a third do.
SPARSITY_POWER = 1.5  # Eps falls by this power of the factor by which the pairs are too many.
COARSE_ITERATIONS = 200
SPARSE_ROOM = 4  # A working set may be this much larger here, where a step on tiles is very slow.

# The simplex. Chosen on `benchmarks.low_dimension` and `benchmarks.hard`.
DENSE_SIMPLEX = 2**19  # On no more pairs than this, it is faster on the matrix than on a list.
FASTEST_EXACT = 2**20  # On no more pairs than this, exact transport is the fastest route.
SIMPLEX_PARTNERS = 10  # The pairs of each point that a round adds to that list.
LARGEST_RESCUE = 2**25  # Where a rescue needs the matrix, it has no more pairs than this.
RESCUE_SHARE = 0.001  # It comes once the slow iterations are this share of the points of a side,
SLOW_ITERATIONS = 5, 40  # and so many more: balanced in few dimensions, and otherwise.
POOR_ERROR = 0.5  # An iteration counts once more for each multiple of this in its marginal error.
CROWDED_START = 4.0  # A level is hard if it starts with this many times `FINE_PARTNERS`.
SIMPLEX_START = 1e-2  # The tolerance of the plan whose pairs column generation starts from.
