"""How long a record remembers: the evidence in its long lags, and the verdict."""
