"""Zhou and Zhu's mixed-integer program for bus splits."""
