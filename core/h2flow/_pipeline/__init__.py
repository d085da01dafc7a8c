"""From a case to results on the disk: one function for each command, over saved stages."""
