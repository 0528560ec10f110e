"""From sufficient statistics to the mean, the covariances and the noise variance."""
