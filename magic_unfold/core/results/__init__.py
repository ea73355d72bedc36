"""What all results share: arrays of their own, values computed on first use, and display."""
