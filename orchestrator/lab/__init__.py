"""What a method works with: labels, workers, checkpoints and the tracker."""
