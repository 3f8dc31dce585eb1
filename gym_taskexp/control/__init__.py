"""From a model to a controller, its cost and its Hessian."""
