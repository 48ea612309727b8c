from .columns import Column as Column
from .measurements import Scale as Scale
from .measurements import measured_columns as measured_columns
