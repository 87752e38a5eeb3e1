"""The results that users hold: estimates, fits, predictions and pooled fits."""
