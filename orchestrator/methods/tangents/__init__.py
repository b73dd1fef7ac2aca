"""``method: tangents``. Cutting planes from the derivatives that a simulator hands over."""
