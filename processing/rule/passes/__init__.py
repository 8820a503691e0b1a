"""What the kinds share whose transient is a pass over many FIDs: two-dimensional and recovery experiments."""
