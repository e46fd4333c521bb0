"""From a recording to a decision that can be trusted."""
