"""The tuned numbers of the automatic rule.

They were chosen on seeds 0 and 1 of the suite that the manual's results describe, with harm to
clean data counted twice as heavily as a miss. The manual's figures are from other seeds.
"""

NEIGHBOURS = 10  # The least costs of each point that the rule looks at.

# Far points.
LANDMARKS = 128  # A side is represented by this many points, drawn evenly by weight.
REACHED = 10  # A point's remoteness is its cost to reach this many of them: 8% of the weight.
ORDINARY_LEVEL = 0.9  # Costs up to this quantile of those between kept points are ordinary,
FAR_MULTIPLE = 2.0  # and a far point's remoteness is this multiple of that.
FEW_POINTS = 40.0  # Among k points, the multiple grows by the share (FEW_POINTS / k)².
GAP_RATIO = 2.0  # The band just under a cut, whose ends are in this ratio,
GAP_MASS = 0.25  # may hold at most this share of the weight beyond the cut.
EARLY_STOP_MULTIPLE = 20.0  # With no far point, an early stop may reach this many median costs.

# Far clusters that both sides have.
CLUSTER_PARTNERS = 5  # In a cluster, a point has this many partners within the median cost.
CLUSTER_IMBALANCE = 2.0  # The sides' weights there may differ by this factor.
CLUSTER_REACH = 1e3  # Beyond this many far costs, the least imbalance would outweigh all else.

# The score.
SPACING_NEIGHBOURS = 5  # A point's spacing is its mean cost to its second to fifth neighbours.
LOCAL_SHARE = 0.8  # This share of its neighbours' log spacing is taken off its own.
CROWDING = 1.5  # Spreads added to the score for each e-fold of demand on its neighbours.
DEMAND_FLOOR = 0.3  # Demand far under this is all alike.
COPY_RATIO = 0.25  # A nearest partner at under this share of the spacing is as good as a copy,
COPY_DEMAND = 20.0  # unless it is asked for this many times its weight.

# The second mode of the scores.
FIT_POINTS = 96  # The quantiles of a side's scores that the mixture is fitted to,
NULL_POINTS = 32  # and those of the other side's that give the shape of good scores.
BANDWIDTH = 0.3  # In spreads, the smoothing of that shape,
HEAVY_TAIL = 0.01  # and the share of a heavy tail in it.
UNIT_LEVELS = (0.1, 0.4)  # Outliers hardly move these quantiles, so they set the unit of scores.
WIDEST_NULL, WIDEST_MODE = 5.0, 12.0  # Scores are clipped to so many of those units.
FIT_STEPS = 12  # Steps of expectation-maximization, which starts
FIRST_SHARE = 0.15  # from this share of outliers.
SHARED_SPREAD = 0.2  # How far the spread of good scores is drawn to the other side's.
NARROWEST_MODE = 0.6  # In spreads of the good scores.
TESTED_PARTS = (1.0, 0.75, 0.5)  # The top parts of the mode that the other side is searched for.
HEAVIEST_MODE = 0.38  # A heavier mode is more likely the wider of two clean samples.
FEWEST_SCORED = 0.6  # With more copies than this leaves, the data is discrete or of low dimension.
CUT_SLACK = 0.015  # The cut moves by up to this share and one point, to fall in a gap.

# When the mode is believed. Its separation from the good scores is in their spreads.
EVIDENCE = 3.5  # Standard errors by which the mode must outweigh the other side's scores there,
PLAIN_EVIDENCE = 2.4  # or this many, if it is as plain as this:
PLAIN_SEPARATION = 5.0
SEPARATION = 2.45  # The separation that is needed, less
TRUSTED_RELIEF = 0.35  # this if the other side is known to be clean, and more where:
WIDE_SPREAD = (0.3, 5.0)  # the spread is wide, as in low dimension (from what, and how fast);
UNLIKE_SPREAD = (0.12, 3.3)  # the log of its ratio to the other side's is high;
HEAVY_MODE = (0.15, 2.0)  # the mode is heavy, as the outer half of a wider sample is;
UNLIKE_CENTRE = (0.5, 0.4)  # or the good scores lie above the other side's, in spreads.

# Lone points, by the log of their spacing.
LONE = (3.5, 1.5, 0.12)  # The least spreads out and beyond all others, and the most weight.
MODE_APART = (2.5, 0.8, HEAVIEST_MODE)  # The same for the gap that a mode's edge is moved to,
MODE_MISMATCH = 0.4  # if that changes its weight by less than this share.
LONE_RATIO = 2.0  # They are at this multiple of the median spacing or more,
LONE_WIDEST_SPREAD = 0.5  # and are not in low dimension, where clean tails look the same.
FEWEST_POINTS = 25  # Fewer points on either side tell nothing about the shape of good scores.
