"""What an accelerometer shows of activity and wear, from samples or from the sums that a store keeps."""
