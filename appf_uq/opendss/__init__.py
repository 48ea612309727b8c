"""The only code that talks to OpenDSS: the reader, the reference solver and script export."""

from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.export import export_script
from appf_uq.opendss.reader import example_feeder, read, read_script

__all__ = ["FeederError", "example_feeder", "export_script", "read", "read_script"]
