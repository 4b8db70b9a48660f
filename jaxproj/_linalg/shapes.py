"""The shapes that annotations name."""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Point = Float[Array, "*shape"]
