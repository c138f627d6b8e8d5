"""One command on several grids: time per stage, speed-up and efficiency."""

# Names the file in which a swept command leaves its timings.
TIMINGS_VARIABLE = "PHYLOSPARK_TIMINGS"
