"""What the samplers offer of the layers below them."""

from appf_uq.base.doubts import SamplingWarning as SamplingWarning
from appf_uq.tables.reader import read_table as read_table
