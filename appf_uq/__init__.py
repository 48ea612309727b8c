"""Fast probabilistic power flow and uncertainty quantification for OpenDSS feeders."""
