"""Holds the numbers that the measurement of interference shares with its reference."""

# The spreads of a generic channel. They only put the dimensions in order, from rough to smooth.
DELAY_SPREAD = 0.02  # cycles per subcarrier
DOPPLER_SPREAD = 0.004  # cycles per symbol
FEWEST = 4  # samples that are worth taking
DEVIATIONS = 3.0  # standard errors of a mean, which are added to it to prefer many samples

LEAST_FREEDOM = 0.1  # share of the samples' numbers that the level must rest on
SPARE = 2  # directions that are searched, beyond the spikes of all senders
LOADING = 1.5  # times M / (M + n), the share of white noise in a covariance from n samples

TILE = 3  # subcarriers of the narrowest tile; wider ones double that
COST_OF_A_TILE = 3.0  # nats, which stand for its level and its border
NEIGHBOURS = 6.0  # samples, as which the neighbours of the narrowest tile count
