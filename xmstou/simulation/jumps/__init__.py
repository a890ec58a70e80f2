"""The engine that simulates an ambit field as the sum of its jumps.

A jump is born at a random time and place. It then decays, while the region that it reaches grows.
In any one frame that region is a *ball*, within which the jump adds the same value to every point.
To *paint* a ball is to add that value to the points inside it. A ball crosses each row of a grid in
a *run* of consecutive points, and only the two ends of a run have to be marked.
"""
