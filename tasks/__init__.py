"""The bundled tasks. They use the contract and the numerical layers: no Ray, MLflow or Optuna."""
