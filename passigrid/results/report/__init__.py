"""report.html and plot.png. Their size does not grow with the number of steps."""
