"""From a geometry and a problem to a solution. No outlier rule and no messages."""
