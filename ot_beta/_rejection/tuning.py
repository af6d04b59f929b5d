"""The tuned numbers of the automatic rule.

They were chosen on the tuned kinds of `benchmarks.contamination` and on real images, texts and
tables, with harm to clean data counted above a miss.
"""

NEIGHBOURS = 10  # The least costs of each point that the rule looks at,
NEAR = 5  # and those that a score is the mean of.
FEW_POINTS = 40  # With fewer distinct points than this on the two sides together, only far ones go.
SEPARATION = 2.0  # A group stands apart if its costs are this many times those under it.
LIKE_WEIGHTS = 2.0  # Both sides have a group if its weights there are within this factor.
LARGE_SHARE = 0.2  # A larger group is more likely real than junk.

# Far points.
LANDMARKS = 128  # A side is represented by so many points. `NEIGHBOURS` of them are 8% of it.
ORDINARY_LEVEL = 0.9  # Costs up to this quantile of those between kept points are ordinary.
GAP_MASS = 0.25  # The gap under a cut may hold this share of the weight beyond it.
CLUSTER_REACH = 1e3  # Beyond this many far costs, a shared cluster's least imbalance outweighs all.
EARLY_STOP_MULTIPLE = 20.0  # With no far point, an early stop may reach this many median costs.

# The scores.
OWN_SAMPLE = 512  # Own scores are against so many points, or up to eight times that on large sides.
LOCAL_SHARE = 0.8  # This share of its neighbours' raw score is taken off a point's local score,
CROWDING = 0.5  # and so many standard deviations are added for each e-fold of their in-degree.
LEAST_DIMENSION = 5.5, 4.0  # From points, and from a matrix, which shows fewer dimensions.

# The tests. Evidence is in standard errors.
EVIDENCE = 3.6  # What a rejection needs,
DOUBT = 3.0  # and a warning, or a rejection against a trusted side.
PLAIN_EVIDENCE = 6.0  # What a gap or a valley in the raw scores needs, since drift can make one.
GAP_SCALES = 0.7  # A gap is this many times the scale of the tail under it.
VALLEY_DEPTH = 2.0  # Both peaks are this many times as high as the valley.
CLUTTER_RATIO = 20.0  # A sparse part that both sides have is clutter if its own costs are so high.
SPIKE = 0.03  # The p-values under this are the spike,
MOST_SLOPE = 1.5  # and those just above it may be this many times as dense as the middle ones.
MOST_EVIDENT = 2000  # A larger side counts as this many points, or any slight drift would show.
