"""What is unknown about a rig, and how a model of it is stepped.

`base` has the one interface, and `kinds` chooses between `features` (A·φ) and `physical` (GreyBox).
Kernels see either as a `compiled` model, which steps the points that `layout` describes.
"""
