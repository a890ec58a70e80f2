"""What is done to each place's series: regression on functions of time, and tests for cycles."""
