"""From scores to influence values, and from those to covariances and degrees of freedom."""
