"""Tensor types that carry their shapes, against which a checkpoint is checked.

n is the number of variables. Any other letter is a size that the fields of one dataclass share.
"""

from typing import Annotated

from torch import Tensor

Scalar = Annotated[Tensor, ""]
Vector = Annotated[Tensor, "n"]
Matrix = Annotated[Tensor, "n n"]
Rows = Annotated[Tensor, "k n"]
Square = Annotated[Tensor, "k k"]
