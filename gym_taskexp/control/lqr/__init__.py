"""Finite-horizon LQR with a Kalman filter: its synthesis and its Hessian."""
