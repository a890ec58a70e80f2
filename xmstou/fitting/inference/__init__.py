"""How sure a fit is: intervals, tests, the verdict on memory, and warnings."""
