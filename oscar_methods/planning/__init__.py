"""How long a test takes, and how often it errs."""
