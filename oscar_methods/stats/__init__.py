"""Statistics beyond the paper. Each is one file that extends `oscar_lib.stats.base.Statistic`."""
