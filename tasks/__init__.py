"""The bundled tasks. They import the contract and the numerical layers, never Ray, MLflow or Optuna."""
