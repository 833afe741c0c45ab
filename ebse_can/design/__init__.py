"""Design tools: what is guaranteed, and which thresholds to take."""
