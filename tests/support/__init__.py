"""Systems and independent dense references that several test modules share."""
