"""Every gate against every kind of side, with differences planted in each way that applies."""
