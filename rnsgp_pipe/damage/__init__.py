"""What is lost, saturated or wild in a recording."""
