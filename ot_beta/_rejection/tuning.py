"""The tuned numbers of the automatic rule.

They were chosen on `benchmarks.contamination` and on real images, texts and tables, with harm to
clean data counted above a miss.
"""

NEIGHBOURS = 10  # The rule knows each point's costs to so many nearest points across.
NEAR = 5  # A score is a mean over so many neighbours.
LANDMARKS = 64  # So many points stand for a side. `NEAR` of them are 8% of its weight.
FEW_POINTS = 20  # A side with fewer distinct points is too small for a statistical test.
SEPARATION = 2.0  # A group stands apart if its costs are this many times those under it.
LARGE_SHARE = 0.2  # A larger group is more likely real than junk. No test drops twice as much.
DOUBTED = 0.02, 0.05  # A warning comes past this share of points not far, or at this compact one.

# Far points.
ORDINARY_LEVEL = 0.9  # Costs up to this quantile of those between kept points are ordinary.
GAP_MASS = 0.15  # The gap under a cut may hold this share of the weight beyond it.

# The scores.
OWN_SAMPLE = 512  # Own scores are against so many points, or up to eight times that on large sides.
LOCAL_SHARE = 0.8  # This share of its neighbours' raw score is taken off a point's local score.
CROWDING = 0.5  # The local score gains so many deviations for each e-fold of their in-degree.

# The tests. Evidence is in standard errors.
EVIDENCE = 3.6  # A rejection needs this much.
DOUBT = 3.0  # A warning needs this much, and so does a rejection against a trusted side.
FENCE = 2.5  # Clutter begins so many deviations above the median own score.
VARIATION = 0.6, 0.75  # A bump's coefficient of variation, for a rejection and for a warning.
CLUTTER_RATIO = 8.0  # Clutter on both sides has own costs of this many times the median.
LEAST_DIMENSION = 5.5, 4.0  # The rank test needs this dimension: from points, and from a matrix.
SPIKE = 0.03  # The p-values under this are the spike.
MOST_SLOPE = 1.5  # Those just above it may be this many times as dense as the middle ones.
MOST_EVIDENT = 2000  # A larger side counts as this many points, or any slight drift would show.

# Groups that both sides have.
MUTUAL_SHARE = 0.4  # This share of such a group's dropped points are mutual neighbours.
TIGHT = 0.15  # Costs under this share of the usual one are within a group.

# Doubts by value. Chosen on pairs of clean and polluted samples of thirty kinds.
SURELY_FAR = 10.0  # An outlier is beyond doubt at this many times any kept point's least cost.
REMOTE = 8.0  # A remote point's usual cost is this many times an ordinary one: thrice as far.
AT_STAKE = 0.1, 0.8  # A warning comes past this share of the value: if dropped, and if kept.
