"""What the user states: operators, detectors, filters and the model. No tensors."""
