"""Grids and boxes, what a worker computes, the strategies and the reduction of scores."""
