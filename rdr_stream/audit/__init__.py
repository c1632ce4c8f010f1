"""What a log says of each meter, and of how far our values can be trusted on that plant."""
