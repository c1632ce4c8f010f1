"""What a worker tells of itself: its metrics and its log."""
