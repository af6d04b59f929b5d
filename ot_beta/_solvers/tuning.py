"""The tuned numbers of the solvers."""

# The early stop.
DEFAULT_COUNT = 100  # From a few dozen on, the count hardly changes the plan.
MOST_ITERATIONS = 100_000  # More than this means that reg was a mistake.

# What an automatic reg promises.
GAP_SHARE = 0.02  # An automatic reg keeps the duality gap under this share of the value,
GAP_FLOOR = 1e-7  # or, since the value can be 0, under this share of the mean cost.
CONTRAST_SHARE = 0.1  # It is under this share of the contrast too, as far as rounding allows.
SHARPEST_GAP = 1e-6  # No gap is asked for under this share of the value,
ROUNDING_GAP = 5e3  # or under this many roundings of it.

# The converged solver. Chosen on `benchmarks.speed refit` and the tests' hard problems.
DEFAULT_MAX_ITERATIONS = 20_000
ROUND = 4  # Iterations between looks at the plan, each of which costs about one more.
SHARPEST_CUT = 0.4  # No stage of the annealing narrows the eps by more than this factor.
PATIENCE = 10  # Rounds without progress after which an error near the rounding is accepted.
RAMP = 8.0  # The over_relaxation after k iterations is k / (k + RAMP).
GAP_AIM = 0.85  # Annealing aims at this share of the gap that is allowed.
SETTLED_ERROR = 0.15  # It goes on once the marginal error is under this,
SETTLED_SHARE = 0.5  # and the misplaced mass costs under this share of the value.
NOISE_FACTOR = 8  # Roundings by which the dual objective and the error may be off.
DAMPING_CUT = 0.6  # The factor on the step after a fall of the dual objective,
DAMPING_GROWTH = 1.15  # and after a rise.
TYPICAL_PARTNERS = 16  # The pairs among which a point usually shares its weight.
WIDEST_Q = 0.2  # Under this q most of the support carries next to nothing, so eps must be wider.
LONGEST_LEAP = 100  # In caps: the farthest that an empty point moves in one step.
MISS_BRAKE = 1.25  # How fast over-relaxation fades as a point's mass is further from its weight,
MISS_BRAKE_PER_POWER = 0.25  # or this times p, if that is more.
NARROW_START = 1 / 20  # A share of the spread of the costs.
SPARSE_SHARE = 0.02  # The start is narrow if under this share of the pairs is then near.
MOST_CG_STEPS = 5000
