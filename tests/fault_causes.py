"""The causes that the following-error monitor may rightly give for each simulated fault."""

CAUSES = {
    "freeze": {"frozen"},
    "jump": {"jump"},
    "wrap": {"jump", "scale"},
    "reverse": {"reversed"},
    "zero": {"zero"},
    "nan": {"nan"},
    "end stop": {"end stop"},
}
