"""What the other rooms share: workers, progress, and the guard on our packages' names."""
