"""What the user states: operators, detectors, filters and the model, with no tensors yet."""
