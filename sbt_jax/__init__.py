"""A differentiable engine for the CCSBT southern bluefin tuna operating model."""
